"""Checking a problem's limit, and finding its oracle under it.

Each function takes a `Simulator` on the CPU. They cannot name that class, since it calls them.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stagewise.core.costs import Limit
from stagewise.core.devices import one_thread
from stagewise.core.errors import StagewiseError, unknown
from stagewise.core.policy import Policy, check_shape, guarded
from stagewise.core.seeding import Noise, borrowed_global_rng, derive_seed
from stagewise.envs.limited.policies import Blend, ByState
from stagewise.envs.limited.programme import Programme
from stagewise.envs.records import State
from stagewise.envs.references import RandomPolicy
from stagewise.envs.solved import exact_tables

_PATIENTS = 4096  # on whom each candidate is tried; no log or score has them
_MARGIN = 2  # standard errors, by which a candidate's cost must be below the bound
_HALVINGS = 7  # of the weight of a blend


class Oracles(NamedTuple):
    """A problem's policies under its limit."""

    best: Policy
    cheapest: Policy
    words: str  # what the best one is


class _Trial(NamedTuple):
    words: str
    policy: Policy
    value: float
    cost: float
    upper: float  # the cost with its margin


def check_limit(simulator: Any) -> None:
    """Refuse a limit on a measure that the problem lacks, or one that its tables cannot keep."""
    limit, names = simulator.limit, simulator.stepper.outline.measures
    if not names:
        raise StagewiseError(
            f"The limit {limit} needs a measure, and this problem has none. A problem "
            "gives its measures in Outcome(measures=...)."
        )
    if limit.measure not in names:
        raise unknown("measure", limit.measure, names)
    if tables := exact_tables(simulator.dynamics):
        tables._programme(limit.measure).require_keepable(limit)


def find_oracles(simulator: Any) -> Oracles:
    """They are exact where the problem is tables, and otherwise found by a search."""
    if tables := exact_tables(simulator.dynamics):
        return _exact_oracles(simulator, tables._programme(simulator.limit.measure))
    return _searched_oracles(simulator)


def _exact_oracles(simulator: Any, programme: Programme) -> Oracles:
    """Those of a finite problem."""
    limit = simulator.limit
    tightest = limit._replace(bound=programme.cheapest.cost)
    best, cheapest = (
        ByState(simulator.reference("rule"), torch.tensor(programme.solve(one).chances).float())
        for one in (limit, tightest)
    )
    return Oracles(best, cheapest, "the solution of the linear programme")


def _searched_oracles(simulator: Any) -> Oracles:
    """The problem's rule if that keeps the limit. Otherwise, the best of those that do.

    The candidates are its references that need no memory, random treatment, each fixed treatment,
    and the rule moved toward one of those just far enough.
    """
    limit, rule = simulator.limit, simulator.reference("rule")
    with one_thread(), torch.no_grad(), borrowed_global_rng(0):
        own = _tried(simulator, "the problem's rule", rule)
        treatments = _fixed_treatments(simulator)
        fixed = {
            name: _tried(simulator, f"always {name}", Blend(rule, treatment, 1.0))
            for name, treatment in treatments.items()
        }
        others = simulator.references | {"random": RandomPolicy()}
        trials = [own, *fixed.values()] + [
            _tried(simulator, f"the reference {name}", policy)
            for name, policy in others.items()
            if _is_memoryless(simulator, policy)
        ]
        cheapest = min(trials, key=lambda trial: (trial.cost, -trial.value))
        if own.upper <= limit.bound:
            return Oracles(rule, cheapest.policy, own.words)
        if keeping := [name for name in fixed if fixed[name].upper <= limit.bound]:
            name = min(keeping, key=lambda name: _loss_for_each_saving(own, fixed[name]))
            trials += _blends(simulator, name, treatments[name])
    within = [trial for trial in trials if trial.upper <= limit.bound]
    if not within:
        raise _unkept(limit, cheapest)
    best = max(within, key=lambda trial: trial.value)
    return Oracles(best.policy, cheapest.policy, best.words)


def oracle_actions(simulator: Any, state: State, noise: Noise) -> Tensor:
    """What the oracle gives these patients, on any device. Under a limit it may randomise."""
    if simulator.limit is None:
        return simulator.stepper.best(state.truth)
    return _actions(simulator, guarded(simulator.oracle), state, noise)


def _actions(simulator: Any, policy: Policy, state: State, noise: Noise) -> Tensor:
    seen = state.truth if policy.privileged else state.observation
    choice = check_shape(policy.act(seen, None)[0], seen)
    return simulator.stepper.actions.draw(choice, noise, len(seen))[0]


def _fixed_treatments(simulator: Any) -> dict[str, Tensor]:
    if doses := simulator.doses:
        levels = {"the lowest dose": -1.0, "the middle dose": 0.0, "the highest dose": 1.0}
        return {name: doses.from_unit(torch.full((doses.count,), u)) for name, u in levels.items()}
    names = (f"treatment {arm} ({label})" for arm, label in enumerate(simulator.labels))
    return dict(zip(names, torch.eye(simulator.arms), strict=True))


def _is_memoryless(simulator: Any, policy: Policy) -> bool:
    """An environment asks its oracle at any stage, so an oracle has only the present to go on."""
    state = simulator.reset(2, Noise(0))
    seen = state.truth if policy.privileged else state.observation
    return not policy.sees_rewards and guarded(policy).act(seen, None)[1] is None


def _loss_for_each_saving(rule: _Trial, fixed: _Trial) -> float:
    return (rule.value - fixed.value) / (rule.upper - fixed.upper)


def _blends(simulator: Any, name: str, treatment: Tensor) -> list[_Trial]:
    """Those that a bisection meets, on its way to the least weight that keeps the limit."""
    rule, over, within, trials = simulator.reference("rule"), 0.0, 1.0, []
    for _ in range(_HALVINGS):
        weight = (over + within) / 2
        words = f"the problem's rule, moved {weight:.0%} of the way to {name}"
        trials.append(_tried(simulator, words, Blend(rule, treatment, weight)))
        keeps = trials[-1].upper <= simulator.limit.bound
        over, within = (over, weight) if keeps else (weight, within)
    return trials


def _tried(simulator: Any, words: str, policy: Policy) -> _Trial:
    noise, choices = (Noise(derive_seed(0, "limit", name)) for name in ("patients", "choices"))
    state, acting = simulator.reset(_PATIENTS, noise), guarded(policy)
    running, sums = torch.ones(_PATIENTS, dtype=torch.bool), torch.zeros(2, _PATIENTS).double()
    for _ in range(simulator.horizon):
        actions = _actions(simulator, acting, state, choices)
        step = simulator.stepper.step(state, actions, noise)
        sums += torch.stack([step.reward, step.cost(simulator.limit)]).where(running, 0)
        state, running = step.state, running if step.left is None else running & ~step.left
    value, cost = sums.mean(dim=1).tolist()
    margin = _MARGIN * float(sums[1].std()) / math.sqrt(_PATIENTS)
    return _Trial(words, policy, value, cost, cost + margin)


def _unkept(limit: Limit, cheapest: _Trial) -> StagewiseError:
    return StagewiseError(
        f"No known policy can keep the limit {limit}: the least expected cost is "
        f"{cheapest.cost:.4g}, or {cheapest.upper:.4g} with its margin for error, under "
        f"{cheapest.words}. A problem's reference_policies can offer a cheaper one."
    )
