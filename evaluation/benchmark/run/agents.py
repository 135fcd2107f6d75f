"""One run: log, fit, roll out."""

import contextlib
import copy
import functools
import importlib
import time
import warnings
from typing import Any

from stagewise.agents.checkpoints import keyword_for
from stagewise.agents.registry import AGENTS, agent_class, make_agent_with, tags_of
from stagewise.core.adapters import as_policy
from stagewise.core.costs import is_within
from stagewise.core.devices import resolve_device
from stagewise.core.errors import NotApplicableError, StagewiseError, TooLargeError
from stagewise.core.outside_models.d3rlpy import quiet_d3rlpy
from stagewise.core.policy import Policy
from stagewise.core.seeding import borrowed_global_rng, derive_seed
from stagewise.core.utilities.json_values import NUMBER, json_part, require_fields
from stagewise.core.utilities.naming import resolve
from stagewise.envs import RandomPolicy, Simulator
from stagewise.envs.adapters.metered import Meter, MeteredVectorEnv
from stagewise.envs.contract.outside import is_outside
from stagewise.envs.finite_dynamics import exact_tables
from stagewise.evaluation.benchmark.plan import fingerprint, shipping
from stagewise.evaluation.benchmark.plan.fingerprint import versions
from stagewise.evaluation.benchmark.plan.logs import for_the_problem, log_of
from stagewise.evaluation.benchmark.records.cell import (
    Cell,
    as_scored,
    floor_of,
    own_names,
    simulator_of,
)
from stagewise.evaluation.benchmark.records.figures import in_brief, in_full
from stagewise.evaluation.benchmark.records.plans import BLIND, RunPlan
from stagewise.evaluation.benchmark.run.curves import Curve
from stagewise.evaluation.benchmark.run.estimators import estimates_of, run_ladder
from stagewise.evaluation.benchmark.run.hiding import hidden_from, hidden_log
from stagewise.evaluation.benchmark.run.schedules import best_schedule
from stagewise.evaluation.estimators.interface import is_built_in
from stagewise.evaluation.rollouts.interface import evaluate
from stagewise.evaluation.rollouts.outcome import Evaluation
from stagewise.offline_data import make_behavior
from stagewise.offline_data.mixtures import behavior_parts

_code_when_first_run = functools.cache(fingerprint.of_own)  # a process keeps what it imported
_unpacked = functools.lru_cache(maxsize=1)(shipping.unpack)


def _own_names(plan: RunPlan) -> tuple[str, ...] | None:
    """The researcher's code in a run; None if any of it was sent, and not named."""
    if (
        plan.payload
        or plan.cell_payload
        or any(recipe["payload"] for recipe in plan.estimators.values())
    ):
        return None
    names = (plan.agent, *own_names(plan.cell), *(one["name"] for one in plan.estimators.values()))
    return tuple(name for name in names if not is_built_in(name))


def _agent_of(plan: RunPlan) -> Any:
    """The run's agent, as a class or an instance."""
    return _unpacked(plan.payload) if plan.payload else agent_class(plan.agent)


def load_code(plan: RunPlan) -> None:
    """Import a run's own code, and what its agent would import within its fit time."""
    for name, kind in own_names(plan.cell).items():
        resolve(kind, name)
    recipes = list(plan.estimators.values())
    if plan.ladder:
        recipes.append({"name": plan.agent, "payload": plan.payload})
    for recipe in recipes:
        if recipe["payload"]:
            shipping.unpack(recipe["payload"])
        elif is_built_in(recipe["name"]):
            for module in ("sklearn.ensemble", "scipy.stats"):
                importlib.import_module(module)
        else:
            resolve("estimator", recipe["name"])
    if not (plan.reference or plan.ladder):
        _agent_of(plan)
        if plan.agent in AGENTS:
            tags = tags_of(plan.agent)
            with quiet_d3rlpy() if tags.library == "d3rlpy" else contextlib.nullcontext():
                for module in filter(None, [*tags.imports, tags.library]):
                    importlib.import_module(module)
    _code_when_first_run(_own_names(plan) or ())


