"""What a built-in estimator is given and returns, and the arithmetic of weights that they share."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from stagewise.core.errors import StagewiseError
from stagewise.core.policy import Policy
from stagewise.core.utilities.arrays import Array
from stagewise.evaluation.estimators.fitted_log import FittedLog
from stagewise.evaluation.estimators.intervals import Spread

EVERY_STAGE = "every stage"
_LARGEST_LOG = 650  # of a weight; a float holds up to about exp(709)


@dataclasses.dataclass
class Estimand:
    """One policy's value, to be estimated from a log."""

    fitted_log: FittedLog
    target: Array  # [n, T, arms] the policy's probabilities along the logged histories
    source_target: Array  # the same for the patients that the models are fitted on
    level: float = 0.95
    policy: Policy | None = None  # for a method that must act in states that the log lacks

    @functools.cached_property
    def log_ratios(self) -> Array:
        """`[n, T]` cumulative log weights."""
        return self.fitted_log.log_ratios(self.target)

    @functools.cached_property
    def q(self) -> Array:
        """`[n, T, arms]` the policy's Q."""
        return self.fitted_log.q(self.target, self.source_target)

    @property
    def outcome(self) -> Array:
        """`[n]`."""
        return self.fitted_log.data.outcome.numpy()


class PointEstimate(NamedTuple):
    """An estimate, before it is judged."""

    value: float
    spread: Spread
    log_weights: Array | None = None  # [n], if they are not the policy's own
    interval: tuple[float, float] | None = None  # if it is not the spread's
    matching: str = EVERY_STAGE  # where a patient must match the policy to count
    notes: tuple[str, ...] = ()  # the estimator's own reasons for doubt


class Method(NamedTuple):
    """A built-in estimator."""

    description: str
    point: Callable[..., PointEstimate]  # of an `Estimand`, with any `options` as keywords
    rests_on: str  # "matches" at every stage, "early matches", or a "model"
    options: tuple[str, ...] = ()
    # From what follows the colon in a study's `NAME:VARIANT`, and the horizon, to the options.
    # It gives None for a variant that the estimator does not have.
    variant: Callable[[str, int], dict[str, Any] | None] = lambda text, horizon: None
    takes_doses: bool = True
    # The estimator whose interval this one's also spans, since its own spread misses its bias.
    checked_by: str = ""
    needs_state: bool = False  # it is biased unless its models see all that the policy remembers


def relative(log_weights: Array) -> Array:
    """Weights divided by the largest, which cannot overflow."""
    largest = log_weights.max()
    return np.exp(log_weights - largest) if np.isfinite(largest) else np.zeros_like(log_weights)


def effective_size(log_weights: Array) -> float:
    """(sum of weights)^2 / (sum of squared weights)."""
    weights = relative(log_weights)
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def weighted_terms(log_weights: Array, terms: Array) -> Array:
    """`[n]` sum_t weight_t term_t."""
    if (largest := float(log_weights.max())) > _LARGEST_LOG:
        raise StagewiseError(
            f"A patient's weight is 10^{largest / math.log(10):.0f}, too large for a number. "
            "Use method='snipw' or 'fitted-q'."
        )
    return (np.exp(log_weights) * terms).sum(axis=1)


def mean_of(terms: Array, log_weights: Array | None = None) -> PointEstimate:
    """The mean of each patient's term."""
    value = float(terms.mean())
    return PointEstimate(value, Spread.of((terms - value) / len(terms)), log_weights)


def bootstrapped(values: Array) -> PointEstimate:
    """The first of `values`, with the spread of the rest, which are its bootstrap replicates."""
    return PointEstimate(float(values[0]), Spread(float(values[1:].std(ddof=1)), len(values) - 2))
