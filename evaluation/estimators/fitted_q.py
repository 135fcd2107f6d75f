"""Fitted-Q evaluation."""

import numpy as np

from stagewise.core.seeding import derive_seed
from stagewise.evaluation.estimators.estimator import Estimand, PointEstimate, bootstrapped

_BOOTSTRAPS, _COSTLY_BOOTSTRAPS = 20, 6  # Student's interval allows for how few they are


def fitted_q(estimand: Estimand) -> PointEstimate:
    """The mean of the first stage's Q, with a bootstrap's error."""
    fitted_log = estimand.fitted_log
    value = float((estimand.q * estimand.target)[:, 0].sum(axis=1).mean())
    rng = np.random.default_rng(derive_seed(fitted_log.seed, "bootstrap"))
    targets = (estimand.target, estimand.source_target)
    count = _COSTLY_BOOTSTRAPS if fitted_log.is_costly else _BOOTSTRAPS
    values = [fitted_log.refitted_q(rng, *targets) for _ in range(count)]
    return bootstrapped(np.array([value, *values]))
