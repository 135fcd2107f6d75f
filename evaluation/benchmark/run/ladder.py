"""A problem's ladder: ten policies, from poor to good, for estimators to value.

Most follow a guide, which is the best rule that needs only what a log holds, except in a half-space
of the covariates, where they follow an arbitrary linear rule. Each has its own half-space, rule and
noise. The `ope` suites depend on these recipes, so they never change.
"""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from stagewise.core.distributions import median
from stagewise.core.errors import NotApplicableError
from stagewise.core.masks import only_allowed
from stagewise.core.observation import Observation
from stagewise.core.policy import Policy, as_probabilities, check_shape, guarded
from stagewise.core.seeding import Noise, derive_seed
from stagewise.core.utilities.nested import map_tensors
from stagewise.envs import Simulator
from stagewise.envs.dynamics import overrides
from stagewise.envs.references import ReferencePolicy
from stagewise.evaluation.rollouts.interface import evaluate
from stagewise.offline_data import DoseNoise, EpsilonGreedy, collect
from stagewise.offline_data.features import moments

# For each policy, the share of a uniform log's decisions where it strays from the guide, and its
# noise: the chance of a uniform treatment, or three times the doses' sd as a share of their range.
_RECIPES = (
    *((1.0, 0.05), (0.8, 0.3), (0.7, 0.1), (0.5, 0.2), (0.45, 0.05)),
    *((0.2, 0.3), (0.25, 0.1), (0.15, 0.05), (0.0, 0.15), (0.0, 0.03)),
)
# A matched ladder's scores, as shares of the guide's under the most noise. Frozen policies take the
# last places. Each seed moves the noises on by one place, so in ten seeds each place has had each.
# High and low alternate in both, so that five seeds are nearly as even.
_SHARES_OF_TOP = (1.0, 0.3, 0.9, 0.55, 0.05, 0.95, 0.6, 0.15, 0.75, 0.4)
_NOISES = (0.03, 0.16, 0.09, 0.2, 0.05, 0.12, 0.18, 0.07, 0.14, 0.1)
_PILOT_DECISIONS = 20_000
_TRIAL_PATIENTS, _HALVINGS = 1000, 7  # in the search for a share that gives a score


class _Movable(Policy):
    def to(self, device: torch.device) -> Self:
        clone = copy.copy(self)
        vars(clone).update(map_tensors(lambda part: part.to(device), vars(self), Tensor | Policy))
        return clone


class _Guessing(_Movable):
    """The oracle's rule on what is observed, with a typical value for each hidden covariate."""

    _trusted = True

    def __init__(self, simulator: Simulator, typical: Tensor) -> None:
        self._rule = ReferencePolicy(simulator.stepper.hooks, "rule", seen=True)
        self._typical, self._shown = typical, simulator.stepper.shown

    def act(self, observation: Observation, memory: Any) -> tuple[Any, Any]:
        whole = self._typical.repeat(len(observation), 1)
        whole[:, self._shown] = observation.covariates.float()
        return self._rule.act(dataclasses.replace(observation, covariates=whole), None)


