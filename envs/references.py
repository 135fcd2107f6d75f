"""Policies that frame every result: the oracle, its look-ahead variant, and chance."""

import dataclasses
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from stagewise.core.errors import StagewiseError
from stagewise.core.observation import Observation
from stagewise.core.policy import Histories, Policy

if TYPE_CHECKING:
    from stagewise.envs.simulator import Simulator


class RandomPolicy(Policy):
    """Every treatment with the same probability."""

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        shape = (len(observation), observation.arms)
        return observation.covariates.new_full(shape, 1 / observation.arms), None


class ReferencePolicy(Policy):
    """A simulator's own rule, applied to the true covariates."""

    privileged = True

    def __init__(self, simulator: "Simulator", lookahead: bool) -> None:
        self._simulator, self._lookahead = simulator, lookahead
        self.horizon, self.arms = simulator.horizon, simulator.arms
        self.covariates = simulator.covariates

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        dynamics = self._simulator.dynamics
        truth = dataclasses.replace(observation, covariates=observation.covariates.float())
        return (dynamics.lookahead if self._lookahead else dynamics.rule)(truth), None

    def to(self, device: torch.device) -> Self:
        return type(self)(self._simulator.to(device), self._lookahead)

    def probabilities(self, data: Histories) -> Tensor:
        if not self._simulator.fully_observed:
            raise StagewiseError(
                "The oracle needs the true covariates, and this scenario's logs hide or blur them."
            )
        return super().probabilities(data)
