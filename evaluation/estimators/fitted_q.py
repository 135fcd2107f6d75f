"""Fitted-Q evaluation."""

import contextlib

import numpy as np

from stagewise.core.errors import StagewiseError
from stagewise.core.seeding import derive_seed
from stagewise.evaluation.estimators.doubly_robust import dr
from stagewise.evaluation.estimators.estimator import (
    Estimand,
    PointEstimate,
    bootstrapped,
    effective_size,
)

_BOOTSTRAPS, _COSTLY_BOOTSTRAPS = 20, 6  # Student's interval allows for how few they are
_CHECKED_FROM = 10  # effective patients, for the doubly robust estimate to be any check


def fitted_q(estimand: Estimand) -> PointEstimate:
    """The mean of the first stage's Q, with a bootstrap's error.

    A bootstrap cannot see a wrong model, so the interval also spans the doubly robust one.
    """
    fitted_log = estimand.fitted_log
    value = float((estimand.q * estimand.target)[:, 0].sum(axis=1).mean())
    rng = np.random.default_rng(derive_seed(fitted_log.seed, "bootstrap"))
    targets = (estimand.target, estimand.source_target)
    count = _COSTLY_BOOTSTRAPS if fitted_log.is_costly else _BOOTSTRAPS
    values = [fitted_log.refitted_q(rng, *targets) for _ in range(count)]
    spread = bootstrapped(np.array([value, *values])).spread
    ends = spread.interval(value, estimand.level)
    if effective_size(estimand.log_ratios[:, -1]) >= _CHECKED_FROM:
        with contextlib.suppress(StagewiseError):
            check = dr(estimand)
            low, high = check.spread.interval(check.value, estimand.level)
            ends = (min(ends[0], low), max(ends[1], high))
    return PointEstimate(value, spread, interval=ends)
