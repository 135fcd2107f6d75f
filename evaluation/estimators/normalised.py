"""Per-decision estimators whose weights are normalised at each stage.

Source: Thomas and Brunskill (2016), "Data-Efficient Off-Policy Policy Evaluation for Reinforcement
Learning". As there, an episode that has ended keeps its weight and earns 0.
"""

import math

import numpy as np

from stagewise.core.utilities.arrays import Array
from stagewise.evaluation.estimators.bounds import within_range
from stagewise.evaluation.estimators.doubly_robust import bellman_errors
from stagewise.evaluation.estimators.estimator import Estimand, PointEstimate, relative
from stagewise.evaluation.estimators.intervals import Spread


def wpdis(estimand: Estimand) -> PointEstimate:
    """The sum over stages of the weighted mean reward."""
    rewards = estimand.fitted_log.log.rewards
    return _weighted(estimand, np.zeros(len(rewards)), rewards)


def wdr(estimand: Estimand) -> PointEstimate:
    """The model's value, plus the weighted mean of its errors at each stage."""
    return _weighted(estimand, *bellman_errors(estimand.fitted_log, estimand.target, estimand.q))


def _weighted(estimand: Estimand, start: Array, terms: Array) -> PointEstimate:
    """The mean of `[n]` `start` plus each stage's weighted mean of `[n, T]` `terms`.

    Its error is the jackknife's. Leaving out a patient who carries a stage alone shows nothing of
    that stage's error, so the spread of the stage's terms stands in for it.
    """
    weights = np.stack([relative(column) for column in estimand.log_ratios.T], axis=1)
    shares = weights / weights.sum(axis=0).clip(min=1e-300)
    means, alone = (shares * terms).sum(axis=0), shares > 1 - 1e-9
    moves = np.where(alone, terms.std(axis=0), shares * (terms - means) / (1 - shares + alone))
    spread = Spread.of((start - start.mean()) / len(start) + moves.sum(axis=1))
    point = PointEstimate(float(start.mean() + means.sum()), spread)
    if alone[:, 0].any():
        point = point._replace(spread=Spread(math.inf, 1), interval=(-math.inf, math.inf))
    return within_range(point, estimand.fitted_log.log, estimand.level)