class _Straying(_Movable):
    """`guide`, but a random linear rule for a `share` of decisions like those in `sample`."""

    _trusted = True

    def __init__(
        self, guide: Policy, simulator: Simulator, sample: Tensor, share: float, seed: int
    ) -> None:
        self._guide, self.sees_rewards = guarded(guide), guide.sees_rewards
        self.horizon, self.covariates = simulator.horizon, simulator.covariates
        self.arms, self.doses = simulator.arms, simulator.doses
        rng, (mean, scale) = np.random.default_rng(seed), moments(sample)
        draws = rng.normal(size=(self.covariates, 1 + simulator.stepper.actions.count))
        self._mean = mean.float()
        self._slopes = (scale[:, None] * torch.from_numpy(draws) / self.covariates**0.5).float()
        # Midway between two of the sample's values, so that rounding moves no state of a finite
        # problem across it.
        sides = ((sample - self._mean) @ self._slopes[:, 0]).double().numpy()
        levels = np.unique(sides.round(4))
        edges = np.concatenate([[-np.inf], (levels[1:] + levels[:-1]) / 2, [np.inf]])
        below = np.searchsorted(np.sort(sides), edges) / len(sides)
        self._edge = float(edges[np.abs(below - share).argmin()])

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        choice, memory = self._guide.act(observation, memory)
        scores = (observation.covariates.float() - self._mean) @ self._slopes
        strays, scores = scores[:, :1] < self._edge, scores[:, 1:]
        if observation.doses is not None:
            own = observation.doses.from_unit((scores / 2).tanh())
            guided = median(check_shape(choice, observation), own)
        else:
            picked = only_allowed(scores, observation.allowed).argmax(dim=1)
            own, guided = (as_probabilities(one, observation) for one in (picked, choice))
        return own.where(strays, guided.float()), memory


def _guide(simulator: Simulator) -> Policy:
    dynamics = simulator.dynamics
    if overrides(dynamics, "initial_hidden") and not simulator.stepper.declaration.reveals_hidden:
        for policy in simulator.references.values():
            if not policy.privileged:
                return policy
        if not simulator.fully_observed:
            raise NotApplicableError(
                "This problem has a hidden state and no reference policy that does without it, so "
                "it has no ladder of policies. Define reference_policies."
            )
    first = simulator.reset(1001, Noise(derive_seed(simulator.seed, "typical"))).truth.covariates
    return _Guessing(simulator, first.median(dim=0).values)


def _noisy(policy: Policy, noise: float, simulator: Simulator) -> Policy:
    return DoseNoise(policy, noise / 3) if simulator.doses else EpsilonGreedy(policy, noise)


def _recipe(simulator: Simulator) -> Callable[[int, float, float], Policy]:
    """A policy, from its number, the share of decisions at which it strays, and its noise."""
    seed, guide = derive_seed(simulator.seed, "ladder"), _guide(simulator)
    pilot = collect(simulator, max(_PILOT_DECISIONS // simulator.horizon, 1), "uniform", seed)
    sample = pilot.covariates[pilot.mask].float()

    def make(number: int, share: float, noise: float) -> Policy:
        rule = _Straying(guide, simulator, sample, share, derive_seed(seed, number))
        return _noisy(rule, noise, simulator)

    return make


def ladder(simulator: Simulator) -> list[Policy]:
    """The policies of the fixed recipes, in their order. They see only what a log holds."""
    make = _recipe(simulator)
    return [make(number, share, noise) for number, (share, noise) in enumerate(_RECIPES)]


def matched_ladder(simulator: Simulator, frozen: Sequence[Policy] = ()) -> list[Policy]:
    """Policies whose noise says nothing of their value, and then the `frozen` policies.

    Each is dealt a noise, and then strays just as far as gives it its score. So with less noise it
    strays further.
    """
    make, seed = _recipe(simulator), derive_seed(simulator.seed, "matched ladder")
    noises = np.roll(_NOISES, simulator.seed).tolist()

    def score(policy: Policy) -> float:
        return evaluate(policy, simulator, _TRIAL_PATIENTS, seed, "cpu").score

    top, policies = score(make(0, 0.0, max(noises))), []
    for number, share_of_top in enumerate(_SHARES_OF_TOP[: len(noises) - len(frozen)]):
        noise, too_little, too_much = noises.pop(0), 0.0, 1.0
        for _ in range(_HALVINGS):
            share = (too_little + too_much) / 2
            if score(make(number, share, noise)) > share_of_top * top:
                too_little = share
            else:
                too_much = share
        policies.append(make(number, (too_little + too_much) / 2, noise))
    return policies + [_noisy(policy, noises.pop(0), simulator) for policy in frozen]
