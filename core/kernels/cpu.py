"""Kernels for this processor: a loop over vectors of patients."""

import ctypes
import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch

from stagewise.core.kernels.ir import Listing
from stagewise.core.kernels.memory import PARAMETERS

Launch = Callable[[int, int, int, int], Any]  # takes the `PARAMETERS`
_BLOCK = 1000  # instructions
_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, *[ctypes.c_int64] * 4)


def lanes() -> int:
    """How many float32 a register holds."""
    return {"AVX512": 16, "AVX2": 8}.get(torch.backends.cpu.get_cpu_capability(), 4)


def source(listing: Listing) -> str:
    """The kernel's module. It takes an array of the addresses, and then the `PARAMETERS`."""
    addresses = [
        f"%address{k} = getelementptr ptr, ptr %addresses, i64 {k}\n"
        f"%array{k} = load ptr, ptr %address{k}"
        for k in range(listing.addresses)
    ]
    return "\n".join(
        [
            *listing.declarations,
            f"define void @kernel(ptr %addresses, {PARAMETERS}) nounwind {{",
            "top:",
            *addresses,
            *listing.setup,
            "%always = icmp sge i64 %count, 0",
            "br label %patients",
            "patients:",
            "%first = phi i64 [0, %top], [%next, %repeat]",
            *_in_blocks(listing.body),
            "br label %repeat",
            "repeat:",
            f"%next = add i64 %first, {listing.lanes}",
            "%more = icmp slt i64 %next, %count",
            "br i1 %more, label %patients, label %done",
            "done:",
            "ret void",
            "}",
        ]
    )


def _in_blocks(body: list[str]) -> Iterator[str]:
    """LLVM's time grows faster than a block's length. It would join blocks at a plain branch."""
    for start in range(0, len(body), _BLOCK):
        if start:
            yield f"br i1 %always, label %block{start}, label %done\nblock{start}:"
        yield from body[start : start + _BLOCK]


def bind(text: str, addresses: list[int], device: torch.device) -> Launch:
    """A module's kernel on these arrays. It lets other threads run meanwhile."""
    return functools.partial(_compiled(text), (ctypes.c_void_p * len(addresses))(*addresses))


@functools.lru_cache(maxsize=256)
def _compiled(text: str) -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = llvm.get_host_cpu_features()
    if lanes() < 16:  # as when ATEN_CPU_CAPABILITY holds torch back
        features.update({name: False for name in features if "512" in name or "avx10" in name})
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        llvm.get_host_cpu_name(), features.flatten(), opt=1, jit=True
    )
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text, llvm.create_context()), machine)
    engine.finalize_object()
    function: Any = _SIGNATURE(engine.get_function_address("kernel"))
    function.engine = engine  # which owns the machine code
    return function
