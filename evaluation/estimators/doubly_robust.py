"""The doubly robust estimator, cross-fitted over patients."""

import numpy as np

from stagewise.core.utilities.arrays import Array
from stagewise.evaluation.estimators.estimator import (
    Estimand,
    PointEstimate,
    mean_of,
    weighted_terms,
)
from stagewise.evaluation.estimators.fitted_log import FittedLog


def dr(estimand: Estimand) -> PointEstimate:
    """The model's value, corrected by its weighted errors at each stage."""
    return mean_of(robust_terms(estimand))


def robust_terms(estimand: Estimand) -> Array:
    """`[n]` terms whose mean is the estimate."""
    return _terms(estimand.fitted_log, estimand.target, estimand.q, estimand.log_ratios)


def logged_terms(fitted_log: FittedLog) -> Array:
    """The same for the logging policy: the outcomes themselves, unless some are censored."""
    log = fitted_log.log
    if not log.censored.any():
        return fitted_log.data.outcome.numpy()
    target = np.eye(fitted_log.data.arms)[log.actions] * log.mask[..., None]
    return _terms(fitted_log, target, fitted_log.q(target), fitted_log.log_ratios(None))


def bellman_errors(fitted_log: FittedLog, target: Array, q: Array) -> tuple[Array, Array]:
    """The model's `[n]` values at the first stage, and its `[n, T]` errors r + V' - Q."""
    log, values = fitted_log.log, (q * target).sum(axis=2)
    return values[:, 0], log.rewards + np.pad(values[:, 1:], ((0, 0), (0, 1))) - log.logged(q)


def _terms(fitted_log: FittedLog, target: Array, q: Array, log_ratios: Array) -> Array:
    start, errors = bellman_errors(fitted_log, target, q)
    return start + weighted_terms(log_ratios, errors)
