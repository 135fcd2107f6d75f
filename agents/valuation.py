"""A regime's value from a log, quiet enough to choose between regimes at long horizons."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from stagewise.agents.training import Training
from stagewise.core.utilities.arrays import Array
from stagewise.offline_data.nuisance import learners

# Standard errors of its gain over the log that are taken from a candidate's value. One that strays
# where the log says little must then earn its place, and the log's own policy is the floor.
CAUTION = 1.5


class Figure(NamedTuple):
    """An estimate from held-out patients, in the log's own units."""

    mean: float
    stderr: float


def regime_outcomes(
    training: Training, chosen: Tensor, explained: Array, among: Any = None
) -> Array:
    """`[n]` terms whose mean is the value of the treatments `chosen` `[T, n]`, in training units.

    Their spread gives its standard error.

    From the last stage backward, each patient's outcome is moved by the estimated effect of the
    regime's treatment over the logged one, as in a structural nested mean model. The earlier stages
    then see outcomes under the regime, so stages may interact. The regression of each stage is
    weighted by that stage's propensity alone, and has a free term for following the regime, which
    makes the stage's mean effect doubly robust. No weight is ever multiplied across stages.

    `explained` `[n]` is a part of the outcome that no treatment affects, which is taken out. With
    `among`, `[n]` booleans, only those patients are used and returned.
    """
    outcomes = training.outcome.numpy() - explained
    among = np.ones(len(outcomes), np.bool_) if among is None else among
    errors = np.zeros(len(outcomes))  # each patient's pull on the estimated effects
    linear, arms = learners.regressors(training.arms, arm_features=1)[0], training.arms
    for stage in training.stages_backward():
        rows, x, given, available = training.decisions(stage)
        x, given, available = (part[among[rows]] for part in (x, given, available))
        if (rows := rows & among).sum() < 2:
            continue
        wanted = chosen[stage].numpy()[rows]
        # The log cannot tell about a treatment that it never gave, so it counts as the logged one.
        wanted = np.where(available[np.arange(len(x)), wanted], wanted, given)
        weights = _truncated(1 / training.propensities[stage].numpy()[rows])
        logged, followed = (
            np.column_stack([np.eye(arms)[actions], actions == wanted, x])
            for actions in (given, wanted)
        )
        predict = linear.fit(logged, outcomes[rows], weights)
        residuals = outcomes[rows] - predict(logged)
        outcomes[rows] = predict(followed) + residuals - residuals.mean()
        error = (weights * (given == wanted) - 1) * residuals
        errors[rows] += error - error.mean()
    return (outcomes + errors)[among]


def stderr(terms: Array) -> float:
    """That of the terms' mean."""
    return float(terms.std() / np.sqrt(len(terms)))


def error_of_gain(
    training: Training, chosen: Tensor, terms: Array, logged: Array, among: Any
) -> float:
    """That of a regime over the log, from the `regime_outcomes` and the outcomes of `among`."""
    return max(stderr(terms - logged), float(logged.std()) * _exposure(training, chosen, among))


def _exposure(training: Training, chosen: Tensor, among: Any) -> float:
    """The standard error, per unit of noise, that a regime's departures from the log should cause.

    The observed one is too small when nobody happened to get the rare treatments that it wants.
    The chance of such a treatment is taken as an even share of what the logged one left over.
    """
    others = training.available.sum(dim=2) - 1
    weights = others / (1 - training.propensities).clamp(min=1e-6)
    departs = (chosen != training.actions) & training.decided
    return float((weights * departs)[:, among].sum().sqrt() / among.sum())


def _truncated(weights: Array) -> Array:
    """Capped at the square root of their number, after Ionides (2008), so that none dominates."""
    return np.minimum(weights, weights.mean() * np.sqrt(len(weights)))
