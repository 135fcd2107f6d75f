"""The findings of an analysis."""

import dataclasses
from typing import Any


@dataclasses.dataclass(frozen=True)
class Analysis:
    """What `analyze` found. Values are in the outcome's own units."""

    splits: Any  # a data frame with a row for each fold (or random split) and regime
    summary: Any  # a data frame with a row for each regime
    cautions: list[str]  # why the data may not support a conclusion
    conclusion: str
    policies: dict[str, Any]  # each agent, refitted on all patients
    propensities: Any  # [n, T] the chance of the second treatment; with more, of that given
    failures: list[str]
    random_splits: bool = False  # whether `splits` holds the paper's random splits, not the folds
    best: str | None = None  # the regime that the conclusion describes, if any
    # A data frame with a row for each pair of fixed regimes. `clear` allows for their number.
    pairs: Any = None
