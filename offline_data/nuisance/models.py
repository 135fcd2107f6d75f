"""One stage's chance of each treatment, and its mean outcome under each, both cross-fitted."""

from typing import Any

import numpy as np

from stagewise.core.utilities.arrays import Array
from stagewise.offline_data.nuisance import learners
from stagewise.offline_data.nuisance.by_arm import ArmModels
from stagewise.offline_data.nuisance.crossfit import Rows, cross_fit, log_loss
from stagewise.offline_data.nuisance.learners import Learner, Predict

# No estimate is below this share of a uniform chance: with two arms, no decision weighs over 100.
_FLOOR = 0.02


class Propensities:
    """P(treatment | history), learned from the patients who had a choice.

    Args:
        x: `[n, d]` histories.
        given: `[n]` treatments.
        available: `[n, arms]` booleans.
        folds: `[n]` fold numbers.
        model: a scikit-learn classifier, instead of a choice among our learners.
    """

    def __init__(
        self, x: Array, given: Rows, available: Rows, folds: Rows, model: Any = None, seed: int = 0
    ) -> None:
        arms, rows = available.shape[1], available.sum(axis=1) > 1
        self._varies = available[rows].any(axis=0) & ~available[rows].all(axis=0)
        self._fit, self.learner = None, "none"
        if not rows.any():
            return
        # A boosted classifier grows trees for each arm, which is not worth the wait with many.
        boosting = learners.can_boost(int(rows.sum())) and arms <= 8
        offered = learners.classifiers(arms, boosting, seed)
        if model is not None:
            offered = [Learner("yours", lambda x, y, _: learners.classify(model, x, y, arms))]
        inputs = self._inputs(x, available)[rows]
        self._fit = cross_fit(offered, inputs, given[rows], folds[rows], log_loss)
        self.learner = self._fit.learner.name

    def predict(self, x: Array, available: Rows, folds: Rows) -> Array:
        """`[n, arms]`, which is 0 for what is not available."""
        chances = np.ones(available.shape)
        if self._fit is not None and len(x):
            chances = self._fit.predict(self._inputs(x, available), folds)
        chances = _normalised(np.maximum(chances, 1e-12) * available)
        floor = _FLOOR / np.maximum(available.sum(axis=1, keepdims=True), 1)
        return _normalised(np.maximum(chances, floor) * available)

    def _inputs(self, x: Array, available: Rows) -> Array:
        return np.column_stack([x, available[:, self._varies]])


class Outcomes:
    """E[y | history, treatment].

    Args:
        x, given, folds: as in `Propensities`.
        y: `[n]` responses.
        arm_features: `[n, arms, m]` inputs that differ by arm and are not shrunk, such as whether a
            policy would give it.
        model: a scikit-learn regressor, of which each arm gets a copy; or one of our learners.
    """

    def __init__(
        self,
        x: Array,
        given: Rows,
        y: Array,
        arms: int,
        folds: Rows,
        *,
        arm_features: Array | None = None,
        weights: Array | None = None,
        model: Any = None,
        boosting: bool = True,
        seed: int = 0,
    ) -> None:
        self._arms = arms
        boosting = boosting and learners.can_boost(len(x))
        offered = learners.regressors(
            arms, 0 if arm_features is None else arm_features.shape[2], boosting, seed
        )
        if model is not None:
            offered = [model if isinstance(model, Learner) else _by_arm(model, arms)]
        self._fit = cross_fit(
            offered, self._inputs(x, given, arm_features), y, folds, weights=weights
        )
        self.learner = self._fit.learner

    def predict(self, x: Array, folds: Rows, arm_features: Array | None = None) -> Array:
        """`[n, arms]`."""
        if not len(x):
            return np.zeros((0, self._arms))
        inputs = (self._inputs(x, np.full(len(x), arm), arm_features) for arm in range(self._arms))
        return np.stack([self._fit.predict(rows, folds) for rows in inputs], axis=1)

    def predict_given(self, x: Array, given: Rows, folds: Rows) -> Array:
        """`[n]` the mean under one treatment for each row, by a model without `arm_features`."""
        return self._fit.predict(self._inputs(x, given, None), folds)

    def _inputs(self, x: Array, given: Rows, arm_features: Array | None) -> Array:
        own = [] if arm_features is None else [arm_features[np.arange(len(x)), given]]
        return np.column_stack([np.eye(self._arms)[given], *own, x])


def _by_arm(model: Any, arms: int) -> Learner:
    def fit(x: Array, y: Array, weights: Array) -> Predict:
        # Not every regressor takes weights, so each row is repeated as often as its weight says.
        repeats = np.diff((weights / weights.min()).cumsum().round(), prepend=0).astype(int)
        x, y = x.repeat(repeats, axis=0), y.repeat(repeats)
        models = ArmModels(model, x[:, arms:], x[:, :arms].argmax(axis=1), y, arms)
        return lambda new: models.predict_given(new[:, arms:], new[:, :arms].argmax(axis=1))

    return Learner("yours", fit)


def _normalised(weights: Array) -> Array:
    return weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
