"""Linear, network and forest policies."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from stagewise.agents.policies import critic
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.agents.policies.layers import forward, lstm_step
from stagewise.core.masks import only_allowed
from stagewise.core.observation import Observation, flatten
from stagewise.core.tensor_trees import predict_trees


class NetworkPolicy(FittedPolicy):
    """A ReLU network on the history. With one layer, it is a linear rule."""

    _kind, _trained = "network", ("layer", "lstm.")
    _folded: list[tuple[Tensor, float, float]] | None = None

    def _features(self, seen: Observation, memory: Any) -> tuple[Tensor, Any]:
        features, kept = super()._features(seen, memory)
        if self._config["history"] != "lstm":
            return features, kept
        cell = lstm_step(self._tensors, features, memory)
        return cell[0], cell

    def _outputs(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        features, memory = self._features(observation, memory)
        return forward(self._tensors, features, observation.stage), memory

    def _values(self, seen: Observation, memory: Any, doses: Any) -> tuple[Tensor, Any]:
        features, memory = self._features(seen, memory)
        values = critic.least(self._tensors, features, seen.stage)
        return (forward(self._tensors, features, seen.stage) if values is None else values), memory

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        if self._folded is None or self._is_restricted(observation):
            return super().act(observation, memory)
        slope, carry, threshold = self._folded[observation.stage]
        margin = observation.last_action.float().addmv_(
            observation.covariates.float(), slope, beta=carry
        )
        return margin.gt_(threshold).long(), None

    def to(self, device: torch.device) -> Self:
        """This policy, ready to act on `device`.

        A linear rule is folded into the raw observation's units, which leaves one product a stage.

        Args:
            device: a torch device.
        """
        clone, tensors = super().to(device), self._tensors
        one_output = tensors["layer0.weight"].shape[2] == 1 and "layer1.weight" not in tensors
        if one_output and self._config["history"] == "current":
            weight = tensors["layer0.weight"][:, :, 0].to(tensors["mean"].dtype)
            slope = weight[:, :-1] * tensors["scale"]
            carry = weight[:, -1] * (torch.arange(self.horizon, device=weight.device) > 0)
            threshold = (slope * tensors["mean"]).sum(dim=1) - tensors["layer0.bias"][:, 0] + carry
            columns = (slope.float().to(device), (2 * carry).tolist(), threshold.tolist())
            clone._folded = list(zip(*columns, strict=True))
        return clone


class ConstrainedPolicy(NetworkPolicy):
    """BCQ's rule: the best treatment among those that a second network finds likely enough."""

    _kind = "constrained"

    def _outputs(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        features, memory = self._features(observation, memory)
        values = forward(self._tensors, features, observation.stage)
        logits = forward(self._tensors, features, observation.stage, prefix="imitator.")
        logits = only_allowed(logits, self._candidates(observation))
        limit = logits.amax(dim=1, keepdim=True) + math.log(self._config["flexibility"])
        return values.masked_fill(logits < limit, -math.inf), memory


class PairwisePolicy(NetworkPolicy):
    """A linear rule for each pair of arms. It gives the arm whose worst comparison is best."""

    _kind = "pairwise"

    def _outputs(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        outputs, memory = super()._outputs(observation, memory)
        margins = outputs.view(-1, self.arms, self.arms)  # of the first arm over the second
        ignored = torch.eye(self.arms, dtype=torch.bool, device=margins.device)
        if (rivals := self._candidates(observation)) is not None:
            ignored = ignored | ~rivals[:, None]
        return margins.masked_fill(ignored, math.inf).amin(dim=2).clamp(max=1e30), memory


class FlatPolicy(FittedPolicy):
    """A ReLU network on the environment's flat observations, as online agents learn it."""

    _kind, _trained = "flat", ("layer",)

    def _outputs(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        kind = self._config["observation"]
        flat = flatten(observation, kind, memory)
        return forward(self._tensors, flat, observation.stage), flat if kind == "history" else None


class ForestPolicy(FittedPolicy):
    """Regression trees that score each treatment at each stage. No trees means a score of 0."""

    _kind, _splits = "forest", True

    def _outputs(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        features, memory = self._features(observation, memory)
        prefixes = [f"stage{observation.stage}.arm{arm}." for arm in range(self.arms)]
        scores = [
            predict_trees(self._tensors, prefix, features)
            if f"{prefix}roots" in self._tensors
            else features.new_zeros(len(features))
            for prefix in prefixes
        ]
        return torch.stack(scores, dim=1), memory

    def _values(self, seen: Observation, memory: Any, doses: Any) -> tuple[Tensor, Any]:
        """Where the trees give only the gains over treatment 0, further ones give its value."""
        scores, prefix = self._outputs(seen, memory)[0], f"{critic.PREFIX}stage{seen.stage}."
        features, memory = self._features(seen, memory)
        if f"{prefix}roots" in self._tensors:
            scores = scores + predict_trees(self._tensors, prefix, features)[:, None]
        return scores, memory
