"""Linear rules that are fitted one stage at a time."""

import functools
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from stagewise.agents.policies.critic import Critic, numbered
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.agents.policies.kinds import NetworkPolicy
from stagewise.agents.policies.layers import name_layers
from stagewise.agents.training import Training


def with_intercept(features: Tensor) -> NDArray[np.float64]:
    """`[n, 1 + d]`, the first column all ones."""
    return np.column_stack([np.ones(len(features)), features.numpy()])


def linear_tensors(training: Training, rules: dict[int, Any]) -> dict[str, Tensor]:
    """A layer from each stage's `[1 + d, outputs]` intercepts and slopes; the rest are 0.

    With two arms, a score for each becomes their difference, and one output is that already.
    """
    tables = {t: torch.as_tensor(rule).reshape(len(rule), -1) for t, rule in rules.items()}
    if training.arms == 2:
        tables = {t: rule.diff(dim=1) if rule.shape[1] == 2 else rule for t, rule in tables.items()}
    return _as_layer(training, tables)


def linear_critic(training: Training, values: dict[int, Any]) -> Critic | None:
    """From each stage's `[1 + d, arms]` intercepts and slopes of Q."""
    tables = {stage: torch.as_tensor(table) for stage, table in values.items()}
    return training.critic(numbered(functools.partial(_as_layer, training), [tables]), tables)


def _as_layer(training: Training, tables: dict[int, Tensor], prefix: str = "") -> dict[str, Tensor]:
    outputs = max((rule.shape[1] for rule in tables.values()), default=training.arms)
    table = torch.zeros(training.data.horizon, 1 + training.features.width, outputs).double()
    for stage, rule in tables.items():
        table[stage, : len(rule)] = rule
    return name_layers([(table[:, 1:], table[:, 0])], prefix)


def linear_policy(
    training: Training, rules: dict[int, Any], critic: Critic | None = None
) -> FittedPolicy:
    """The policy of `linear_tensors`."""
    return training.policy(NetworkPolicy, linear_tensors(training, rules), critic)


def best_available(scores: NDArray[np.float64], available: NDArray[np.bool_]) -> NDArray[Any]:
    """`[n]` the available treatment with the highest score."""
    return np.where(available, scores, -np.inf).argmax(axis=1)


def softmax_rule(
    x: NDArray[np.float64], gains: NDArray[np.float64], available: NDArray[np.bool_], ridge: float
) -> NDArray[np.float64]:
    """`[d, arms]` of a multinomial logistic regression in which each arm counts by its gain."""
    from scipy.optimize import minimize
    from scipy.special import log_softmax

    weights = gains / gains.sum(axis=1).mean()
    barred, shape = np.where(available, 0, -1e4), (x.shape[1], gains.shape[1])

    def loss(flat: NDArray[np.float64]) -> tuple[float, NDArray[np.float64]]:
        logs = log_softmax(x @ flat.reshape(shape) + barred, axis=1)
        slope = x.T @ (np.exp(logs) * weights.sum(axis=1, keepdims=True) - weights)
        return ridge * flat @ flat - np.sum(weights * logs), 2 * ridge * flat + slope.ravel()

    return minimize(loss, np.zeros(shape).ravel(), jac=True, method="L-BFGS-B").x.reshape(shape)


def as_classification(
    x: NDArray[np.float64], gains: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]]:
    """(inputs, labels, weights) for a classifier without its own intercept.

    `gains` is what treatment 1 is worth over 0. Negating an input and its label changes no linear
    loss, so every patient appears both ways at half weight, and both classes are always present.
    """
    weights = np.abs(gains) / (2 * np.abs(gains).mean())
    labels = np.where(gains > 0, 1.0, -1.0)
    return np.concatenate([x, -x]), np.concatenate([labels, -labels]), np.tile(weights, 2)


def has_signal(gains: NDArray[np.float64]) -> bool:
    """Whether any patient prefers either treatment by more than rounding error."""
    return bool(np.abs(gains).max(initial=0) > 1e-9)
