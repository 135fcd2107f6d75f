"""The dosing policies that agents return."""

from typing import Any

import torch
from torch import Tensor

from stagewise.agents.dosing.clone import REACH, Clone
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.agents.policies.layers import forward, lstm_step
from stagewise.core.doses import Doses
from stagewise.core.errors import StagewiseError
from stagewise.core.observation import Observation, flatten
from stagewise.core.tensor_trees import predict_trees

_SWEEPS = 12  # of coordinate ascent over several doses


class DosePolicy(FittedPolicy):
    """A learned regime whose outputs are doses on the scale from -1 to 1."""

    doses: Doses

    def __init__(self, config: dict[str, Any], *rest: Any) -> None:
        super().__init__(config, *rest)
        self.doses, self.arms = Doses(**config["doses"]), 0

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        outputs, memory = self._outputs(observation, memory)
        return self.doses.from_unit(outputs.float().clamp(-1, 1)), memory

    def scores(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        raise StagewiseError("A dosing policy has no score for each treatment. Use act.")

    def _moved(self, outputs: Tensor, features: Tensor, stage: int) -> Tensor:
        """The doses for some outputs, which are moves within its band if the policy has a clone."""
        if "residual_spread" not in self._tensors:
            return outputs
        clone = Clone(self._tensors, self.covariates, self.horizon)
        seen = torch.nn.functional.pad(features.float(), (0, clone.width - features.shape[1]))
        band = clone.band(with_clock(seen, stage, self.horizon))
        return band.doses(outputs.float().clamp(-1, 1), self._config.get("reach", REACH))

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
    """A ReLU network on the history, or on the flat observation. It may end in a tanh."""

    _kind = "dose-network"

    def _outputs(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        stage = observation.stage
        if kind := self._config.get("observation"):
            inputs = features = flatten(observation, kind, memory)
            memory = features if kind == "history" else None
        elif self._config["history"] == "lstm":
            features = self._features(observation, None)[0]
            memory = lstm_step(self._tensors, features, memory)
            inputs = memory[0]
        else:
            features, memory = self._features(observation, memory)
            inputs = self._pooled(features, stage) if "width" in self._config else features
        outputs = forward(self._tensors, inputs, stage)
        outputs = outputs.tanh() if self._config.get("tanh") else outputs
        return self._moved(outputs, features, stage), memory


class QuadraticPolicy(DosePolicy):
    """The dose that maximises a . b(h) + a' C a, with a linear b and a constant C at each stage."""

    _kind = "quadratic"

    def _outputs(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        features, memory = self._features(observation, memory)
        slopes = forward(self._tensors, features, observation.stage)
        best = peak(slopes, self._tensors["curvature"][observation.stage].to(slopes.dtype))
        return self._moved(best, features, observation.stage), memory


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
        return self._moved(torch.stack(doses, dim=1), features, observation.stage), memory
