"""The paper's estimator from the patients who match a policy at some of the stages."""

import math
from typing import Annotated, Any

import numpy as np

from stagewise.core.utilities.options import Between, check
from stagewise.evaluation.estimators.estimator import (
    EVERY_STAGE,
    Estimand,
    Method,
    PointEstimate,
    mean_of,
    weighted_terms,
)

_OTHER_AIM = "With k below the horizon, this aims at another quantity than the policy's value."


def k_ipwe(estimand: Estimand, k: int | None = None, average: bool = False) -> PointEstimate:
    """IPW of the patients who agree with the policy at exactly k stages."""
    log, (patients, horizon, arms) = estimand.fitted_log.log, estimand.target.shape
    matching = EVERY_STAGE if k is None else f"exactly {k} stages"
    k = horizon if k is None else k
    misses = horizon - check("k", k, Annotated[int, Between(0, horizon, f"0 to {horizon}")])
    chance = np.eye(1, misses + 1).repeat(patients, axis=0)  # of each number of misses so far
    for agreed in log.agreement(estimand.target).T[:, :, None]:
        chance = chance * agreed + np.pad(chance[:, :-1], ((0, 0), (1, 0))) * (1 - agreed)
    ways = [max(1, math.comb(n, misses) * (arms - 1) ** misses) for n in range(horizon + 1)]
    log_ways = np.array([math.log(count) for count in ways])[
        (log.available.sum(axis=2) > 1).sum(axis=1)
    ]
    with np.errstate(divide="ignore"):
        logs = np.log(chance[:, -1]) - average * log_ways + np.log(log.weights).sum(axis=1)
    logs -= np.log(estimand.fitted_log.chances).sum(axis=1)
    point = mean_of(weighted_terms(logs[:, None], estimand.outcome[:, None]), logs)
    return point._replace(matching=matching, notes=(_OTHER_AIM,) if misses else ())


def _variant(mismatches: str, horizon: int) -> dict[str, Any] | None:
    """`k-ipwe:M` averages over the ways to have M mismatches."""
    if not mismatches.isdecimal():
        return None
    return {"k": max(0, horizon - int(mismatches)), "average": True}


METHOD = Method(
    "The paper's importance sampling of patients who match at k stages",
    k_ipwe,
    "matches",
    ("k", "average"),
    _variant,
    takes_doses=False,
)
