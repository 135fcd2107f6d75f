"""The findings of an analysis."""

import dataclasses
from typing import Any


@dataclasses.dataclass(frozen=True)
class Analysis:
    """What `analyze` found. Values are in the outcome's own units."""

    splits: Any  # a data frame with a row for each split and regime
    summary: Any  # a data frame with a row for each regime
    cautions: list[str]  # why the data may not support a conclusion
    conclusion: str
    policies: dict[str, Any]  # each agent, refitted on all patients
    propensities: Any  # [n, T] each patient's probability of the second treatment
    failures: list[str]
