"""Our network and masks in the form that d3rlpy takes. Importing this imports d3rlpy."""

import dataclasses
from typing import Any, NamedTuple

import torch
from d3rlpy.models.encoders import EncoderFactory
from d3rlpy.models.q_functions import MeanQFunctionFactory
from d3rlpy.models.torch import DiscreteMeanQFunction, DiscreteMeanQFunctionForwarder
from torch import Tensor

from stagewise.agents.deep.network import StageNetwork, barred

_NEVER = -30.0  # the logit of a forbidden treatment


@dataclasses.dataclass
class StageEncoderFactory(EncoderFactory):
    """How d3rlpy is told to build a `StageNetwork`."""

    sizes: tuple[int, int, int, int, bool, float]

    def create(self, observation_shape: Any) -> StageNetwork:
        return StageNetwork(*self.sizes)

    @staticmethod
    def get_type() -> str:
        return "stagewise"


class _MaskedQFunction(DiscreteMeanQFunction):
    def forward(self, x: Tensor) -> Any:
        output = super().forward(x)
        return output._replace(q_value=barred(output.q_value, x))


@dataclasses.dataclass
class MaskedQFunctionFactory(MeanQFunctionFactory):
    """d3rlpy knows no masks, so the Q-function itself keeps forbidden treatments out of targets."""

    def create_discrete(self, encoder: Any, hidden_size: int, action_size: int) -> tuple[Any, Any]:
        function = _MaskedQFunction(encoder, hidden_size, action_size)
        return function, DiscreteMeanQFunctionForwarder(function, action_size)


class _Logits(NamedTuple):
    logits: Tensor


def mask_imitator(imitator: Any) -> None:
    """Make d3rlpy's clone choose among the allowed treatments, as it does in rollouts."""
    layers = torch.nn.Sequential(*imitator.children())

    def forward(x: Tensor) -> _Logits:
        logits = layers(x)
        return _Logits(logits.where(x[:, -logits.shape[1] :] > 0, _NEVER))

    imitator.forward = forward
