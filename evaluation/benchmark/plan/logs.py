"""Other logs for a control to learn from, where no option of its agent takes an ability away."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from stagewise.core.adapters import as_policy
from stagewise.core.doses import needs_arms
from stagewise.core.masks import pick, uniform_over
from stagewise.core.observation import Observation
from stagewise.core.policy import Policy, as_probabilities, guarded
from stagewise.core.seeding import Noise, derive_seed
from stagewise.evaluation.benchmark.plan.problems import as_shown
from stagewise.evaluation.benchmark.records.cell import Cell
from stagewise.offline_data import Dataset, regular_grid

SHUFFLED = "arms shuffled"


def _as_if_randomised(data: Dataset, *_: Any) -> Dataset:
    if data.doses:
        low, high = data.doses.bounds(data.actions)
        return data.replace(propensities=(1 / (high - low)).prod().expand(data.mask.shape))
    allowed = torch.ones(*data.mask.shape, data.arms) if data.allowed is None else data.allowed
    return data.replace(propensities=pick(uniform_over(allowed), data.actions).where(data.mask, 1))


def _order(arms: int, seed: int) -> Tensor:
    """Each treatment's new number."""
    return Noise(derive_seed(seed, SHUFFLED)).uniform(arms).argsort()


def _shuffled(data: Dataset, whole: Dataset, seed: int) -> Dataset:
    if data.doses:
        raise needs_arms(f"The log {SHUFFLED!r}")
    order = _order(data.arms, seed)
    allowed = None if data.allowed is None else data.allowed[..., order.argsort()]
    return data.replace(actions=order[data.actions], allowed=allowed, labels=None)


# Each is a function of the log that agents are shown, the whole one, and the run's seed.
LOGS: dict[str, Callable[[Dataset, Dataset, int], Dataset]] = {
    "as if randomised": _as_if_randomised,
    "true propensities": lambda data, whole, _: data.replace(propensities=whole.propensities),
    "censored as ended": lambda data, *_: data.replace(censored=None),
    "no limit": lambda data, *_: data.replace(limit=None),
    "on a grid": lambda data, *_: regular_grid(data),
    SHUFFLED: _shuffled,
}


def log_of(whole: Dataset, cell: Cell, seed: int, change: str = "") -> Dataset:
    """What a run learns from: what agents are shown of the `whole` log, or one of `LOGS`."""
    shown = as_shown(whole, cell)
    return LOGS[change](shown, whole, seed) if change else shown


def for_the_problem(learned: Any, data: Dataset, seed: int, change: str) -> Any:
    """A policy that was learned from a changed log, as one that acts in the problem itself."""
    if change != SHUFFLED:
        return learned
    return _Unshuffled(as_policy(learned), _order(data.arms, seed))


class _Unshuffled(Policy):
    _trusted = True

    def __init__(self, policy: Policy, order: Tensor) -> None:
        self._policy, self._order = guarded(policy), order
        self._stand_in_for(policy)

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        last, allowed = observation.last_action, observation.allowed
        seen = dataclasses.replace(
            observation,
            last_action=self._order[last].where(last >= 0, last),
            allowed=None if allowed is None else allowed[:, self._order.argsort()],
        )
        choice, memory = self._policy.act(seen, memory)
        return as_probabilities(choice, seen)[:, self._order], memory

    def to(self, device: torch.device) -> Self:
        return type(self)(self._policy.to(device), self._order.to(device))
