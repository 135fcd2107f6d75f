"""Filling gaps stage by stage, from the present and the past alone."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from stagewise.core.parsing.values import Floats
from stagewise.core.seeding import derive_seed
from stagewise.core.tensor_trees import export_trees, predict_trees

_FEWEST, _MOST = 10, 2000  # patients that a forest learns from


def impute(
    cells: Floats,
    mask: NDArray[np.bool_],
    actions: NDArray[np.int64],
    tensors: dict[str, Tensor],
    seed: int | None,
) -> Floats:
    """`cells` `[n, T, p]` without NaN. With a `seed`, first fit the models into `tensors`.

    A gap starts as the patient's previous value or, failing that, the stage's median. Where the
    training patients had gaps in a covariate that changes, a random forest then predicts it from
    the stage's other covariates, its own previous value and the previous treatment.
    """
    filled, carried = np.zeros_like(cells), np.full_like(cells[:, 0], np.nan)
    for stage in range(cells.shape[1]):
        rows = np.flatnonzero(mask[:, stage])
        now, before = cells[rows, stage], carried[rows]
        carried[rows] = rough = np.where(np.isnan(now), before, now)
        if seed is not None:
            medians = [np.median(seen) if len(seen := c[~np.isnan(c)]) else 0.0 for c in rough.T]
            tensors[f"{stage}.median"] = torch.tensor(medians, dtype=torch.float64)
        median = tensors[f"{stage}.median"].numpy()
        rough = np.where(np.isnan(rough), median, rough)
        filled[rows, stage] = rough
        last = actions[rows, stage - 1] if stage else np.zeros(len(rows))
        for column in np.flatnonzero(np.isnan(now).any(axis=0)):
            prefix, gaps = f"{stage}.{column}.", np.isnan(now[:, column])
            inputs = np.column_stack([rough - median, last])
            inputs[:, column] = np.nan_to_num(before[:, column] - median[column])
            changes = stage == 0 or (now[~gaps, column] != before[~gaps, column]).any()
            if seed is not None and changes and (~gaps).sum() >= _FEWEST:
                forest = _fit_forest(inputs[~gaps], now[~gaps, column], derive_seed(seed, prefix))
                tensors.update({prefix + name: tensor for name, tensor in forest.items()})
            if f"{prefix}roots" in tensors:
                guesses = predict_trees(tensors, prefix, torch.from_numpy(inputs[gaps]))
                filled[rows[gaps], stage, column] = carried[rows[gaps], column] = guesses.numpy()
    return filled


def _fit_forest(inputs: Floats, values: Floats, seed: int) -> dict[str, Tensor]:
    from sklearn.ensemble import RandomForestRegressor

    rows = np.random.default_rng(seed).permutation(len(values))[:_MOST]
    forest = RandomForestRegressor(
        20, max_depth=8, min_samples_leaf=5, max_features=0.5, random_state=seed
    )
    return export_trees(forest.fit(inputs[rows], values[rows]), inputs[rows])
