"""A run's policy, or a reference, on the run's test patients and under its study's rules."""

import functools
import warnings
from typing import Any

from stagewise.core.adapters import as_policy
from stagewise.core.costs import is_within
from stagewise.core.errors import NotApplicableError, StagewiseError
from stagewise.core.policy import Policy
from stagewise.core.seeding import derive_seed
from stagewise.envs import RandomPolicy
from stagewise.evaluation.benchmark.plan.problems import as_shown, cell_log, simulator_of
from stagewise.evaluation.benchmark.records.cell import Cell, Table
from stagewise.evaluation.benchmark.records.names import BLIND
from stagewise.evaluation.benchmark.records.plans import AgentPlan, Recipe
from stagewise.evaluation.benchmark.records.run import Glance
from stagewise.evaluation.benchmark.run.hiding import hidden_from
from stagewise.evaluation.benchmark.run.schedules import best_schedule
from stagewise.evaluation.rollouts.interface import evaluate
from stagewise.evaluation.rollouts.outcome import Evaluation
from stagewise.offline_data import make_behavior
from stagewise.offline_data.mixtures import behavior_parts


def scored(plan: AgentPlan, policy: Policy, cell: Cell) -> Evaluation:
    """On the patients of `cell`, which is the plan's own or its `scored`."""
    if not plan.reference:
        require_fair(plan, policy)
    simulator, seed = simulator_of(cell, plan.seed), derive_seed(plan.seed, "evaluate")
    options: Table = {"compile": plan.compile, "floor": cell.floor}
    return evaluate(policy, simulator, plan.eval_patients, seed, plan.device, **options)


def fields_of(evaluation: Evaluation) -> Table:
    """Its figures, as a run holds them."""
    found = {name: figure for name, figure in vars(evaluation).items() if figure is not None}
    return found | {"stage_accuracy": list(evaluation.stage_accuracy)}


def figures(plan: AgentPlan, learned: Any, cell: Cell) -> Table:
    """Those of the run's policy on a cell's patients. A reference is that cell's own."""
    if plan.reference:
        parts = reference(plan.entrant.name, cell, plan.seed)
    else:
        parts = [(1.0, as_policy(learned))]
    if plan.hide:
        log = as_shown(cell_log(plan.cell, plan.seed), plan.cell)
        parts = [(share, hidden_from(part, log, plan.hide)) for share, part in parts]
    shares = [share for share, _ in parts]
    found = _mean(shares, [fields_of(scored(plan, part, cell)) for _, part in parts])
    if limit := simulator_of(cell, plan.seed).limit:  # a mixture may keep it though a part does not
        found["within_limit"] = is_within(limit, found["cost"], found["cost_stderr"])
    return found


def of_behavior(plan: AgentPlan) -> Glance | None:
    """The log's own policy on the same patients. No agent's run fails or warns for its sake."""
    place = (plan.cell.scored, plan.seed, plan.eval_patients, plan.device, plan.compile)
    try:
        with warnings.catch_warnings(action="ignore"):
            return _of_behavior(*place)
    except Exception as error:
        warnings.warn(f"The log's own policy was not scored: {error}", stacklevel=1)
        return None


@functools.lru_cache(maxsize=2)  # adjacent runs share a log
def _of_behavior(cell: Cell, seed: int, patients: int, device: str, compile: bool) -> Glance:
    plan = AgentPlan(
        cell=cell,
        problem="",
        label="behavior",
        entrant=Recipe(name="behavior"),
        reference=True,
        seed=seed,
        eval_patients=patients,
        device=device,
        compile=compile,
    )
    found = figures(plan, None, cell)
    return Glance(value=found["value"], score=found["score"])


def reference(name: str, cell: Cell, seed: int) -> list[tuple[float, Policy]]:
    """The policy with a share of 1, or each part of a mixed behaviour with its own."""
    simulator = simulator_of(cell, seed)
    if name == BLIND:
        return [(1.0, best_schedule(simulator))]
    if name in ("behavior", "least-cost"):
        parts = behavior_parts(cell.behavior if name == "behavior" else name, simulator)
        return [(share, make_behavior(part, simulator)) for share, part in parts]
    policies = simulator.references | {
        "oracle": simulator.oracle,
        "lookahead": simulator.lookahead,
        "random": RandomPolicy(),
    }
    if name not in policies:
        raise NotApplicableError(f"{cell.scenario} has no reference {name!r}.")
    return [(1.0, policies[name])]


def _mean(shares: list[float], figures: list[Any]) -> Any:
    """The figures of a mixture, from those of its parts. Standard errors are upper bounds."""
    first = figures[0]
    if len(figures) == 1 or isinstance(first, str):
        return first
    if isinstance(first, dict):
        return {key: _mean(shares, [one[key] for one in figures]) for key in first}
    if isinstance(first, list):
        return [_mean(shares, list(stage)) for stage in zip(*figures, strict=True)]
    if isinstance(first, bool):
        return any(figures)
    return sum(share * figure for share, figure in zip(shares, figures, strict=True))


def require_fair(plan: AgentPlan, policy: Policy) -> None:
    """Refuse an agent's policy that asks to be shown more than its rivals are."""
    if policy.privileged and plan.ranked:
        raise StagewiseError(
            "The policy is privileged, so it would be shown the true state. On a leaderboard only "
            "the reference policies are."
        )
    if policy.sees_rewards and plan.cell.feedback == "total":
        raise StagewiseError(
            "The policy sets sees_rewards, but total feedback has no stage rewards. Use "
            "feedback='stage'."
        )
