"""What an interval must allow for beyond the spread that a log shows."""

import math

import numpy as np

from stagewise.evaluation.estimators.estimator import Estimand, effective_size

Interval = tuple[float, float]


def spanning(*intervals: Interval) -> Interval:
    """The narrowest that holds them all."""
    return min(low for low, _ in intervals), max(high for _, high in intervals)


def thinnest_stage(estimand: Estimand) -> float:
    """The fewest effective patients who tell about the policy's treatment at one stage."""
    fitted, mask = estimand.fitted_log, estimand.fitted_log.log.mask
    with np.errstate(divide="ignore"):
        ratios = np.log(fitted.agreement(estimand.target) / fitted.chances)
    return min(effective_size(stage) for stage in ratios.T[mask.any(axis=0)])


def for_unseen_patients(estimand: Estimand, value: float, patients: float) -> Interval:
    """Where the value may lie if these effective `patients` happened to lack some kind of outcome.

    The share of patients who have it may be as large as the exact binomial bound for no events,
    which is about 3 / n. They are taken to lie as far from the mean as the log's returns do on that
    side, each weighted by its distance. For a rare event, that is the event itself. If all returns
    are the same, nothing tells how far that could be.
    """
    share = 1 - (1 - estimand.level) ** (1 / patients) if patients else 1.0
    returns = estimand.outcome
    if returns.min() == returns.max():
        return -math.inf, math.inf
    below, above = (np.maximum(side * (returns - returns.mean()), 0) for side in (-1, 1))
    low = returns.mean() - below @ below / max(below.sum(), 1e-300)
    high = returns.mean() + above @ above / max(above.sum(), 1e-300)
    return float(value - share * max(value - low, 0)), float(value + share * max(high - value, 0))
