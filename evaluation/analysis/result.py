"""The findings of an analysis."""

import dataclasses
from typing import Any


@dataclasses.dataclass(frozen=True)
class Analysis:
    """What `analyze` found. Values are in the outcome's own units.

    Attributes:
        splits: a data frame with a row for each regime in each fold, or in each random split.
        summary: a data frame with a row for each regime.
        cautions: why the data may not support a conclusion.
        conclusion: what the data do support, in words.
        policies: by name, each agent's policy, refitted on all patients.
        propensities: `[n, T]` the chance of the second treatment or, with more than two, of the one
            given.
        failures: why any agent could not be fitted.
        random_splits: whether `splits` holds the paper's random splits, and not the folds.
        best: the regime that the conclusion describes, if any.
        pairs: a data frame with a row for each pair of fixed regimes. Its column `clear` allows for
            their number.
    """

    splits: Any
    summary: Any
    cautions: list[str]
    conclusion: str
    policies: dict[str, Any]
    propensities: Any
    failures: list[str]
    random_splits: bool = False
    best: str | None = None
    pairs: Any = None
