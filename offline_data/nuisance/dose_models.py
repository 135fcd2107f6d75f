"""The density of a dose and the mean outcome under one, both cross-fitted.

Doses are on the scale from -1 to 1, and so are their densities.
"""

from typing import Any

import numpy as np
import torch

from stagewise.core.distributions import TruncatedNormal
from stagewise.core.doses import Doses
from stagewise.core.utilities.arrays import Array
from stagewise.offline_data.dataset import Dataset
from stagewise.offline_data.nuisance.crossfit import Rows
from stagewise.offline_data.nuisance.learners import Learner
from stagewise.offline_data.nuisance.log import Inputs, Log
from stagewise.offline_data.nuisance.models import Outcomes

_MOST_BLOCKS = 10  # groups of adjacent stages that each share a model
_MOST_ROWS = 20_000  # decisions that one model is fitted on
_MOST_PRODUCTS = 200  # of the doses with the history, in a linear model
_FLOOR = 0.02  # no estimated density is below this share of the uniform one
_SPREADS = np.geomspace(0.02, 20, 40)  # the widest is all but uniform
_STRETCHES = (1.0, 1.15, 1.3, 1.6, 2.0, 3.0)  # truncation pulls a mean inward; these undo that


def stage_blocks(stages: int) -> list[range]:
    """Up to ten stages stand alone. More are put in ten groups, which keeps fits affordable."""
    groups = np.array_split(np.arange(stages), min(stages, _MOST_BLOCKS))
    return [range(group[0], group[-1] + 1) for group in groups]


def block_rows(log: Log, inputs: Inputs, block: range) -> tuple[tuple[Rows, Rows], Array]:
    """The (patient, stage) of each decision in a block, and its inputs."""
    places = [(np.flatnonzero(log.mask[:, stage]), stage) for stage in block]
    width = inputs(log, block[0]).shape[1]  # a history that grows is cut to the block's shortest
    x = np.concatenate([inputs(log, stage)[rows][:, :width] for rows, stage in places])
    patient, stage = np.concatenate([np.broadcast_arrays(*place) for place in places], axis=1)
    return (patient, stage), x if len(block) == 1 else np.column_stack(
        [x, (stage - block[0]) / len(block)]
    )


def log_kernel(doses: Array, centres: Array, sd: float) -> Array:
    """`[n]` the log density at `[n, d]` doses of a truncated normal around `centres`."""
    unit = Doses([-1] * doses.shape[1], 1)
    around = TruncatedNormal(torch.from_numpy(np.ascontiguousarray(centres)), sd, unit)
    return around.log_density(torch.from_numpy(doses)).numpy()


def logged_densities(data: Dataset) -> Array:
    """`[n, T]` a log's own densities, on the scale from -1 to 1; 1 in padding."""
    assert data.doses and data.propensities is not None
    return (data.propensities * data.doses.volume / 2**data.doses.count).where(data.mask, 1).numpy()


def estimated_densities(log: Log, inputs: Inputs, seed: int, source: Log | None = None) -> Array:
    """`[n, T]` the density of each logged dose, by models of `source` or of the other folds.

    Each dose is taken as a truncated normal around a regression on the history.
    """
    source, logs = log if source is None else source, np.zeros(log.mask.shape)
    for block in stage_blocks(int(min(one.mask.sum(axis=1).max() for one in (log, source)))):
        (known, x), (places, new) = (block_rows(one, inputs, block) for one in (source, log))
        some = slice(None, None, 1 + len(x) // _MOST_ROWS)
        x, folds, given = x[some], source.folds[known[0]][some], source.doses[known][some]
        for column, dose in enumerate(given.T):
            model = Outcomes(x, np.zeros(len(x), int), dose, 1, folds, seed=seed)
            stretch, sd = _likeliest_shape(dose[:, None], model.predict(x, folds))
            centres = model.predict(new, log.folds[places[0]])
            logs[places] += log_kernel(log.doses[places][:, column, None], stretch * centres, sd)
    return np.where(log.mask, np.exp(logs).clip(min=_FLOOR / 2 ** log.doses.shape[2]), 1)


def _likeliest_shape(doses: Array, means: Array) -> tuple[float, float]:
    some = slice(None, None, 1 + len(doses) // 2000)
    shapes = [(stretch, float(sd)) for stretch in _STRETCHES for sd in _SPREADS]
    return max(
        shapes, key=lambda s: log_kernel(doses[some], s[0] * means[some], s[1]).clip(min=-20).sum()
    )


class DoseOutcomes:
    """E[y | history, dose]. The linear learner is quadratic in the dose, with a linear best dose.

    The arguments are those of `Outcomes`, with `[n, d]` doses for the treatments. A scikit-learn
    `model` is given the doses, their squares, the history and its products with the doses.
    """

    def __init__(
        self,
        x: Array,
        doses: Array,
        y: Array,
        folds: Rows,
        *,
        weights: Array | None = None,
        model: Any = None,
        seed: int = 0,
    ) -> None:
        some = slice(None, None, 1 + len(x) // _MOST_ROWS)
        inputs, features = _dose_inputs(x[some], doses[some])
        self._model = Outcomes(
            inputs,
            np.zeros(len(inputs), int),
            y[some],
            1,
            folds[some],
            arm_features=features,
            weights=None if weights is None else weights[some],
            model=model,
            seed=seed,
        )
        self.learner: Learner = self._model.learner

    def predict(self, x: Array, doses: Array, folds: Rows) -> Array:
        """`[n]`."""
        inputs, features = _dose_inputs(x, doses)
        return self._model.predict(inputs, folds, features)[:, 0]


def _dose_inputs(x: Array, doses: Array) -> tuple[Array, Array]:
    if (products := x.shape[1] * doses.shape[1]) <= _MOST_PRODUCTS:
        x = np.column_stack([x, (doses[:, :, None] * x[:, None]).reshape(len(x), products)])
    return x, np.column_stack([doses, doses**2])[:, None]
