"""The policies of CAPS, which switch among several proposals by the budget that is left."""

import math
from typing import Any

import torch
from torch import Tensor

from stagewise.agents.dosing.policies import DosePolicy
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.agents.policies.layers import forward
from stagewise.core.errors import NotApplicableError
from stagewise.core.masks import only_allowed
from stagewise.core.observation import Observation, one_hot

REWARD, SAVING = range(2)  # the two critics; the second is of minus the cost


class _Switching(FittedPolicy):
    """An actor, or a head of one, for each proposal, and two critics.

    It keeps whatever bound it is shown, so one fit serves every limit on the same measure.
    """

    def _proposals(self, heads: Tensor, seen: Observation) -> Tensor:
        """`[n, K, codes]` the actions, as the critics take them."""
        raise NotImplementedError

    def _outputs(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        features, memory = self._features(observation, memory)
        states = self._pooled(features, observation.stage)
        heads = forward(self._tensors, states.float(), prefix="actor.").transpose(0, 1)
        heads = heads.reshape(len(states), self._config["proposals"], -1)
        proposals = self._proposals(heads, observation).to(states.dtype)
        inputs = torch.cat([states[:, None].expand(-1, heads.shape[1], -1), proposals], dim=2)
        reward, saving = (
            forward(self._tensors, inputs.flatten(0, 1), critic, "q.").view(heads.shape[:2])
            for critic in (REWARD, SAVING)
        )
        fits = self._fit_budget(saving, observation)
        best = reward.masked_fill(~fits, -math.inf).argmax(dim=1)
        best = best.where(fits.any(dim=1), self._cheapest(saving))
        taken = (proposals * one_hot(best, heads.shape[1])[..., None]).sum(dim=1)
        return self._as_outputs(taken, features, observation.stage), memory

    def _as_outputs(self, taken: Tensor, features: Tensor, stage: int) -> Tensor:
        return taken

    def _value_of(self, actions: Tensor, features: Tensor, stage: int) -> Tensor:
        inputs = torch.cat([self._pooled(features, stage), actions], dim=1)
        return forward(self._tensors, inputs, REWARD, "q.")

    def _fit_budget(self, saving: Tensor, seen: Observation) -> Tensor:
        """`[n, K]` whether each proposal leaves a way to end within the limit."""
        if (measure := self._config.get("measure")) is None:
            return torch.ones_like(saving, dtype=torch.bool)
        if seen.limit is None or seen.cost_so_far is None or seen.limit.measure != measure:
            raise NotApplicableError(
                f"This policy acts on its cost so far, so it needs a limit on {measure!r}."
            )
        to_come = -saving * self._tensors["cost_unit"]
        budget = seen.limit.bound - self._config["held_back"]
        return seen.cost_so_far[:, None] + to_come <= budget

    def _cheapest(self, saving: Tensor) -> Tensor | int:
        """The proposal to take where none fits the budget."""
        if self._config.get("falls_back_on_last"):
            return saving.shape[1] - 1
        return saving.argmax(dim=1)


class SwitchingPolicy(_Switching):
    """Among arms."""

    _kind = "switching"

    def _values(self, seen: Observation, memory: Any, doses: Any) -> tuple[Tensor, Any]:
        features, memory = self._features(seen, memory)
        arms = torch.eye(self.arms).to(features).expand(len(seen), -1, -1).unbind(dim=1)
        return torch.cat([self._value_of(arm, features, seen.stage) for arm in arms], 1), memory

    def _proposals(self, heads: Tensor, seen: Observation) -> Tensor:
        candidates = self._candidates(seen)
        logits = only_allowed(heads, None if candidates is None else candidates[..., None, :])
        return one_hot(logits.argmax(dim=2), self.arms)


class DoseSwitchingPolicy(_Switching, DosePolicy):
    """Among doses."""

    _kind = "dose-switching"

    def _proposals(self, heads: Tensor, seen: Observation) -> Tensor:
        return heads.tanh()

    def _as_outputs(self, taken: Tensor, features: Tensor, stage: int) -> Tensor:
        return self._moved(taken, features, stage)
