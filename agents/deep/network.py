"""The network that the offline deep agents share, and what it is shown."""

import math
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from stagewise.agents.deep.settings import DeepAgent, Plan, between
from stagewise.agents.latent.recurrent import fit_recurrent
from stagewise.agents.latent.sequences import Schedule, Sequences
from stagewise.agents.policies.fitted import SUMMARISED
from stagewise.agents.policies.layers import Tensors, from_linear, lstm, name_layers
from stagewise.agents.training import Training
from stagewise.core.devices import resolve_device

_BARRED = 1e3  # taken from a forbidden treatment's value, which is in units of the outcome's sd
_LSTM_RATE, _MOST_LSTM = 0.02, 64
_KNOTS = 5
_PATIENTS = 8192  # that the LSTM summarises at once


class Histories(NamedTuple):
    """What a network sees of each decision, and what a policy needs to form the same."""

    inputs: Tensor  # [T, n, width]
    tensors: Tensors
    config: dict[str, Any]

    @classmethod
    def of(cls, training: Training, agent: DeepAgent, plan: Plan, kept: Tensors) -> Self:
        """The features and, if the plan has one, the state of an LSTM that predicts the log.

        It is trained unless an earlier fit's is to be `kept`.
        """
        features = training.features.stacked()
        if plan.history != "lstm":
            return cls(features, {}, {"history": plan.history})
        clock = torch.arange(len(features))[:, None, None] / len(features)
        inputs = torch.cat([features, clock.expand_as(features[..., :1])], dim=2)
        tensors = kept or _trained_lstm(training, agent, plan, inputs)
        states = torch.cat([lstm(tensors, part) for part in inputs.split(_PATIENTS, dim=1)], dim=1)
        return cls(torch.cat([features, states], dim=2), tensors, {"history": SUMMARISED})


def _trained_lstm(training: Training, agent: DeepAgent, plan: Plan, inputs: Tensor) -> Tensors:
    sequences = Sequences.of(training, inputs, inputs[..., : training.data.covariates.shape[2]])
    root = float(training.mask.sum()) ** 0.5
    schedule = Schedule(round(root), _LSTM_RATE, agent.seed, resolve_device(agent.device))
    size = min(plan.hidden, _MOST_LSTM)
    model, steps = fit_recurrent(sequences, training.arms, size, schedule)
    training.info["lstm"] = {"hidden": size, "gradient steps": steps}
    return {name: value for name, value in model.items() if name.startswith("lstm.")}


class StageNetwork(torch.nn.Module):
    """relu((W + W_t) h + b + b_t), for observations `[h, stage t, available treatments]`.

    Any further layers are shared. A one-hot stage would leave the network to find out by itself
    that each stage has its own rule. As the episodes' `length` goes from 0 to 1, W_t fades, and the
    biases come to follow a few lines, since each stage's own would be noise.
    """

    def __init__(
        self, stages: int, width: int, hidden: int, layers: int, pooled: bool, length: float
    ) -> None:
        super().__init__()
        self.common = torch.nn.Parameter(0.3 * torch.randn(width, hidden) / math.sqrt(width))
        self.own = None if pooled else torch.nn.Parameter(torch.zeros(stages, width, hidden))
        self.level = torch.nn.Parameter(torch.zeros(hidden))
        self.bias = torch.nn.Parameter(torch.zeros(round(between(stages, _KNOTS, length)), hidden))
        self.stages, self.own_share = stages, 1 - length
        self.further = torch.nn.Sequential()
        for _ in range(layers - 1):
            layer = torch.nn.Linear(hidden, hidden)
            if length:  # long episodes add it, so in shorter ones it starts nearer to no layer
                layer.weight.detach().lerp_(torch.eye(hidden), 1 - length)
                layer.bias.detach().mul_(length)
            self.further.extend([layer, torch.nn.ReLU()])

    def biases(self) -> Tensor:
        """`[T, hidden]`."""
        if len(self.bias) == self.stages:
            return self.bias
        knots = self.bias.T[None].cpu()  # a GPU has no gradient of this that repeats
        lines = interpolate(knots, self.stages, mode="linear", align_corners=True)
        return lines[0].T.to(self.bias.device)

    def forward(self, x: Tensor) -> Tensor:
        width = len(self.common)
        history, stage = x[:, :width], x[:, width].long()
        first = torch.addmm(self.level, history, self.common) + self.biases()[stage]
        if self.own is not None:
            chosen = torch.nn.functional.one_hot(stage, len(self.own)).to(x.dtype)
            blocks = (chosen[:, :, None] * history[:, None]).flatten(1)
            first = torch.addmm(first, blocks, self.own.flatten(0, 1), alpha=self.own_share)
        return self.further(first.relu())


def barred(scores: Tensor, observations: Tensor) -> Tensor:
    """`[n, arms]` scores, far lower for the treatments that the observations forbid."""
    return scores + _BARRED * (observations[:, -scores.shape[1] :] - 1)


def export(network: torch.nn.Module, prefix: str = "") -> dict[str, Tensor]:
    """The tensors of a `StageNetwork` under linear layers with ReLUs between them."""
    first = next(module for module in network.modules() if isinstance(module, StageNetwork))
    own = torch.zeros(first.stages, 1, 1).to(first.bias) if first.own is None else first.own
    layer = (first.common + first.own_share * own, first.level + first.biases())
    return name_layers([layer, *from_linear(network)], prefix)
