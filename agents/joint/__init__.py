"""The joint learner. The public names are in `stagewise.agents`.

`design` makes the regressors from a `basis`, and `mediation` gives a first estimate. `model` fits
each `block` of them under a `prior`, with a learned `link`. `blend` weighs a sparse fit against a
dense one, `pairs` and `memory` add terms, and `lookahead` counts the later gains.
"""

__all__: list[str] = []
