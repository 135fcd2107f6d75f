"""A dataset as the models of treatment, censoring and outcome see it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from stagewise.core.utilities.arrays import Array
from stagewise.offline_data.dataset import Dataset
from stagewise.offline_data.features import Features
from stagewise.offline_data.nuisance.crossfit import Rows
from stagewise.offline_data.nuisance.models import Propensities

FOLDS = 5
_MOST_COLUMNS = 300  # of a history that was not asked for in full
Inputs = Callable[["Log", int], Array]  # what a model sees of each patient at a stage


class Log(NamedTuple):
    """Logged patients. Arrays are `[n, T, ...]`. A log of doses counts as having one arm."""

    current: Array  # standardised covariates and previous treatment
    actions: Rows
    mask: Rows
    available: Rows
    rewards: Array  # the total at the last stage, if stage rewards were not logged
    censored: Rows  # the stage in which a patient's record was cut short
    weights: Array  # each stage's own weight against censoring, once that has been fitted
    doses: Array  # on the scale from -1 to 1; with arms, the last axis is empty
    memory: Array  # that of a policy which is being valued; otherwise the last axis is empty
    folds: Rows  # [n]

    @classmethod
    def of(cls, data: Dataset, features: Features, folds: Rows, pooled: bool = False) -> "Log":
        """With `pooled`, a treatment that was given at any stage is available at all."""
        arrays, shape = data._arrays(), data.mask.shape
        if data.doses:
            given, available = torch.zeros(shape, dtype=torch.long), data.mask[..., None]
            doses = data.doses.to_unit(data.actions.double()) * available
        else:
            given, available, doses = data.actions, data.available(pooled), torch.zeros(*shape, 0)
        tensors = (
            features.current.transpose(0, 1),
            given,
            data.mask,
            available,
            arrays.paid_rewards(None),
            arrays.cut,
            torch.ones(shape).double(),
            doses.double(),
            torch.zeros(*shape, 0).double(),
        )
        return cls._make([*(tensor.numpy() for tensor in tensors), folds])

    @property
    def reach(self) -> int:
        """How many of the latest stages a model sees by default."""
        return max(1, _MOST_COLUMNS // self.current.shape[2])

    @property
    def goes_on(self) -> Rows:
        """`[n, T]` the stages that another one follows."""
        return np.pad(self.mask[:, 1:], ((0, 0), (0, 1)))

    def take(self, rows: Rows) -> "Log":
        """Some of the patients."""
        return Log(*(array[rows] for array in self))

    def history(self, stage: int, stages: int) -> Array:
        """`[n, d]` the features of this stage and of those before it, `stages` in all."""
        return self.current[:, max(0, stage + 1 - stages) : stage + 1].reshape(len(self.mask), -1)

    def state(self, stage: int, stages: int) -> Array:
        """The `history`, and then the policy's memory."""
        return np.column_stack([self.history(stage, stages), self.memory[:, stage]])

    def logged(self, by_arm: Array) -> Array:
        """The entries of `[n, T, arms]` that belong to the logged actions."""
        return np.take_along_axis(by_arm, self.actions[:, :, None], axis=2)[:, :, 0]

    def agreement(self, target: Array) -> Array:
        """A policy's probability of each logged action; 1 in padding."""
        return np.where(self.mask, self.logged(target), 1.0)

    def both_chances(self, logged: Array) -> Array:
        """`[n, T, 2]` the chances of two treatments, from that of the logged one."""
        given = np.eye(2, dtype=np.bool_)[self.actions]
        return np.where(given, logged[..., None], 1 - logged[..., None])

    def estimated_chances(
        self,
        inputs: Inputs,
        seed: int,
        model: Any = None,
        source: "Log | None" = None,
        note: Callable[[int, str], object] = lambda stage, learner: None,
    ) -> Array:
        """`[n, T, arms]` each treatment's chance, by models of `source` or of the other folds.

        `note` is told which learner each stage chose.
        """
        source, found = self if source is None else source, np.zeros(self.available.shape)
        for stage in np.flatnonzero(self.mask.any(axis=0)).tolist():
            known = (inputs(source, stage), source.actions[:, stage], source.available[:, stage])
            fitted, rows = Propensities(*known, source.folds, model, seed), self.mask[:, stage]
            note(stage, fitted.learner)
            x = inputs(self, stage)[rows]
            found[rows, stage] = fitted.predict(x, self.available[rows, stage], self.folds[rows])
        return found
