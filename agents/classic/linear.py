"""Linear rules that are fitted one stage at a time."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from stagewise.agents.base import Training
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.agents.policies.kinds import NetworkPolicy
from stagewise.agents.policies.layers import name_layers


def with_intercept(features: Tensor) -> NDArray[np.float64]:
    """`[n, 1 + d]`, the first column all ones."""
    return np.column_stack([np.ones(len(features)), features.numpy()])


def linear_policy(training: Training, rules: dict[int, Any], outputs: int = 1) -> FittedPolicy:
    """A policy from each stage's `[1 + d, outputs]` intercepts and slopes; the rest are 0."""
    table = torch.zeros(training.data.horizon, 1 + training.features.width, outputs).double()
    for stage, rule in rules.items():
        table[stage, : len(rule)] = torch.as_tensor(rule).reshape(-1, outputs)
    return training.policy(NetworkPolicy, name_layers([(table[:, 1:], table[:, 0])]))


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
