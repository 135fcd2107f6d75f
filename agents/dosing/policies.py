"""The dosing policies that agents return."""

from typing import Any

import torch
from torch import Tensor

from stagewise.agents.dosing.clone import Clone
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.agents.policies.layers import forward, lstm_step
from stagewise.core.doses import Doses
from stagewise.core.errors import StagewiseError
from stagewise.core.observation import Observation, flatten
from stagewise.core.outside_models.trees import predict_trees

_SWEEPS = 12  # of coordinate ascent over several doses


class DosePolicy(FittedPolicy):
    """A learned regime whose outputs are doses on the scale from -1 to 1."""

    _format = 3
    doses: Doses

    def __init__(self, config: dict[str, Any], *rest: Any) -> None:
        super().__init__(config, *rest)
        self.doses, self.arms = Doses(**config["doses"]), 0

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        outputs, memory = self._outputs(observation, memory)
        return self.doses.from_unit(outputs.float().clamp(-1, 1)), memory

    def scores(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        raise StagewiseError("A dosing policy has no score for each treatment. Use act.")

    def _pooled(self, features: Tensor, stage: int) -> Tensor:
        """What a model of all stages sees: the history, padded to one width, and the stage."""
        features = torch.nn.functional.pad(features, (0, self._config["width"] - features.shape[1]))
        return with_clock(features, stage, self.horizon)


def with_clock(features: Tensor, stage: Any, horizon: int) -> Tensor:
    """`[..., width]` features, then the stage on the scale from -1 to 1."""
    return torch.cat(
        [features, torch.ones_like(features[..., :1]) * (2 * stage / horizon - 1)], dim=-1
    )


class DoseNetworkPolicy(DosePolicy):
    """A ReLU network on the history, or on the flat observation. It may end in a tanh.

    If it has a clone, its outputs from -1 to 1 span the band of doses around that.
    """

    _kind = "dose-network"

    def _outputs(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        if kind := self._config.get("observation"):
            features = flatten(observation, kind, memory)
            memory = features if kind == "history" else None
        elif self._config["history"] == "lstm":
            memory = lstm_step(self._tensors, self._features(observation, None)[0], memory)
            features = memory[0]
        else:
            features, memory = self._features(observation, memory)
        if "width" in self._config:
            features = self._pooled(features, observation.stage)
        outputs = forward(self._tensors, features, observation.stage)
        outputs = outputs.tanh() if self._config.get("tanh") else outputs
        if "residual_spread" not in self._tensors:
            return outputs, memory
        middle, reach = Clone(self._tensors, self.covariates, self.horizon).band(features.float())
        return middle + reach * outputs, memory

    def _version(self) -> int:
        return 5 if "residual_spread" in self._tensors else super()._version()


class QuadraticPolicy(DosePolicy):
    """The dose that maximises a . b(h) + a' C a, with a linear b and a constant C at each stage."""

    _kind = "quadratic"

    def _outputs(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        features, memory = self._features(observation, memory)
        slopes = forward(self._tensors, features, observation.stage)
        return peak(slopes, self._tensors["curvature"][observation.stage].to(slopes.dtype)), memory


def peak(slopes: Tensor, curvature: Tensor) -> Tensor:
    """`[n, d]` the maximum of a . slopes + a' curvature a from -1 to 1, one dose at a time."""
    doses = torch.zeros_like(slopes)
    for _ in range(_SWEEPS if len(curvature) > 1 else 1):
        for j, row in enumerate(curvature):
            slope = slopes[:, j] + 2 * (doses @ row - doses[:, j] * row[j])
            # Where it is not concave, the maximum is at a bound.
            doses[:, j] = (slope / (-2 * row[j]).clamp(min=1e-12)).clamp(-1, 1)
    return doses


class DoseTreesPolicy(DosePolicy):
    """Trees on the history and the stage, for each dose."""

    _kind, _splits = "dose-trees", True

    def _outputs(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        features, memory = self._features(observation, memory)
        inputs = self._pooled(features, observation.stage)
        doses = [predict_trees(self._tensors, f"{j}.", inputs) for j in range(self.doses.count)]
        return torch.stack(doses, dim=1), memory
