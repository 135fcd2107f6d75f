"""A regime's value from a log, quiet enough to choose between regimes at long horizons."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from stagewise.agents.training import Training
from stagewise.core.utilities.arrays import Array
from stagewise.offline_data.nuisance import learners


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


def _truncated(weights: Array) -> Array:
    """Capped at the square root of their number, after Ionides (2008), so that none dominates."""
    return np.minimum(weights, weights.mean() * np.sqrt(len(weights)))
