"""Estimating the behaviour policy when its propensities were not logged."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

FLOOR = 0.01  # no estimate is below this, so no single decision weighs more than 100
_STRENGTHS = (0.003, 0.03, 0.3, 3.0)  # scikit-learn's C, tried from the strongest penalty


def estimate_propensities(
    inputs: Tensor, actions: Tensor, arms: int, new_inputs: Tensor, model: Any = None
) -> Tensor:
    """`[m, arms]` treatment probabilities at `new_inputs`, from one stage's logged decisions.

    The default model is ridge logistic regression, its penalty chosen by AIC. `model` may be any
    scikit-learn classifier.
    """
    from sklearn.base import clone

    chances = np.zeros((len(new_inputs), arms))
    x, given = inputs.double().numpy(), actions.numpy()
    if len(seen := np.unique(given)) < 2:
        chances[:, seen] = 1
    elif len(new_inputs):
        fitted = _logistic(x, given) if model is None else clone(model).fit(x, given)
        chances[:, fitted.classes_] = fitted.predict_proba(new_inputs.double().numpy())
    chances = chances.clip(min=FLOOR)
    return torch.from_numpy(chances / chances.sum(axis=1, keepdims=True))


def _logistic(x: NDArray[Any], given: NDArray[Any]) -> Any:
    from sklearn.linear_model import LogisticRegression

    spectrum = np.linalg.svd(x - x.mean(axis=0), compute_uv=False) ** 2

    def aic(model: Any) -> float:
        chances = model.predict_proba(x)
        logged = chances[np.arange(len(x)), np.searchsorted(model.classes_, given)]
        curvature = spectrum * np.mean(chances * (1 - chances))
        freedom = (len(model.classes_) - 1) * np.sum(curvature / (curvature + 1 / model.C))
        return freedom - np.log(logged).sum()

    return min((LogisticRegression(C=c, max_iter=500).fit(x, given) for c in _STRENGTHS), key=aic)
