"""Policies that log data."""

import copy
import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from stagewise.core.adapters import as_policy
from stagewise.core.errors import StagewiseError, unknown
from stagewise.core.observation import Observation
from stagewise.core.options import Positive, Probability, check
from stagewise.core.policy import Policy, as_probabilities
from stagewise.envs import RandomPolicy, Simulator


class _Around(Policy):
    """A noisy version of another policy."""

    def __init__(self, policy: Any) -> None:
        self.policy = inner = as_policy(policy)
        self.horizon, self.covariates, self.arms = inner.horizon, inner.covariates, inner.arms
        self.privileged = inner.privileged

    def to(self, device: torch.device) -> Self:
        clone = copy.copy(self)
        clone.policy = self.policy.to(device)
        return clone

    def _probabilities(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        choice, memory = self.policy.act(observation, memory)
        return as_probabilities(choice, observation), memory


class EpsilonGreedy(_Around):
    """Follows `policy`, but with probability `epsilon` picks uniformly among all treatments."""

    def __init__(self, policy: Any, epsilon: float) -> None:
        super().__init__(policy)
        self.epsilon: float = check("epsilon", epsilon, Probability)

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        followed, memory = self._probabilities(observation, memory)
        return (1 - self.epsilon) * followed + self.epsilon / observation.arms, memory


class Softmax(_Around):
    """Picks treatments with probability proportional to exp(`policy.scores` / `temperature`)."""

    def __init__(self, policy: Any, temperature: float) -> None:
        super().__init__(policy)
        self.temperature: float = check("temperature", temperature, Positive)

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        scores, memory = self.policy.scores(observation, memory)
        return (scores / self.temperature).softmax(dim=1), memory


class _Match(_Around):
    """Agrees with `policy` with probability `chance`, else picks among the other treatments."""

    def __init__(self, policy: Any, chance: float) -> None:
        super().__init__(policy)
        self.chance: float = check("the match probability", chance, Probability)

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        followed, memory = self._probabilities(observation, memory)
        other = (1 - self.chance) / (observation.arms - 1)
        return self.chance * followed + other * (1 - followed), memory


class Confounded(Policy):
    """Gives higher treatments to patients with higher covariates.

    With two arms, P(1) = overlap + (1 - 2 overlap) sigmoid(3 sum(X) / sqrt(p)). No treatment's
    probability falls below `overlap`, so 0.5 is a randomised trial and 0.01 nearly deterministic.
    """

    def __init__(self, overlap: float = 0.1) -> None:
        self.overlap: float = check("overlap", overlap, Probability)

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        covariates, arms = observation.covariates, observation.arms
        if self.overlap > 1 / arms:
            raise StagewiseError(f"overlap can be at most 1/{arms}, not {self.overlap}.")
        index = 3 * covariates.sum(dim=1, keepdim=True) / math.sqrt(covariates.shape[1])
        tilted = (index * torch.arange(arms, device=index.device)).softmax(dim=1)
        return self.overlap + (1 - arms * self.overlap) * tilted, None


BEHAVIORS: dict[str, tuple[str, Callable[[Policy, float], Policy]]] = {
    "uniform": ("Every treatment alike", lambda *_: RandomPolicy()),
    "match:P": ("The oracle's treatment with probability P", _Match),
    "confounded:P": ("Driven by the covariates; no propensity below P", lambda _, p: Confounded(p)),
    "epsilon:P": ("The oracle, but uniform with probability P", EpsilonGreedy),
    "softmax:P": ("Softmax around the oracle, at temperature P", Softmax),
}


def make_behavior(behavior: Any, simulator: Simulator) -> Policy:
    """The policy for a name such as `match:0.7`, or for anything that `as_policy` takes."""
    if not isinstance(behavior, str):
        return as_policy(behavior, stochastic=True)
    name, colon, number = behavior.partition(":")
    form = f"{name}:P" if colon else name
    if form not in BEHAVIORS:
        raise unknown("behavior", behavior, BEHAVIORS)
    try:
        parameter = float(number) if colon else 0.0
    except ValueError as error:
        raise StagewiseError(f"Behavior {behavior!r} needs a number after the colon.") from error
    return BEHAVIORS[form][1](simulator.oracle, parameter)
