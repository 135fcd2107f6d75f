"""Policies that frame every result: chance, and the rules of a problem's own dynamics."""

import dataclasses
from typing import Any, Literal, Self

import torch
from torch import Tensor

from stagewise.core.distributions import UniformDoses
from stagewise.core.doses import Doses
from stagewise.core.errors import StagewiseError
from stagewise.core.masks import as_given, uniform_over
from stagewise.core.observation import Observation
from stagewise.core.policy import Policy
from stagewise.envs.dynamics import Dynamics


class RandomPolicy(Policy):
    """Every allowed treatment, or every dose in the range, alike."""

    _trusted = True

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        return uniform(observation), None


def uniform(observation: Observation) -> Any:
    """`[n, arms]` equal probabilities for the allowed treatments, or uniform doses."""
    if observation.doses is not None:
        return UniformDoses(observation.doses)
    if observation.allowed is not None:
        return uniform_over(observation.allowed)
    shape = (len(observation), observation.arms)
    return observation.covariates.new_full(shape, 1 / observation.arms)


class ReferencePolicy(Policy):
    """One of a problem's own rules, applied to the true state, which logs hold if it is `seen`."""

    _trusted = True

    privileged = True

    def __init__(
        self, dynamics: Dynamics, rule: Literal["rule", "lookahead", "source_behavior"], seen: bool
    ) -> None:
        self._dynamics, self._rule, self._seen = dynamics, rule, seen
        self.doses = dynamics.doses if isinstance(dynamics.doses, Doses) else None
        self.horizon, self.arms = dynamics.horizon, 0 if self.doses else dynamics.arms
        self.covariates = dynamics.covariates - len(dynamics.unobserved_columns)

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        truth = observation
        if truth.covariates.dtype != torch.float32:
            truth = dataclasses.replace(truth, covariates=truth.covariates.float())
        choice = getattr(self._dynamics, self._rule)(truth)
        return (
            as_given(choice, truth.allowed) if not self.doses and choice.ndim == 2 else choice
        ), None

    def to(self, device: torch.device) -> Self:
        return type(self)(self._dynamics.to(device), self._rule, self._seen)

    def _check_replay(self) -> None:
        if not self._seen:
            raise StagewiseError(
                "This policy needs the true covariates, and the scenario's logs hide or blur them."
            )
