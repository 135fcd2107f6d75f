"""From a stage's torch code to machine code. Nothing here is public.

A stage is a function of one patient. `tracing` runs it once and writes down its arithmetic as a
`program` of scalar steps, by the rules in `elementwise`, `reductions` and `indexing`. `ir` writes
that program out for LLVM, which `cpu` and `cuda` compile and launch. `batched` and `in_place` are
the two ways to call the result, and `kernel` is what they share.
"""

__all__: list[str] = []
