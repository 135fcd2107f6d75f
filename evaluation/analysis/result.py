"""The findings of an analysis."""

import dataclasses
from typing import Any

from stagewise.evaluation.analysis.readings import Unsettled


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
        unsettled: the questions that the table leaves open, and on which the answer depends. Each
            says what it is `about`, has the two `flags` of which one settles it, and a `text` with
            the figure under each reading. While there is one, no conclusion is drawn.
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
    unsettled: list[Unsettled] = dataclasses.field(default_factory=list)
