"""The contract that every `Dynamics` keeps, ours and anyone else's."""

from collections.abc import Callable, Collection
from typing import Any

import torch

from stagewise.core.devices import CPU, one_thread
from stagewise.core.errors import DynamicsError, unknown
from stagewise.core.seeding import Noise, borrowed_global_rng
from stagewise.core.utilities.nested import map_tensors, same, select
from stagewise.envs.contract import bellman
from stagewise.envs.contract.guard import GuardedDynamics
from stagewise.envs.contract.trials import (
    NOT_REPEATABLE,
    PATIENTS,
    random_actions,
    trial,
    uses_global_generators,
)
from stagewise.envs.dynamics import Dynamics
from stagewise.envs.scenario import Scenario
from stagewise.envs.simulator import Simulator
from stagewise.envs.wrappers import as_simulator


def check_dynamics(dynamics: Any, *, skip: Collection[str] = ()) -> None:
    """Raise `DynamicsError`, naming the broken rule, unless a problem keeps the contract.

    The checks run in this order, since each relies on those before it:

    - `repeatable`: one seed gives the same patients twice, and no global generator is used.
    - `state_untouched`: no method edits what it is given.
    - `stateless`: nothing about one batch of patients is kept on `self`.
    - `same_noise`: the draws are the same whatever the actions, and no patient affects another.
    - `bellman`: if it claims an exact Q*, that satisfies Bellman's equation within Monte Carlo
      error, and `rule` picks its best treatment.

    Args:
        dynamics: a `Dynamics` or its class, a `Simulator`, a `Scenario` or a preset's name.
        skip: the checks to leave out.
    """
    for name in set(skip) - set(_CHECKS):
        raise unknown("check", name, _CHECKS)
    problem = dynamics() if isinstance(dynamics, type) else dynamics
    if isinstance(problem, Dynamics | Scenario | str):
        problem = Simulator(problem)
    simulator = as_simulator(problem).continuous.to(CPU)
    with one_thread(), borrowed_global_rng(0):
        for name, fault_of in _CHECKS.items():
            if name not in skip and (fault := fault_of(simulator)):
                raise DynamicsError(
                    f"{type(simulator.dynamics).__name__} fails the check {name}: it {fault}"
                )


def _repeatable(simulator: Simulator) -> str:
    if uses_global_generators(simulator):
        return (
            "draws from a global generator, such as torch.randn or numpy.random, so it does not "
            "repeat from a seed. Take all randomness from the `noise` argument."
        )
    return "" if same(list(trial(simulator)), list(trial(simulator))) else NOT_REPEATABLE


class _Watched(GuardedDynamics):
    """Notes the methods that edit their arguments."""

    def __init__(self, dynamics: Dynamics) -> None:
        super().__init__(dynamics)
        self.culprits: list[str] = []

    def _call(self, name: str, *arguments: Any) -> Any:
        given = map_tensors(torch.clone, arguments)
        result = getattr(self._dynamics, name)(*given)
        if not same(given, arguments):
            self.culprits.append(name)
        return map_tensors(torch.clone, result)


def _state_untouched(simulator: Simulator) -> str:
    watched: Any = _Watched(simulator.dynamics)
    simulator = simulator.with_stepper(simulator.stepper.behind(watched))
    for step in trial(simulator):
        if step.state.truth.stage < simulator.horizon and simulator.has_q_star:
            simulator.v_star(step.state.truth)
    if not watched.culprits:
        return ""
    name = watched.culprits[0].replace("advance", "advance, reward or transition")
    return (
        f"changes its arguments in place, in {name}. Write x = x + y, not x += y, or clone first."
    )


def _stateless(simulator: Simulator) -> str:
    alone = list(trial(simulator))
    in_turns = [step for step, _ in zip(trial(simulator), trial(simulator, seed=1), strict=True)]
    if same(alone, in_turns):
        return ""
    return (
        "keeps something about its patients on self, so two batches that take turns disturb each "
        "other. Return it from initial_hidden and in Outcome(hidden=...) instead."
    )


def _same_noise(simulator: Simulator) -> str:
    """Two batches share their noise, and every second patient has the same treatments in both."""
    alike = torch.arange(PATIENTS) % 2 == 1
    for other in (lambda given: given.roll(1, 0), torch.zeros_like):
        noises, choices = (Noise(0), Noise(0)), Noise(1)
        states = [simulator.reset(PATIENTS, noise) for noise in noises]
        for stage in range(1, simulator.horizon + 1):
            given = random_actions(simulator, states[0], choices)
            actions = (given, given.where(alike.view(-1, *[1] * (given.ndim - 1)), other(given)))
            steps = list(map(simulator.step, states, actions, noises))
            if not same(*(noise.uniform(4) for noise in noises)):
                return (
                    f"draws more noise under some treatments than others, at stage {stage}, so "
                    "policies would not meet the same patients. Draw for everyone, then select."
                )
            if not same(*(select(step, alike.nonzero()[:, 0]) for step in steps)):
                return (
                    f"lets one patient's treatment change another's course, at stage {stage}. "
                    "Give each patient their own noise, and use no statistic of the batch."
                )
            states = [step.state for step in steps]
    return ""


_CHECKS: dict[str, Callable[[Simulator], str]] = {
    "repeatable": _repeatable,
    "state_untouched": _state_untouched,
    "stateless": _stateless,
    "same_noise": _same_noise,
    "bellman": bellman.fault,
}
