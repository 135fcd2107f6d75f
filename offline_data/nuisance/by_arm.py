"""Outcome models for one stage: a scikit-learn regressor for each treatment."""

import copy
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from stagewise.core.seeding import assign_folds, derive_seed
from stagewise.core.tensor_trees import export_trees
from stagewise.core.utilities.arrays import Array

_DOUBT = 5  # patients' worth of belief that a rare treatment is like the average


class ArmModels:
    """Q(h, a) at one stage. With linear models, it is one regression on (1, h) and a (1, h)."""

    def __init__(
        self, regressor: Any, x: Array, actions: NDArray[Any], y: Array, arms: int
    ) -> None:
        from sklearn.base import clone

        self._regressor, self._x, self._actions, self._y = regressor, x, actions, y
        self.models = []
        pooled = None
        for arm in range(arms):
            rows = actions == arm
            if rows.sum() > (x.shape[1] if _is_least_squares(regressor) else 0):
                self.models.append(clone(regressor).fit(x[rows], y[rows]))
                continue
            # Too few to fit: everyone's model, moved by what this arm's patients show.
            pooled = pooled or _ridge(regressor).fit(x, y)
            model = copy.deepcopy(pooled)
            if rows.any():
                model.intercept_ += (y - pooled.predict(x))[rows].sum() / (rows.sum() + _DOUBT)
            self.models.append(model)

    def predict(self, x: Array) -> Array:
        """`[n, arms]`."""
        return np.stack([model.predict(x) for model in self.models], axis=1)

    def predict_given(self, x: Array, actions: NDArray[Any]) -> Array:
        """`[n]` the value of one treatment for each row."""
        values = np.zeros(len(x))
        for arm in np.unique(actions):
            values[actions == arm] = self.models[arm].predict(x[actions == arm])
        return values

    def held_out(self, seed: int, linear_too: bool = False) -> Array:
        """Predictions for the training patients, none from a flexible fit to that patient."""
        from sklearn.model_selection import PredefinedSplit, cross_val_predict

        values = self.predict(self._x)
        if not linear_too and self.linear_form() is not None:
            return values
        for arm, model in enumerate(self.models):
            rows = self._actions == arm
            if rows.sum() < 10:
                if linear_too:  # too few to cross-validate, so it predicts nothing of its own
                    values[rows, arm] = self._y.mean()
                continue
            if _is_forest(model) and model.bootstrap:
                unseen = np.ones((len(model.estimators_), rows.sum()))
                np.put_along_axis(unseen, np.array(model.estimators_samples_), 0, axis=1)
                votes = np.stack([tree.predict(self._x[rows]) for tree in model.estimators_])
                values[rows, arm] = np.average(votes, axis=0, weights=unseen + 1e-9)
            else:
                folds = PredefinedSplit(assign_folds(int(rows.sum()), 5, seed).numpy())
                values[rows, arm] = cross_val_predict(model, self._x[rows], self._y[rows], cv=folds)
        return values

    def linear_form(self) -> Tensor | None:
        """`[1 + d, arms]` intercepts and slopes, if the models are linear in their inputs."""
        if not all(hasattr(model, "coef_") for model in self.models):
            return None
        form = np.stack([np.append(model.intercept_, model.coef_) for model in self.models], axis=1)
        slack = 1e-6 * max(1, np.abs(form).max())
        linear = np.allclose(form[0] + self._x @ form[1:], self.predict(self._x), atol=slack)
        return torch.from_numpy(form) if linear else None

    def tree_form(self, seed: int) -> tuple[list[dict[str, Tensor]], bool]:
        """Trees that score each arm, and whether they are the models themselves.

        Any other model could be stored only by pickling it, so trees are fitted to imitate its
        value of arm 0 and the other arms' advantages over that, on the training histories and
        jittered copies of them.
        """
        from sklearn.ensemble import ExtraTreesRegressor

        exact = [export_trees(model, self._x) for model in self.models]
        if all(exact):
            return exact, True
        seed = derive_seed(seed, "imitation")
        copies = np.tile(self._x, (max(1, 8000 // len(self._x)), 1))
        copies += 0.3 * np.random.default_rng(seed).normal(size=copies.shape)
        x = np.concatenate([self._x, copies])
        values = self.predict(x)
        imitation = ExtraTreesRegressor(30, min_samples_leaf=3, random_state=seed)
        values[:, 1:] -= values[:, :1]
        return [export_trees(imitation.fit(x, column), x) for column in values.T], False


def _is_least_squares(model: Any) -> bool:
    from sklearn.linear_model import LinearRegression

    return type(model) is LinearRegression


def _ridge(regressor: Any) -> Any:
    """`regressor`, or in place of least squares, a ridge that any number of patients can fit."""
    from sklearn.base import clone
    from sklearn.linear_model import Ridge

    return Ridge(10.0) if _is_least_squares(regressor) else clone(regressor)


def _is_forest(model: Any) -> bool:
    from sklearn.ensemble import ExtraTreesRegressor, RandomForestRegressor

    return type(model) in (RandomForestRegressor, ExtraTreesRegressor)
