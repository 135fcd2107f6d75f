"""The estimators that only weight outcomes."""

import math
from typing import Annotated

import numpy as np

from stagewise.core.options import Between, check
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


def k_ipwe(estimand: Estimand) -> PointEstimate:
    """IPW of the patients who agree with the policy at exactly k stages."""
    log, (patients, horizon, arms) = estimand.fitted_log.log, estimand.target.shape
    k = horizon if estimand.k is None else estimand.k
    misses = horizon - check("k", k, Annotated[int, Between(0, horizon, f"0 to {horizon}")])
    chance = np.eye(1, misses + 1).repeat(patients, axis=0)  # of each number of misses so far
    for agreed in log.agreement(estimand.target).T[:, :, None]:
        chance = chance * agreed + np.pad(chance[:, :-1], ((0, 0), (1, 0))) * (1 - agreed)
    ways = [max(1, math.comb(n, misses) * (arms - 1) ** misses) for n in range(horizon + 1)]
    log_ways = np.array([math.log(count) for count in ways])[
        (log.available.sum(axis=2) > 1).sum(axis=1)
    ]
    with np.errstate(divide="ignore"):
        logs = np.log(chance[:, -1]) - estimand.average * log_ways
    logs -= np.log(estimand.fitted_log.chances).sum(axis=1)
    return mean_of(weighted_terms(logs[:, None], estimand.outcome[:, None]), logs)
