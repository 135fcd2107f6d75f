"""A log of doses as agents learn from it."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stagewise.agents.training import Training
from stagewise.core.utilities.arrays import Array
from stagewise.offline_data import Dataset
from stagewise.offline_data.nuisance.dose_models import estimated_densities, logged_densities
from stagewise.offline_data.nuisance.learners import marginal_ridge
from stagewise.offline_data.nuisance.log import FOLDS

PENALTIES = np.logspace(-5, 3, 17)  # for each patient; the evidence picks one
_HEAVIEST = 0.99  # the quantile at which inverse densities are capped


class DoseTraining(Training):
    """`actions` are `[T, n, d]` doses on the scale from -1 to 1, and `propensities` densities."""

    def __init__(
        self, data: Dataset, agent: Any, folds: int = FOLDS, like: Training | None = None
    ) -> None:
        super().__init__(data, agent, folds, like)
        self.actions = torch.from_numpy(self.log.doses).transpose(0, 1).contiguous()
        self.count = self.actions.shape[2]

    @functools.cached_property
    def decided(self) -> Tensor:
        return self.mask

    @functools.cached_property
    def propensities(self) -> Tensor:
        return self._densities()

    def _densities(self) -> Tensor:
        if self._logged is not None:
            return torch.from_numpy(logged_densities(self.data)).T
        return torch.from_numpy(estimated_densities(self.log, self._history, self._agent.seed)).T

    @functools.cached_property
    def with_densities(self) -> Dataset:
        """The log with these propensities, so that fits on parts of it need not estimate theirs."""
        assert self.data.doses
        return self.data.replace(
            propensities=self.propensities.T * 2**self.count / self.data.doses.volume
        )

    @functools.cached_property
    def inverse_densities(self) -> Tensor:
        """Weights that make the doses uniform. A density has no floor, so they are capped."""
        weights = 1 / self.propensities
        return weights.clamp(max=float(np.quantile(weights[self.mask], _HEAVIEST))) * self.mask

    @functools.cached_property
    def innovations(self) -> Tensor:
        """`[T, n, 2 d]` the doses and their squares, less what the history predicts of them."""
        found = torch.cat([self.actions, self.actions.square()], dim=2).numpy()
        for stage in self.stages_backward():
            rows, x, _ = self.dosed(stage)
            x, own = x - x.mean(axis=0), found[stage, rows] - found[stage, rows].mean(axis=0)
            found[stage, rows] = own - x @ marginal_ridge(x, own, PENALTIES, len(x))
        return torch.from_numpy(found)

    def weighted_contrasts(self, stage: int) -> Tensor:
        return self.innovations[stage]

    def in_doses(self, spread: Tensor) -> list[float]:
        """`[d]` a spread on the scale from -1 to 1, in the doses' own units."""
        assert self.data.doses
        low, high = self.data.doses.bounds(spread)
        return list((spread * (high - low) / 2).tolist())

    def dosed(self, stage: int) -> tuple[Any, Array, Array]:
        """Who reached a stage, and in NumPy their histories and doses."""
        rows = self.mask[stage].numpy()
        return rows, self.features.at(stage).numpy()[rows], self.actions[stage].numpy()[rows]
