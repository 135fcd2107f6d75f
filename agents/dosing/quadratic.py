"""Backward regression that is quadratic in the dose, for Q-learning and dWOLS."""

import numpy as np
import torch
from torch import Tensor

from stagewise.agents.dosing.policies import QuadraticPolicy, peak
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.policies.critic import PREFIX
from stagewise.agents.policies.layers import name_layers
from stagewise.core.utilities.arrays import Array

_LEAST_RIDGE = 1e-3  # against a sum over patients; it matters only at a stage that few reached


def backward_quadratic(
    training: DoseTraining, ridge: float, regret: bool, weights: Tensor | None = None
) -> QuadraticPolicy:
    """Q_t(h, a) = h . b + a . (P h) + a' C a by weighted least squares, from the last stage back.

    With `regret`, a stage passes back its outcome plus the estimated regret; otherwise max_a Q.
    """
    horizon, count = training.data.horizon, training.count
    slopes = torch.zeros(horizon, 1 + training.features.width, count, dtype=torch.float64)
    curvatures = torch.zeros(horizon, count, count, dtype=torch.float64)
    untreated = torch.zeros_like(slopes[..., :1])  # the part of Q that no dose enters
    response, (first, second) = np.zeros(len(training.data)), np.triu_indices(count)
    for stage in training.stages_backward():
        response = training.backup(stage, response)
        rows, history, given = training.dosed(stage)
        x = np.column_stack([np.ones(len(history)), history])
        design = _terms(x, given)
        own = np.ones(len(x)) if weights is None else weights[stage].numpy()[rows]
        weighted = design.T * (own / own.mean())
        penalty = np.diag([0.0, *[max(ridge, _LEAST_RIDGE)] * (design.shape[1] - 1)])
        fit = np.linalg.solve(weighted @ design + penalty, weighted @ response[rows])
        linear, bends = np.split(fit[x.shape[1] :], [x.shape[1] * count])
        slopes[stage, : x.shape[1]] = torch.from_numpy(linear.reshape(-1, count))
        untreated[stage, : x.shape[1], 0] = torch.from_numpy(fit[: x.shape[1]])
        curvatures[stage, first, second] = torch.from_numpy(bends / 2)
        curvatures[stage] += curvatures[stage].T.clone()
        best = peak(torch.from_numpy(x @ linear.reshape(-1, count)), curvatures[stage]).numpy()
        kept = response[rows] - design @ fit if regret and stage else 0
        response[rows] = _terms(x, best) @ fit + kept
    if not training.bounds:  # otherwise the policy may stop short of the best doses
        value = float(response.mean()) / (training.outcome_scale or 1)
        training.info["estimated_value"] = training.outcome_mean + value
    tensors = name_layers([(slopes[:, 1:], slopes[:, 0])]) | {"curvature": curvatures}
    values = name_layers([(untreated[:, 1:], untreated[:, 0])], PREFIX)
    critic = training.critic(values, stages=training.stages_backward())
    return training.policy(QuadraticPolicy, tensors, critic)


def _terms(x: Array, doses: Array) -> Array:
    first, second = np.triu_indices(doses.shape[1])
    products = (x[:, :, None] * doses[:, None]).reshape(len(x), -1)
    return np.column_stack([x, products, doses[:, first] * doses[:, second]])
