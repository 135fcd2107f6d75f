"""The estimators that only weight outcomes."""

import math

from stagewise.evaluation.estimators.estimator import (
    Estimand,
    PointEstimate,
    mean_of,
    relative,
    weighted_terms,
)
from stagewise.evaluation.estimators.intervals import Spread


def ipw(estimand: Estimand) -> PointEstimate:
    """The outcome, weighted by the product of policy over propensity."""
    return mean_of(weighted_terms(estimand.log_ratios[:, -1:], estimand.outcome[:, None]))


def pdis(estimand: Estimand) -> PointEstimate:
    """Each stage's reward, weighted up to that stage."""
    return mean_of(weighted_terms(estimand.log_ratios, estimand.fitted_log.log.rewards))


def snipw(estimand: Estimand) -> PointEstimate:
    """The weighted mean of the outcomes, with the jackknife's error."""
    weights = relative(estimand.log_ratios[:, -1])
    shares = weights / max(weights.sum(), 1e-300)
    value = float(shares @ estimand.outcome)
    if shares.max() > 1 - 1e-9:
        return PointEstimate(value, Spread(math.inf, 1), interval=(-math.inf, math.inf))
    return PointEstimate(value, Spread.of(shares * (estimand.outcome - value) / (1 - shares)))
