"""Policies that log data."""

import copy
import inspect
import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from stagewise.core.adapters import as_policy
from stagewise.core.distributions import TruncatedNormal, median
from stagewise.core.doses import needs_arms
from stagewise.core.errors import NotApplicableError, StagewiseError, unknown
from stagewise.core.masks import as_given, only_allowed
from stagewise.core.observation import Observation
from stagewise.core.policy import Policy, as_probabilities, check_shape, guarded
from stagewise.core.utilities.naming import resolve
from stagewise.core.utilities.options import Positive, Probability, check
from stagewise.envs import Simulator
from stagewise.envs.dynamics import overrides
from stagewise.envs.references import RandomPolicy, uniform


class _Around(Policy):
    """A noisy version of another policy."""

    def __init__(self, policy: Any) -> None:
        self.policy = inner = as_policy(policy)
        self._stand_in_for(inner)
        self._inner = guarded(inner)

    def _check_problem(self, simulator: Any) -> None:
        self.policy._check_problem(simulator)

    def _check_replay(self) -> None:
        self.policy._check_replay()

    def to(self, device: torch.device) -> Self:
        clone = copy.copy(self)
        clone._inner = self._inner.to(device)
        return clone

    def _probabilities(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        _require_arms(observation)
        choice, memory = self._inner.act(observation, memory)
        return as_given(as_probabilities(choice, observation), observation.allowed), memory


class EpsilonGreedy(_Around):
    """Follows `policy`, but with probability `epsilon` picks any allowed treatment alike.

    Args:
        policy: anything that `as_policy` takes.
        epsilon: the probability of a random pick.
    """

    _trusted = True

    def __init__(self, policy: Any, epsilon: float) -> None:
        super().__init__(policy)
        self.epsilon: float = check("epsilon", epsilon, Probability)

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        followed, memory = self._probabilities(observation, memory)
        return (1 - self.epsilon) * followed + self.epsilon * uniform(observation), memory


class Softmax(_Around):
    """Picks treatments with probability proportional to exp(`policy.scores` / `temperature`).

    Args:
        policy: anything that `as_policy` takes.
        temperature: a higher one makes the picks more even.
    """

    _trusted = True

    def __init__(self, policy: Any, temperature: float) -> None:
        super().__init__(policy)
        self.temperature: float = check("temperature", temperature, Positive)

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        _require_arms(observation)
        scores, memory = self._inner.scores(observation, memory)
        return only_allowed(scores / self.temperature, observation.allowed).softmax(dim=1), memory


class DoseNoise(_Around):
    """Normal noise around the doses of `policy`, truncated to their range.

    The noise around a stochastic policy is centred on its median.

    Args:
        policy: anything that `as_policy` takes.
        sd: the noise's standard deviation before truncation, as a share of each range.
    """

    _trusted = True

    def __init__(self, policy: Any, sd: float) -> None:
        super().__init__(policy)
        self.sd: float = check("sd", sd, Positive)

    def act(self, observation: Observation, memory: Any) -> tuple[TruncatedNormal, Any]:
        if (doses := observation.doses) is None:
            raise StagewiseError("Noise is for doses. With arms, use epsilon:P or EpsilonGreedy.")
        choice, memory = self._inner.act(observation, memory)
        centre = median(check_shape(choice, observation), observation.last_action)
        low, high = doses.bounds(centre)
        return TruncatedNormal(centre, self.sd * (high - low), doses), memory


def _require_arms(observation: Observation) -> None:
    if observation.doses is not None:
        raise needs_arms("This behavior", ", or log with source, uniform or noise:P")


class _Match(_Around):
    """Agrees with `policy` with probability `chance`, else picks another allowed treatment."""

    _trusted = True

    def __init__(self, policy: Any, chance: float) -> None:
        super().__init__(policy)
        self.chance: float = check("the match probability", chance, Probability)

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        followed, memory = self._probabilities(observation, memory)
        if (allowed := observation.allowed) is None:
            other = (1 - self.chance) / (observation.arms - 1)
            return self.chance * followed + other * (1 - followed), memory
        others = allowed.sum(dim=1, keepdim=True) - 1
        missed = (1 - self.chance) / others.clamp(min=1) * (1 - followed) * allowed
        return (self.chance * followed + missed).where(others > 0, followed), memory


class Confounded(Policy):
    """Gives higher treatments to patients with higher covariates.

    With two arms, P(1) = overlap + (1 - 2 overlap) sigmoid(3 sum(X) / sqrt(p)).

    Args:
        overlap: the least probability of any allowed treatment. With two arms, 0.5 is a randomised
            trial and 0.01 nearly deterministic.
        moments: `[2, p]` a centre and a spread to standardise X by.
    """

    _trusted = True

    def __init__(self, overlap: float = 0.1, moments: Tensor | None = None) -> None:
        self.overlap: float = check("overlap", overlap, Probability)
        self._moments = moments

    def to(self, device: torch.device) -> Self:
        clone = copy.copy(self)
        clone._moments = None if self._moments is None else self._moments.to(device)
        return clone

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        _require_arms(observation)
        covariates, arms, allowed = observation.covariates, observation.arms, observation.allowed
        if self.overlap > 1 / arms:
            raise StagewiseError(
                f"With {arms} treatments, overlap can be at most 1/{arms}, not {self.overlap}. "
                f"Try confounded:{0.2 / arms:.1g}."
            )
        if self._moments is not None:
            covariates = (covariates - self._moments[0]) / self._moments[1]
        index = 3 * covariates.sum(dim=1, keepdim=True) / math.sqrt(covariates.shape[1])
        tilted = only_allowed(index * torch.arange(arms, device=index.device), allowed).softmax(1)
        if allowed is None:
            return self.overlap + (1 - arms * self.overlap) * tilted, None
        floor = self.overlap * allowed
        return floor + (1 - floor.sum(dim=1, keepdim=True)) * tilted, None


def _confounded(simulator: Simulator, overlap: float) -> Policy:
    moments = simulator.dynamics.covariate_moments
    return Confounded(overlap, None if moments is None else moments[:, simulator.stepper.shown])


LEVELS = {"medium": 0.5, "expert": 0.9}


def _rule(simulator: Simulator) -> Policy:
    """The oracle without any limit, so that one log serves every limit."""
    return simulator.reference("rule")


def _least_cost(simulator: Simulator, _: float) -> Policy:
    if simulator.limit is None:
        raise NotApplicableError("least-cost needs a limit, which says what the cost is.")
    return simulator.oracles.cheapest


def noisy_oracle(simulator: Simulator, quality: float) -> Policy:
    """The oracle with noise, from the most at a `quality` of 0 to none at 1."""
    if simulator.doses:
        return DoseNoise(_rule(simulator), (1 - quality) / 2)
    return EpsilonGreedy(_rule(simulator), 1 - quality)


BEHAVIORS: dict[str, tuple[str, Callable[[Simulator, float], Policy]]] = {
    "source": (
        "As the problem's authors logged it",
        lambda simulator, _: simulator.reference("source_behavior"),
    ),
    "uniform": ("Every allowed treatment or dose alike", lambda *_: RandomPolicy()),
    "match:P": ("The oracle's treatment with probability P", lambda s, p: _Match(_rule(s), p)),
    "confounded:P": ("Driven by the covariates; no propensity below P", _confounded),
    "epsilon:P": (
        "The oracle, but uniform with probability P",
        lambda s, p: EpsilonGreedy(_rule(s), p),
    ),
    "softmax:P": ("Softmax around the oracle, at temperature P", lambda s, p: Softmax(_rule(s), p)),
    "noise:P": (
        "The oracle's dose, with normal noise of sd P times the range",
        lambda s, p: DoseNoise(_rule(s), p),
    ),
    "medium": (
        "epsilon:0.5, or for doses noise:0.25",
        lambda s, _: noisy_oracle(s, LEVELS["medium"]),
    ),
    "expert": (
        "epsilon:0.1, or for doses noise:0.05",
        lambda s, _: noisy_oracle(s, LEVELS["expert"]),
    ),
    "least-cost": ("Under a limit, the policy with the least cost", _least_cost),
}


MIXTURES = {
    "medium-expert": "Half the patients under medium, and half under expert",
    "replay": "Ten parts whose quality rises, from random to expert",
    "A+B": "Equal shares of several behaviours; 3*A+B gives A three quarters",
}


def default_behavior(simulator: Simulator) -> str:
    """`match:0.5` among arms. Doses are logged as their source does, or else uniformly."""
    if simulator.doses is None:
        return "match:0.5"
    return "source" if overrides(simulator.dynamics, "source_behavior") else "uniform"


def names_code(behavior: str) -> bool:
    """Whether a behaviour's name is a researcher's `package.module:Class`."""
    module, _, name = behavior.partition(":")
    return f"{module}:P" not in BEHAVIORS and name.partition(".")[0].isidentifier()


def make_behavior(behavior: Any, simulator: Simulator) -> Policy:
    """The policy for a name such as `match:0.7`, a reference's name, or what `as_policy` takes.

    `package.module:name` is a policy of your own, or its class. A class is given the simulator if
    it has a parameter `simulator`. A mixture is no single policy, so only `collect` takes one.

    Args:
        behavior: any of those.
        simulator: the problem in which it is to act.
    """
    if not isinstance(behavior, str):
        return as_policy(behavior, stochastic=True)
    name, colon, number = behavior.partition(":")
    form = f"{name}:P" if colon else name
    if form not in BEHAVIORS or form in LEVELS:
        if behavior in (references := simulator.references):
            return references[behavior]
        if names_code(behavior):
            return _own_behavior(behavior, simulator)
        if behavior in MIXTURES or "+" in behavior:
            raise StagewiseError(f"{behavior} is a mixture, not one policy. Give it to collect.")
        if form not in LEVELS:
            raise unknown("behavior", behavior, [*BEHAVIORS, *MIXTURES, *references])
    try:
        parameter = float(number) if colon else 0.0
    except ValueError as error:
        raise StagewiseError(f"Behavior {behavior!r} needs a number after the colon.") from error
    return BEHAVIORS[form][1](simulator, parameter)


def _own_behavior(name: str, simulator: Simulator) -> Policy:
    if isinstance(found := resolve("behavior", name), type):
        signature = inspect.signature(found)
        arguments = {"simulator": simulator} if "simulator" in signature.parameters else {}
        try:
            signature.bind(**arguments)
        except TypeError as error:
            raise StagewiseError(f"Cannot make the behavior {name}: {error}.") from error
        found = found(**arguments)
    return as_policy(found, stochastic=True)
