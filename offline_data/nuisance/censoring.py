"""Inverse probability of censoring weights (IPCW), which agents and estimators share."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from stagewise.core.errors import StagewiseError
from stagewise.core.options import check
from stagewise.core.seeding import assign_folds
from stagewise.offline_data.dataset import Dataset
from stagewise.offline_data.features import Features, Scaling
from stagewise.offline_data.nuisance.cox import stay_uncensored
from stagewise.offline_data.nuisance.log import FOLDS, Log
from stagewise.offline_data.nuisance.models import Propensities
from stagewise.offline_data.nuisance.terms import Array

_LEAST_CHANCE = 0.01  # so that no stage weighs over 100


class Retention(NamedTuple):
    """A log's fitted censoring."""

    chances: Array  # [n, T] of staying uncensored through each stage, given all seen by then
    weights: Array  # [n, T] their inverses; 0 in a stage that was censored, and 1 in padding
    models: list[str]  # what each stage's chances rest on


def censoring_weights(data: Dataset, *, cumulative: bool = True, seed: int = 0) -> Tensor:
    """`[n, T]` weights that let the patients who were followed stand for those who were censored.

    They are those that the built-in agents and estimators use, and are all 1 without censoring.
    A stage's weight is 0 for whoever was censored in it, and otherwise 1 over the estimated chance
    of staying uncensored through it. That assumes that censoring depends only on the logged history
    and treatment. docs/censoring.md has the models.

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
    goes_on = np.pad(log.mask[:, 1:], ((0, 0), (0, 1)))
    for stage in np.flatnonzero(log.censored.any(axis=0)).tolist():
        rows = log.mask[:, stage]
        x, given, cut = (
            log.history(stage, window)[rows],
            log.actions[rows, stage],
            log.censored[rows, stage],
        )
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
