"""A dosing problem as a choice among even levels, for the agents that need arms."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import torch
from torch import Tensor

from stagewise.core.adapters import as_policy
from stagewise.core.distributions import DoseDistribution, as_dose_choice
from stagewise.core.doses import Doses
from stagewise.core.errors import StagewiseError
from stagewise.core.masks import is_distribution, sample
from stagewise.core.observation import Observation
from stagewise.core.policy import Policy, check_shape, guarded
from stagewise.core.seeding import Noise
from stagewise.core.sizes import check_sizes
from stagewise.core.utilities.options import Between, check
from stagewise.envs.dynamics import Derived, Dynamics, overrides
from stagewise.envs.records import Outcome

LevelCount = Annotated[int, Between(2, math.inf, "a whole number, 2 or more")]
_COPIED = (
    "horizon",
    "covariates",
    "stage_weights",
    "covariate_names",
    "unobserved_columns",
    "covariate_moments",
    "declaration",
)


@dataclass(frozen=True)
class Levels:
    """`count` even levels of each dose, bounds included. An arm is one level of every dose."""

    doses: Doses
    count: int
    table: Tensor  # [arms, d]

    @classmethod
    def of(cls, doses: Doses, count: int) -> Self:
        """The last dose's level changes fastest."""
        check_sizes(arms=check("doses", count, LevelCount) ** doses.count)
        units = torch.linspace(-1, 1, count).tolist()
        return cls(
            doses,
            count,
            doses.from_unit(torch.tensor(list(itertools.product(units, repeat=doses.count)))),
        )

    def nearest(self, dose: Tensor) -> Tensor:
        """`[n]` the arms nearest to `[n, d]` doses."""
        levels = (
            ((self.doses.to_unit(dose) + 1) / 2 * (self.count - 1)).round().clamp(0, self.count - 1)
        )
        arm = levels[:, 0]
        for level in levels.T[1:]:
            arm = arm * self.count + level
        return arm.long()

    def rounded(self, choice: Any, patients: int) -> Tensor:
        """A dosing policy's choice, rounded: `[n]` nearest arms, or their probabilities."""
        choice = as_dose_choice(choice, self.doses, patients)
        if isinstance(choice, Tensor):
            return self.nearest(choice)
        ones = self.table.new_ones(patients, self.doses.count)
        edges = (
            self.doses.from_unit(ones * ((2 * k + 1) / (self.count - 1) - 1))
            for k in range(self.count - 1)
        )
        masses = (
            torch.stack([0 * ones, *map(choice.cdf, edges), ones], dim=2).diff(dim=2).clamp(min=0)
        )
        chances = masses[:, 0]
        for mass in masses.unbind(dim=1)[1:]:
            chances = (chances[:, :, None] * mass[:, None]).flatten(1)
        return chances

    def with_doses(self, seen: Observation) -> Observation:
        """What a problem with arms shows, as the dosing problem would."""
        last = self.table[seen.last_action.clamp(min=0)] * (seen.last_action >= 0)[:, None]
        return replace(seen, last_action=last, arms=0, doses=self.doses)

    def with_arms(self, seen: Observation) -> Observation:
        """The other way round."""
        last = self.nearest(seen.last_action)
        last = last if seen.stage else torch.full_like(last, -1)
        return replace(seen, last_action=last, arms=len(self.table), doses=None)

    def to(self, device: torch.device) -> "Levels":
        """The same on `device`."""
        return replace(self, table=self.table.to(device))


