"""Covariates by their ranks, so that no estimate depends on the scale that they were logged on."""

import numpy as np
import torch
from torch import Tensor

from stagewise.core.utilities.arrays import Array
from stagewise.offline_data import Dataset


class NormalScores:
    """Takes each covariate to the normal quantile of its rank among a log's decisions.

    A value that the log lacks falls between its neighbours, or at the nearest end.
    """

    def __init__(self, data: Dataset) -> None:
        self._values, self._scores = [], []
        for column in data.covariates[data.mask].double().T:
            values, counts = column.unique(return_counts=True)
            middles = (counts.cumsum(dim=0) - counts.double() / 2) / len(column)
            self._values.append(values.numpy())
            self._scores.append(torch.special.ndtri(middles).numpy())

    def of(self, covariates: Tensor) -> Tensor:
        """The scores of `[..., p]` covariates."""
        return _by_column(covariates, self._values, self._scores)

    def covariates(self, scores: Tensor) -> Tensor:
        """The inverse of `of`."""
        return _by_column(scores, self._scores, self._values)


def _by_column(cells: Tensor, knots: list[Array], images: list[Array]) -> Tensor:
    columns = zip(cells.double().unbind(dim=-1), knots, images, strict=True)
    mapped = [np.interp(column.numpy(), own, image) for column, own, image in columns]
    return torch.from_numpy(np.stack(mapped, axis=-1))