def warm_up(plan: RunPlan) -> None:
    """Do once, before a process is copied, what each copy would do again. It runs only our code."""
    versions()
    if not is_outside(plan.cell["scenario"]):
        for cell in (plan.cell, as_scored(plan.cell)):
            if (simulator := simulator_of(cell, plan.seed).continuous).limit:
                simulator.oracles  # noqa: B018


def provenance(plan: RunPlan) -> dict[str, Any]:
    """Where and with what code a run takes place. Code other than the study's own is refused."""
    if (names := _own_names(plan)) is not None and _code_when_first_run(names) != plan.code:
        raise StagewiseError(
            "Where this run took place, your own code differs from that which the study started "
            "with. Update the workers' copy, or run the study again."
        )
    code = plan.code or fingerprint.of_built_in()
    return {"device": str(resolve_device(plan.device)), "versions": versions(), "code": code}


def _reference(plan: RunPlan, simulator: Simulator) -> list[tuple[float, Policy]]:
    """The policy with a share of 1, or each part of a mixed behaviour with its own."""
    if plan.agent == BLIND:
        return [(1.0, best_schedule(simulator))]
    if plan.agent in ("behavior", "least-cost"):
        name = plan.cell["behavior"] if plan.agent == "behavior" else plan.agent
        parts = behavior_parts(name, simulator)
        return [(share, make_behavior(part, simulator)) for share, part in parts]
    policies = simulator.references | {
        "oracle": simulator.oracle,
        "lookahead": simulator.lookahead,
        "random": RandomPolicy(),
    }
    if plan.agent not in policies:
        raise NotApplicableError(f"{plan.cell['scenario']} has no reference {plan.agent!r}.")
    return [(1.0, policies[plan.agent])]


def _learn(plan: RunPlan, simulator: Simulator) -> tuple[Any, dict[str, Any]]:
    """The policy, and what learning it took and showed."""
    track, meter = plan.cell["feedback"], Meter(plan.online_steps)
    context = {"seed": plan.seed, "device": plan.device}
    context |= {} if track == "online" else {"feedback": track}
    agent = _agent_of(plan)
    if isinstance(agent, type):
        agent = make_agent_with(agent if plan.payload else plan.agent, plan.options, **context)
    else:
        shipping.set_for_run(agent := copy.deepcopy(agent), context)
    source: Any
    if track == "online":
        count = getattr(agent, "environments", 64)
        learn, source = agent.learn, MeteredVectorEnv(count, simulator, plan.seed, meter)
    else:
        learn, source = agent.fit, log_of(plan.cell, plan.seed, plan.log)
        source = hidden_log(source, plan.hide) if plan.hide else source
    patients = min(plan.curve_patients, plan.eval_patients)
    curve = Curve(lambda policy: _scored(plan, as_policy(policy), as_scored(plan.cell), patients))
    start = time.perf_counter()
    try:
        policy = learn(source, **keyword_for(learn, curve.add if patients else None))
    except TooLargeError as error:
        raise NotApplicableError(str(error)) from error
    steps = meter.steps if track == "online" else None
    cost = {"fit_seconds": time.perf_counter() - start - curve.seconds, "steps": steps}
    policy = for_the_problem(policy, source, plan.seed, plan.log)
    return policy, cost | ({"curve": curve.points} if curve.points else {})


def _scored(
    plan: RunPlan, policy: Policy, cell: Cell, patients: int, compile: bool = False
) -> Evaluation:
    if not plan.reference:
        _require_fair(plan, policy)
    simulator, seed = simulator_of(cell, plan.seed), derive_seed(plan.seed, "evaluate")
    options: dict[str, Any] = {"compile": compile, "floor": floor_of(cell)}
    return evaluate(policy, simulator, patients, seed, plan.device, **options)


def final_score(plan: RunPlan, policy: Policy) -> Evaluation:
    """A policy on the run's test patients."""
    return _scored(plan, policy, as_scored(plan.cell), plan.eval_patients, plan.compile)


