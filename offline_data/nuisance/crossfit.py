"""Fitting on all folds but one, with the learner that does best on the patients left out."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stagewise.core.utilities.arrays import Array
from stagewise.offline_data.nuisance.learners import Learner, Predict

Rows = NDArray[Any]
Loss = Callable[[Array, Any], Array]  # of each prediction, given what happened
NEW = -1  # the fold of patients whom no model has seen


class CrossFit(NamedTuple):
    """One learner's models, by the fold that each was not shown."""

    learner: Learner
    models: dict[int, Predict]

    def predict(self, x: Array, folds: Rows) -> Array:
        """Each row by the model that left its fold out; rows of any other fold by their mean."""
        parts, order = [], []
        for fold in np.unique(folds).tolist():
            rows = np.flatnonzero(folds == fold)
            models = [self.models[fold]] if fold in self.models else self.models.values()
            parts.append(np.mean([model(x[rows]) for model in models], axis=0))
            order.append(rows)
        return np.concatenate(parts)[np.argsort(np.concatenate(order))]


def squared_error(predicted: Array, y: Array) -> Array:
    """The loss of a regression."""
    return (predicted - y) ** 2


def log_loss(chances: Array, y: Rows) -> Array:
    """The loss of a classifier."""
    return -np.log(chances[np.arange(len(y)), y].clip(min=1e-3))


def cross_fit(
    learners: Sequence[Learner],
    x: Array,
    y: Any,
    folds: Rows,
    loss: Loss = squared_error,
    weights: Array | None = None,
) -> CrossFit:
    """The models of whichever learner has the least held-out loss; the earlier of two equals."""
    weights = np.ones(len(x)) if weights is None else weights
    held = np.unique(folds).tolist()
    if len(held) < 2:  # nobody can be left out
        return CrossFit(learners[0], {NEW: learners[0].fit(x, y, weights)})
    best, least = CrossFit(learners[0], {}), np.full(len(held), np.inf)
    for learner in learners:
        models, losses = {}, np.zeros(len(held))
        for index, fold in enumerate(held):
            out = folds == fold
            models[fold] = learner.fit(x[~out], y[~out], weights[~out])
            losses[index] = weights[out] @ loss(models[fold](x[out]), y[out])
            if learner.costly and losses.sum() > least[: index + 1].sum():
                break
        else:
            if losses.sum() < least.sum() * (1 - 1e-9) or not best.models:
                best, least = CrossFit(learner, models), losses
    return best
