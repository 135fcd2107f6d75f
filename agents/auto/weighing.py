"""Each candidate's chance of being the best, from a prior and its held-out estimate.

The three constants are shares of the gain at stake, and were chosen on tuning seeds.
"""

import numpy as np

from stagewise.agents.auto.candidates import FALLBACKS, FAVOURITES
from stagewise.core.seeding import derive_seed
from stagewise.core.utilities.arrays import Array

_LEAD = 0.2  # that a favourite is expected to have over another learner
_SPREAD = 0.15  # of a learner's true value around what is expected of it
# What an estimate may be off by, however many patients are held out. Only with logged propensities
# is it known that nothing unrecorded has confounded the log.
_BIAS = {"logged": 0.1, "estimated": 0.2}
_VAGUE = 100.0  # a prior variance that says nothing
_DRAWS = 2000


def chances_of_best(
    terms: dict[str, Array], stake: float, propensities: str, seed: int
) -> dict[str, float]:
    """How often each candidate's value is the highest, in the posterior of a normal model.

    Args:
        terms: by candidate, a number for each patient, whose mean is its estimated value.
        stake: the size of a gain over the log, in the same units.
        propensities: whether they were `logged` or `estimated`.
    """
    values, each = np.stack(list(terms.values())) / stake, np.eye(len(terms))
    estimates = values.mean(axis=1) - values.mean()
    error = np.cov(values) / values.shape[1] + _BIAS[propensities] ** 2 * each

    expected = _LEAD * np.isin(list(terms), FAVOURITES)
    # Nothing is assumed of the learners' common level, nor of how the log's policy compares.
    prior = _SPREAD**2 * each + _VAGUE + _VAGUE * np.diag(np.isin(list(terms), FALLBACKS))
    trust = prior @ np.linalg.inv(prior + error)
    draws = np.random.default_rng(derive_seed(seed, "weights")).multivariate_normal(
        expected + trust @ (estimates - expected), trust @ error, _DRAWS, method="cholesky"
    )
    shares = np.bincount(draws.argmax(axis=1), minlength=len(terms)) / _DRAWS
    return dict(zip(terms, shares.tolist(), strict=True))


def at_least(least: float, chances: dict[str, float]) -> dict[str, float]:
    """Those that reach `least`, or else the highest, as shares that add up to 1."""
    kept = {k: one for k, one in chances.items() if one >= min(least, max(chances.values()))}
    return {name: chance / sum(kept.values()) for name, chance in kept.items()}
