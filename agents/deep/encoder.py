"""A d3rlpy encoder with weights of its own for each stage. Importing this imports d3rlpy."""

import dataclasses
import math
from typing import Any

import torch
from d3rlpy.models.encoders import EncoderFactory
from d3rlpy.models.torch import Encoder
from torch import Tensor

from stagewise.agents.policies.layers import from_linear, name_layers
from stagewise.core.observation import one_hot


class StageEncoder(Encoder):
    """relu((W + W_t) h + b_t), the stage t being the observation's last entry.

    A one-hot stage would leave the network to find out by itself that each stage has its own rule.
    """

    def __init__(self, stages: int, width: int, hidden: int) -> None:
        super().__init__()
        self.common = torch.nn.Parameter(0.3 * torch.randn(width, hidden) / math.sqrt(width))
        self.own = torch.nn.Parameter(torch.zeros(stages, width, hidden))
        self.bias = torch.nn.Parameter(torch.zeros(stages, hidden))

    def forward(self, x: Tensor) -> Tensor:
        stage = one_hot(x[:, -1].long(), len(self.own))
        blocks = (stage[:, :, None] * x[:, None, :-1]).flatten(1)
        return (blocks @ (self.common + self.own).flatten(0, 1) + stage @ self.bias).relu()


@dataclasses.dataclass
class StageEncoderFactory(EncoderFactory):
    """How d3rlpy is told to build a `StageEncoder`."""

    stages: int
    hidden: int

    def create(self, observation_shape: Any) -> StageEncoder:
        return StageEncoder(self.stages, observation_shape[0] - 1, self.hidden)

    @staticmethod
    def get_type() -> str:
        return "stagewise"


def export(network: torch.nn.Module, prefix: str) -> dict[str, Tensor]:
    """The tensors of a d3rlpy network: a `StageEncoder` under a linear head."""
    encoder = next(module for module in network.modules() if isinstance(module, StageEncoder))
    return name_layers(
        [(encoder.common + encoder.own, encoder.bias), *from_linear(network)], prefix
    )
