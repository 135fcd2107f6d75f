"""Inverse probability of censoring weights (IPCW), which agents and estimators share."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from stagewise.core.errors import PositivityWarning, StagewiseError
from stagewise.core.seeding import assign_folds
from stagewise.core.utilities.arrays import Array
from stagewise.core.utilities.options import check
from stagewise.offline_data.dataset import Dataset
from stagewise.offline_data.features import Features, Scaling
from stagewise.offline_data.nuisance.cox import stay_uncensored
from stagewise.offline_data.nuisance.log import FOLDS, Inputs, Log
from stagewise.offline_data.nuisance.models import Outcomes, Propensities

_LEAST_CHANCE = 0.01  # so that no stage weighs over 100
_FOLLOWED = 0.85  # the mean weight, which should be 1, below which a fit warns


class Retention(NamedTuple):
    """A log's fitted censoring."""

    chances: Array  # [n, T] of staying uncensored through each stage, given all seen by then
    weights: Array  # [n, T] their inverses; 0 in a stage that was censored, and 1 in padding
    models: list[str]  # what each stage's chances rest on

    def describe(self) -> dict[str, Any]:
        """As JSON values, for `policy.info`."""
        largest = float(self.weights.prod(axis=1).max())
        return {
            "patients": int((self.weights == 0).sum()),
            "models": self.models,
            "largest weight": largest,
        }


def censoring_weights(data: Dataset, *, cumulative: bool = True, seed: int = 0) -> Tensor:
    """`[n, T]` weights that let the patients who were followed stand for those who were censored.

    They are those that the built-in agents and estimators use, and are all 1 without censoring.
    A stage's weight is 0 for whoever was censored in it, and otherwise 1 over the estimated chance
    of staying uncensored through it. That assumes that censoring depends only on the logged history
    and treatment.

    With `durations`, a stage's model is Kaplan-Meier's within each treatment. Functions of the
    history enter, as a stratified Cox model, while a score test calls for them. Otherwise it is a
    cross-fitted classifier. A weight is at most 100. A warning says if some kinds of patient are
    never followed to the end: the outcome must then be restricted to a shorter time.

    Args:
        data: the log.
        cumulative: multiply each stage's weight by the earlier ones. The weight of stage t then
            belongs to that stage's reward, and the last column to the whole outcome. With False,
            each is the stage's own, which belongs to one Bellman backup.
        seed: for the folds of a model without `durations`.
    """
    if not isinstance(data, Dataset):
        raise StagewiseError(f"censoring_weights takes a Dataset, not {type(data).__name__}.")
    weights = torch.from_numpy(retention_of(data, seed).weights)
    return weights.cumprod(dim=1) if check("cumulative", cumulative, bool) else weights


def retention_of(data: Dataset, seed: int) -> Retention:
    """`fit_retention` with the default folds and history."""
    if not data._is_censored:
        return Retention(
            np.ones(data.mask.shape), np.ones(data.mask.shape), ["none"] * data.horizon
        )
    folds = assign_folds(len(data), FOLDS, seed).numpy()
    log = Log.of(data, Features(data, Scaling.fit(data)), folds)
    return fit_retention(log, log.reach, data.durations, seed)


def fit_retention(log: Log, window: int, durations: Tensor | None, seed: int) -> Retention:
    """One model for each stage, on the treatment and the last `window` stages' features."""
    chances, models = np.ones(log.mask.shape), ["none"] * log.mask.shape[1]
    goes_on = log.goes_on
    for stage in np.flatnonzero(log.censored.any(axis=0)).tolist():
        rows = log.mask[:, stage]
        x = log.history(stage, window)[rows]
        given = log.actions[rows, stage]
        cut = log.censored[rows, stage]
        x = np.column_stack([x, log.doses[rows, stage]])
        if durations is None:
            x = np.column_stack([np.eye(log.available.shape[2])[given][:, 1:], x])
            both = np.ones((len(x), 2), np.bool_)
            model = Propensities(x, cut.astype(int), both, log.folds[rows], seed=seed)
            chances[rows, stage] = model.predict(x, both, log.folds[rows])[:, 0]
            models[stage] = model.learner
        else:
            times = durations.numpy()[rows, stage]
            fitted = stay_uncensored(x, given, times, cut, goes_on[rows, stage])
            chances[rows, stage] = fitted.chances.clip(min=_LEAST_CHANCE)
            models[stage] = (
                f"Cox by arm, {fitted.terms} terms" if fitted.terms else "Kaplan-Meier by arm"
            )
    return Retention(chances, ~log.censored / chances, models)


def augmented_rewards(log: Log, inputs: Inputs) -> Array:
    """`[n, T]` the rewards W r + (1 - W) m, for the log's weights W (augmented IPCW).

    m(H, A) is a cross-fitted regression of the return. With later values multiplied by W, returns
    have their uncensored means whatever m is, since W has mean 1. A good m removes the variance
    that the weights would add.
    """
    rewards, later = log.rewards.copy(), np.zeros(len(log.mask))
    for stage in reversed(range(log.mask.shape[1])):
        rows, weights = log.mask[:, stage], log.weights[:, stage]
        if log.censored[:, stage].any():
            _check_followed(weights[rows], stage)
            x, given = (
                np.column_stack([inputs(log, stage), log.doses[:, stage]]),
                log.actions[:, stage],
            )
            known, returns = rows & (weights > 0), rewards[:, stage] + later
            model = Outcomes(
                x[known],
                given[known],
                returns[known],
                log.available.shape[2],
                log.folds[known],
                weights=weights[known],
                boosting=False,
            )
            expected = model.predict(x[rows], log.folds[rows])[np.arange(rows.sum()), given[rows]]
            rewards[:, stage] *= weights
            rewards[rows, stage] += (1 - weights[rows]) * expected
        later = rewards[:, stage] + weights * later
    return rewards


def _check_followed(weights: Array, stage: int) -> None:
    if not weights.any():
        raise StagewiseError(
            f"Everyone who reached stage {stage + 1} was censored in it, so the log says nothing "
            "of what follows. Shorten the horizon."
        )
    if weights.mean() < _FOLLOWED:
        warnings.warn(
            f"At stage {stage + 1}, those who were followed stand for only {weights.mean():.0%} of "
            "the patients: nobody like the rest was followed to its end. Restrict the outcome to a "
            "shorter time.",
            PositivityWarning,
            stacklevel=2,
        )
