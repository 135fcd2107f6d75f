"""The policies that serve as oracles under a limit. Like all oracles, they see the true state."""

import copy
from typing import Any, Self

import torch
from torch import Tensor

from stagewise.core.masks import as_given
from stagewise.core.observation import Observation
from stagewise.core.policy import as_probabilities
from stagewise.envs.references import ReferencePolicy


class _Reference(ReferencePolicy):
    """A problem's own rule, changed by one tensor."""

    def __init__(self, rule: ReferencePolicy, tensor: Tensor) -> None:
        vars(self).update(vars(rule))
        self._tensor = tensor

    def to(self, device: torch.device) -> Self:
        clone = copy.copy(self)
        clone._dynamics, clone._tensor = self._dynamics.to(device), self._tensor.to(device)
        return clone


class ByState(_Reference):
    """In a finite problem, `[T, S, A]` probabilities take the place of the rule."""

    _trusted = True

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        tables: Any = self._dynamics
        return tables._looked_up(self._tensor, observation), None


class Blend(_Reference):
    """The rule, moved toward one `fixed` treatment: `[arms]` indicators, or `[d]` doses.

    With arms, `weight` is the chance of that treatment at each stage. With doses, it is the share
    of the way to it.
    """

    _trusted = True

    def __init__(self, rule: ReferencePolicy, fixed: Tensor, weight: float) -> None:
        super().__init__(rule, fixed)
        self._weight = weight

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        choice, _ = super().act(observation, None)
        if self.doses:
            dose = self.doses.clip(self.doses.shaped(choice, len(observation)))
            return dose.lerp(self._tensor, self._weight), None
        chances = as_probabilities(choice, observation).lerp(self._tensor, self._weight)
        return as_given(chances, observation.allowed), None
