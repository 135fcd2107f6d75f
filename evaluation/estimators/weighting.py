"""The estimators that only weight outcomes."""

import math
from typing import Annotated

import numpy as np

from stagewise.core.options import Between, check
from stagewise.evaluation.estimators.intervals import Spread
from stagewise.evaluation.estimators.method import (
    Answer,
    Question,
    mean_of,
    relative,
    weighted_terms,
)


def ipw(question: Question) -> Answer:
    """The outcome, weighted by the product of policy over propensity."""
    return mean_of(weighted_terms(question.log_ratios[:, -1:], question.outcome[:, None]))


def pdis(question: Question) -> Answer:
    """Each stage's reward, weighted up to that stage."""
    return mean_of(weighted_terms(question.log_ratios, question.evidence.log.rewards))


def snipw(question: Question) -> Answer:
    """The weighted mean of the outcomes, with the jackknife's error."""
    weights = relative(question.log_ratios[:, -1])
    shares = weights / max(weights.sum(), 1e-300)
    value = float(shares @ question.outcome)
    if shares.max() > 1 - 1e-9:
        return Answer(value, Spread(math.inf, 1), interval=(-math.inf, math.inf))
    return Answer(value, Spread.of(shares * (question.outcome - value) / (1 - shares)))


def k_ipwe(question: Question) -> Answer:
    """IPW of the patients who agree with the policy at exactly k stages."""
    log, (patients, horizon, arms) = question.evidence.log, question.target.shape
    k = horizon if question.k is None else question.k
    misses = horizon - check("k", k, Annotated[int, Between(0, horizon, f"0 to {horizon}")])
    chance = np.eye(1, misses + 1).repeat(patients, axis=0)  # of each number of misses so far
    for agreed in log.agreement(question.target).T[:, :, None]:
        chance = chance * agreed + np.pad(chance[:, :-1], ((0, 0), (1, 0))) * (1 - agreed)
    ways = [max(1, math.comb(n, misses) * (arms - 1) ** misses) for n in range(horizon + 1)]
    log_ways = np.array([math.log(count) for count in ways])[
        (log.available.sum(axis=2) > 1).sum(axis=1)
    ]
    with np.errstate(divide="ignore"):
        logs = np.log(chance[:, -1]) - question.average * log_ways
    logs -= np.log(question.evidence.chances).sum(axis=1)
    return mean_of(weighted_terms(logs[:, None], question.outcome[:, None]), logs)
