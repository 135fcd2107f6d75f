"""Cloning only the episodes that kept the limit."""

import warnings
from dataclasses import dataclass
from typing import TypeVar

from stagewise.agents.deep.offline import BC
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.agents.registry import register
from stagewise.agents.training import Training
from stagewise.core.costs import as_table

T = TypeVar("T", bound=Training)


@register("bc-safe")
@dataclass(frozen=True, kw_only=True)
class BCSafe(BC):
    """Behaviour cloning of the episodes whose cost is within the log's limit.

    A censored episode's cost is not known, so it is left out. Source: Liu et al. (2023), "Datasets
    and Benchmarks for Offline Safe Reinforcement Learning".
    """

    _tags = BC._tags.but(keeps_limits=True)

    def _fit(self, training: Training) -> FittedPolicy:
        return super()._fit(self._within_limit(training))

    def _fit_doses(self, training: DoseTraining) -> FittedPolicy:
        return super()._fit_doses(self._within_limit(training))

    def _within_limit(self, training: T) -> T:
        data = training.data
        if data.limit is None or data.costs is None:
            training.info["limit"] = None
            return training
        costs = data.costs.sum(dim=1)
        if data.censored is not None and not data.censored.all():
            costs = costs.masked_fill(data.censored, float("inf"))
        least = float(costs.min())
        if least > data.limit.bound:
            warnings.warn(
                f"No episode is within the limit {data.limit}, so those that cost the least, "
                f"{least:g}, are cloned.",
                stacklevel=4,
            )
        kept = type(training)(data.subset(costs <= max(data.limit.bound, least)), self)
        kept.checkpoints = training.checkpoints
        kept.info |= {"limit": as_table(data.limit), "episodes cloned": len(kept.data)}
        return kept
