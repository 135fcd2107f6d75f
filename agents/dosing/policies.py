"""The dosing policies that agents return."""

from typing import Any

import torch
from torch import Tensor

from stagewise.agents.dosing.clone import REACH, Band, Clone
from stagewise.agents.policies import critic
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.agents.policies.layers import forward, lstm_step, with_clock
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
        if (band := self._band(features, stage)) is None:
            return outputs
        return band.doses(outputs.float().clamp(-1, 1), self._config.get("reach", REACH))

    def _band(self, features: Tensor, stage: int) -> Band | None:
        if "residual_spread" not in self._tensors:
            return None
        clone = Clone(self._tensors, self.covariates, self.horizon)
        seen = torch.nn.functional.pad(features.float(), (0, clone.width - features.shape[1]))
        return clone.band(with_clock(seen, stage, self.horizon))

    def _values(self, seen: Observation, memory: Any, doses: Any) -> tuple[Tensor, Any]:
        doses = self.act(seen, memory)[0] if doses is None else doses
        given = self.doses.to_unit(self.doses.clip(self.doses.shaped(doses, len(seen), "doses")))
        features, memory = self._features(seen, memory)
        band = self._band(features, seen.stage)
        actions = given if band is None else band.moves(given)
        return self._value_of(actions.to(features.dtype), features, seen.stage), memory

    def _value_of(self, actions: Tensor, features: Tensor, stage: int) -> Tensor:
        """`[n, 1]` the critic's output for `[n, d]` actions, on the scale that it learned."""
        raise NotImplementedError


class DoseNetworkPolicy(DosePolicy):
    """A ReLU network on the history, or on the flat observation. It may end in a tanh."""

    _kind, _trained = "dose-network", ("layer", "lstm.")

    def _features(self, seen: Observation, memory: Any) -> tuple[Tensor, Any]:
        if not (kind := self._config.get("observation")):
            return super()._features(seen, memory)
        flat = flatten(seen, kind, memory)
        return flat, flat if kind == "history" else None

    def _value_of(self, actions: Tensor, features: Tensor, stage: int) -> Tensor:
        states = self._pooled(features, stage) if "width" in self._config else features
        values = critic.least(self._tensors, torch.cat([states, actions], dim=1).float(), stage)
        assert values is not None
        return values

    def _outputs(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        stage = observation.stage
        if self._config.get("history") == "lstm":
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

    _kind, _trained = "quadratic", ("layer", "curvature")

    def _value_of(self, actions: Tensor, features: Tensor, stage: int) -> Tensor:
        slopes = forward(self._tensors, features, stage)
        bends = actions @ self._tensors["curvature"][stage].to(actions.dtype)
        untreated = forward(self._tensors, features, stage, critic.PREFIX)
        return untreated + (actions * (slopes + bends)).sum(dim=1, keepdim=True)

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
            best = (slope / (-2 * row[j]).clamp(min=1e-12)).clamp(-1, 1)
            doses = doses.select_scatter(best, 1, j)  # not in place, which gradients could not pass
    return doses


class DoseTreesPolicy(DosePolicy):
    """Trees on the history and the stage, for each dose."""

    _kind, _splits = "dose-trees", True

    def _value_of(self, actions: Tensor, features: Tensor, stage: int) -> Tensor:
        inputs = torch.cat([self._pooled(features, stage), actions], dim=1)
        return predict_trees(self._tensors, critic.PREFIX, inputs)[:, None]

    def _outputs(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        features, memory = self._features(observation, memory)
        inputs = self._pooled(features, observation.stage)
        doses = [predict_trees(self._tensors, f"{j}.", inputs) for j in range(self.doses.count)]
        return self._moved(torch.stack(doses, dim=1), features, observation.stage), memory
