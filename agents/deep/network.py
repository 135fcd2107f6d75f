"""The network that the offline deep agents share, and the transitions that they train on."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stagewise.agents.base import Agent
from stagewise.agents.policies.layers import from_linear, name_layers
from stagewise.agents.training import Training
from stagewise.core.options import Count, NonNegative, Positive
from stagewise.offline_data import Dataset
from stagewise.offline_data.features import Scaling

_BARRED = 1e3  # taken from a forbidden treatment's value, which is in units of the outcome's sd
_STEPS, _HIDDEN = 400, 32  # for a log of `_SMALL` decisions; a larger one gets more of both
_SMALL = 8000
_STATIONARY_DECAY = 0.3  # one set of weights sees all stages' decisions, so it needs less


class Plan(NamedTuple):
    """The settings that depend on the log."""

    steps: int
    hidden: int
    weight_decay: float
    stationary: bool


@dataclass(frozen=True, kw_only=True)
class DeepAgent(Agent):
    """An undiscounted network on standardised histories, trained on batches of decisions."""

    steps: Count | None = None  # gradient steps; by default they grow with the log, from 400
    batch_size: Count = 512
    learning_rate: Positive = 3e-3  # falls to zero along a cosine
    hidden: Count | None = None  # by default it grows with the log, from 32
    weight_decay: NonNegative = 0.15  # times sqrt(features / decisions), the size of gradient noise

    def _scaling(self, data: Dataset) -> Scaling:
        """With doses one network serves all stages, so they share their units."""
        return Scaling.fit(data, pooled=data.doses is not None)

    def _plan(self, training: Training, long_memory: bool) -> Plan:
        decisions = int(training.mask.sum())
        growth = min(max(decisions / _SMALL, 1), 16) ** 0.5
        # Where the state ends episodes and explains the outcome, the stage is only a clock.
        lengths = training.data.lengths
        stationary = (
            not long_memory and training.info["feedback"] == "total" and len(lengths.unique()) > 2
        )
        return Plan(
            self.steps or round(_STEPS * growth),
            self.hidden or round(_HIDDEN * (min(growth, 2) if training.data.doses else growth)),
            self.weight_decay
            * (training.features.width / decisions) ** 0.5
            * (_STATIONARY_DECAY if stationary else 1),
            stationary,
        )


class StageLayer(torch.nn.Module):
    """relu((W + W_t) h + b + b_t), for observations `[h, stage t, available treatments]`.

    A one-hot stage would leave the network to find out by itself that each stage has its own rule.
    """

    def __init__(self, stages: int, width: int, hidden: int, stationary: bool) -> None:
        super().__init__()
        self.common = torch.nn.Parameter(0.3 * torch.randn(width, hidden) / math.sqrt(width))
        self.own = torch.nn.Parameter(torch.zeros(stages, width, hidden))
        self.level = torch.nn.Parameter(torch.zeros(hidden))
        self.bias = torch.nn.Parameter(torch.zeros(stages, hidden))
        self.stationary = stationary

    def forward(self, x: Tensor) -> Tensor:
        width = len(self.common)
        history, stage = x[:, :width], x[:, width].long()
        shared = torch.addmm(self.level, history, self.common) + self.bias[stage]
        if self.stationary:
            return shared.relu()
        chosen = torch.nn.functional.one_hot(stage, len(self.own)).to(x.dtype)
        blocks = (chosen[:, :, None] * history[:, None]).flatten(1)
        return torch.addmm(shared, blocks, self.own.flatten(0, 1)).relu()


def barred(scores: Tensor, observations: Tensor) -> Tensor:
    """`[n, arms]` scores, far lower for the treatments that the observations forbid."""
    return scores + _BARRED * (observations[:, -scores.shape[1] :] - 1)


def export(network: torch.nn.Module, prefix: str = "") -> dict[str, Tensor]:
    """The tensors of a `StageLayer` under linear layers with ReLUs between them."""
    first = next(module for module in network.modules() if isinstance(module, StageLayer))
    layer = (first.common + first.own, first.level + first.bias)
    return name_layers([layer, *from_linear(network)], prefix)


def transitions(training: Training, span: int) -> dict[str, Any]:
    """Each decision, the rewards of `span` stages from it, and the observation after them."""
    features, horizon = training.features.stacked(), training.data.horizon
    stages = torch.arange(horizon)
    parts = [features, stages[:, None, None].expand_as(features[..., :1])]
    observations = torch.cat([*parts, training.available | ~training.mask[..., None]], dim=2)
    after = (stages + span).clamp(max=horizon - 1)
    ended = stages[:, None] + span >= training.data.lengths
    # How much of the value after the span counts: 1, or 0 after an ending, or its censoring weight.
    carry = torch.stack([training.carry[t : t + span].prod(dim=0) for t in range(horizon)]) * ~ended
    returns = training.centred(training.returns)
    if training.info["feedback"] == "stage":  # in units of one stage's rewards, not the total's
        returns = returns * horizon**0.5
    columns: dict[str, Tensor] = {
        "actions": training.actions,
        "next_actions": training.actions[after],
        "rewards": returns - returns[after] * carry,
        "terminals": 1 - carry,
        "intervals": torch.ones_like(ended),
    }
    tensors = {name: column[:, :, None] for name, column in columns.items()}
    tensors |= {"observations": observations, "next_observations": observations[after]}
    return {name: tensor[training.mask].float().numpy() for name, tensor in tensors.items()}