def _figures(plan: RunPlan, learned: Any, cell: Cell) -> dict[str, Any]:
    """Those of the run's policy on a cell's patients. A reference is that cell's own."""
    simulator = simulator_of(cell, plan.seed)
    parts = _reference(plan, simulator) if plan.reference else [(1.0, as_policy(learned))]
    if plan.hide:
        log = log_of(plan.cell, plan.seed)
        parts = [(share, hidden_from(part, log, plan.hide)) for share, part in parts]
    scored = [_scored(plan, part, cell, plan.eval_patients, plan.compile) for _, part in parts]
    found = dict(_mean([share for share, _ in parts], list(map(in_full, scored))))
    if limit := simulator.limit:  # a mixture may keep it although a part does not
        found["within_limit"] = is_within(limit, found["cost"], found["cost_stderr"])
    return found


def at_home(plan: RunPlan, learned: Any) -> dict[str, Any]:
    """If a run is scored on other patients than its log's, its figures on those of the log too."""
    if "scored_on" not in plan.cell:
        return {}
    return {"at_home": in_brief(_figures(plan, learned, plan.cell))}


def _mean(shares: list[float], figures: list[Any]) -> Any:
    """The figures of a mixture, from those of its parts. Standard errors are upper bounds."""
    first = figures[0]
    if len(figures) == 1 or isinstance(first, str | None):
        return first
    if isinstance(first, dict):
        return {key: _mean(shares, [one[key] for one in figures]) for key in first}
    if isinstance(first, tuple):
        return [_mean(shares, list(stage)) for stage in zip(*figures, strict=True)]
    if isinstance(first, bool):
        return any(figures)
    return sum(share * figure for share, figure in zip(shares, figures, strict=True))


def _require_fair(plan: RunPlan, policy: Policy) -> None:
    """Refuse an agent's policy that asks to be shown more than its rivals are."""
    if policy.privileged and plan.ranked:
        raise StagewiseError(
            "The policy is privileged, so it would be shown the true state. On a leaderboard only "
            "the reference policies are."
        )
    if policy.sees_rewards and plan.cell["feedback"] == "total":
        raise StagewiseError(
            "The policy sets sees_rewards, but the total track has no stage rewards. Use "
            "feedback='stage'."
        )


def recorded(plan: RunPlan, policy: Any) -> dict[str, Any]:
    """What a run keeps beside its scores: its horizon, and what is JSON in `policy.info`.

    Any stage weights in that stand beside the true ones. Under a limit, it also keeps the exact
    frontier of a finite problem.
    """
    simulator = simulator_of(as_scored(plan.cell), plan.seed)
    try:
        info, dropped = json_part(getattr(policy, "info", None))
    except Exception:
        info, dropped = {}, ["all of it"]
    if dropped:
        names = ", ".join(dropped[:5])
        warnings.warn(f"Not kept of policy.info, as too large or not JSON: {names}.", stacklevel=1)
    found = {"horizon": simulator.horizon, "info": info}
    if simulator.limit and (tables := exact_tables(simulator.dynamics)):
        corners = tables.frontier(simulator.limit.measure)
        found["frontier"] = [{"cost": cost, "value": value} for cost, value in corners]
    with contextlib.suppress(ValueError):
        require_fields(info, {"stage_weights": [NUMBER]})
        true = simulator.stage_weights
        if true is not None and len(info["stage_weights"]) == len(true):
            found |= {"stage_weights": info["stage_weights"], "true_weights": true.tolist()}
    return found


def run_plan(plan: RunPlan) -> dict[str, Any]:
    """The run's measurements, as JSON values."""
    if plan.ladder:
        return run_ladder(plan)
    simulator = simulator_of(plan.cell, plan.seed)
    with borrowed_global_rng(derive_seed(plan.seed, "global")):  # outside agents may rely on these
        if plan.reference:
            parts = _reference(plan, simulator)
            learned, cost = parts[0][1], {"fit_seconds": 0.0, "steps": None}
        else:
            learned, cost = _learn(plan, simulator)
            parts = [(1.0, as_policy(learned))]
        result = _figures(plan, learned, as_scored(plan.cell)) | at_home(plan, learned)
        if plan.estimators:
            result["estimates"] = estimates_of(parts[0][1], plan) if len(parts) == 1 else {}
            result["estimators"] = list(plan.estimators)
    return result | cost | recorded(plan, learned)