class Discretized(Derived):
    """`continuous`, with `count` even levels of each dose as its arms.

    Policies are still scored against the oracle and the random policy of `continuous`, so that
    scores compare across both forms. Its own rule is the best level, or else the nearest.
    """

    def __init__(self, continuous: Dynamics, count: int) -> None:
        if not isinstance(continuous.doses, Doses):
            raise StagewiseError(f"doses={count} is for a dosing problem, and this one has arms.")
        self.inner = self.continuous = continuous
        self.levels = Levels.of(continuous.doses, count)
        self.arms, names = len(self.levels.table), continuous.doses.names
        self.treatment_names = [
            ", ".join(f"{name} {level:.4g}" for name, level in zip(names, row, strict=True))
            for row in self.levels.table.tolist()
        ]
        self.refresh()

    def refresh(self) -> None:
        """Take over what `continuous` declares now."""
        for name in _COPIED:
            setattr(self, name, getattr(self.continuous, name, None))

    def initial(self, patients: int, noise: Noise) -> Tensor:
        return self.continuous.initial(patients, noise)

    def initial_hidden(self, patients: int, noise: Noise) -> Any:
        return self.continuous.initial_hidden(patients, noise)

    def observe(self, hidden: Any, stage: int, noise: Noise) -> Tensor:
        return self.continuous.observe(hidden, stage, noise)

    def rule(self, state: Observation) -> Tensor:
        truth = self.levels.with_doses(state)
        if not (self.continuous.exact and overrides(self.continuous, "dose_value")):
            return self.levels.rounded(self.continuous.rule(truth), len(state))
        values = [
            self.continuous.dose_value(truth, level.expand(len(state), -1))
            for level in self.levels.table
        ]
        return torch.stack(values, dim=1).argmax(dim=1)

    def advance(self, state: Observation, action: Tensor, best: Tensor, noise: Noise) -> Outcome:
        truth, dose = self.levels.with_doses(state), self.levels.table[action]
        ideal = self.continuous.rule(truth) if self.declaration.uses_best else dose
        return self.continuous.advance(truth, dose, ideal.reshape(dose.shape), noise)

    def source_behavior(self, state: Observation) -> Tensor:
        return self.levels.rounded(
            self.continuous.source_behavior(self.levels.with_doses(state)), len(state)
        )

    def reference_policies(self) -> Mapping[str, Policy]:
        found = self.continuous.reference_policies()
        return {name: _Rounded(as_policy(policy), self.levels) for name, policy in found.items()}


def unwrapped(dynamics: Dynamics) -> Dynamics:
    """The dosing problem behind a choice among levels. Any other problem is itself."""
    return dynamics.continuous if isinstance(dynamics, Discretized) else dynamics


class _Translated(Policy):
    def __init__(self, policy: Policy, levels: Levels) -> None:
        self._policy, self._levels, self.privileged = guarded(policy), levels, policy.privileged
        self.sees_rewards, self._costly = policy.sees_rewards, policy._costly

    def to(self, device: torch.device) -> Self:
        return type(self)(self._policy.to(device), self._levels.to(device))


class _Rounded(_Translated):
    """A dosing policy that acts among the levels."""

    _trusted = True

    def act(self, observation: Observation, memory: Any) -> tuple[Any, Any]:
        choice, memory = self._policy.act(self._levels.with_doses(observation), memory)
        return self._levels.rounded(choice, len(observation)), memory


class AtLevels(_Translated):
    """A policy over the levels that acts in the dosing problem."""

    _trusted = True

    def act(self, observation: Observation, memory: Any) -> tuple[Any, Any]:
        seen, table = self._levels.with_arms(observation), self._levels.table
        choice, memory = self._policy.act(seen, memory)
        if check_shape(choice, seen).ndim == 2:
            return _AmongLevels(choice, table), memory
        arm = choice.long().clamp(0, len(table) - 1)
        return table[arm].where((arm == choice)[:, None], torch.nan), memory


@dataclass(frozen=True)
class _AmongLevels:
    """Probabilities of the levels, which a rollout samples as it does a `DoseDistribution`."""

    chances: Tensor
    table: Tensor

    def quantile(self, chance: Tensor) -> Tensor:
        dose = self.table[sample(self.chances, chance[:, 0])]
        return dose.where(is_distribution(self.chances)[:, None], torch.nan)


DoseDistribution.register(_AmongLevels)
