"""Cloning only the episodes that kept the limit."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from stagewise.agents.deep.offline import BC
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.agents.registry import register
from stagewise.agents.safe.check import KeepsLimit
from stagewise.agents.training import Training

T = TypeVar("T", bound=Training)
_FIRST_RESERVE = 0.1  # below the limit, in standard deviations of the episodes' costs


@register("bc-safe")
@dataclass(frozen=True, kw_only=True)
class BCSafe(KeepsLimit, BC):
    """Behaviour cloning of the episodes whose cost is within the log's limit.

    A censored episode's cost is not known, so it is left out. Episodes may be cheap by luck, so
    ever cheaper ones are cloned until the log shows that the limit holds. That check is ours.
    Source: Liu et al. (2023), "Datasets and Benchmarks for Offline Safe Reinforcement Learning".
    """

    _tags = BC._tags.but(keeps_limits=True)
    search_space = {"margin": (0.5, 3.0)} | BC.search_space

    def _fit(self, training: Training) -> FittedPolicy:
        return self._within_limit(training, super()._fit)

    def _fit_doses(self, training: DoseTraining) -> FittedPolicy:
        return self._within_limit(training, super()._fit_doses)

    def _within_limit(self, training: T, clone: Callable[[T], FittedPolicy]) -> FittedPolicy:
        data = training.data
        if data.limit is None or data.costs is None:
            training.info["limit"] = None
            return clone(training)
        costs, bound = data.costs.sum(dim=1), data.limit.bound
        unit = float(costs.std(correction=0))
        if data.censored is not None and not data.censored.all():
            costs = costs.masked_fill(data.censored, math.inf)

        @functools.cache
        def clone_up_to(most: float) -> FittedPolicy:
            kept = type(training)(data.subset(costs <= most), self)
            kept.info["episodes cloned"] = len(kept.data)
            if not clone_up_to.cache_info().currsize:  # only the first fit has a learning curve
                kept.checkpoints = training.checkpoints
            return clone(kept)

        def at_price(price: float) -> FittedPolicy:
            within = costs[costs <= bound - price * unit]
            return clone_up_to(float(within.max() if len(within) else costs.min()))

        policy = self._retreat(training, at_price, _FIRST_RESERVE)
        policy.info |= training.info
        return policy
