"""An agent's run: log, fit, roll out."""

import contextlib
import copy
import functools
import importlib
import time
import warnings
from collections.abc import Callable
from typing import Any

from stagewise.agents.checkpoints import keyword_for
from stagewise.agents.registry import AGENTS, agent_class, make_agent_with, tags_of
from stagewise.core.adapters import as_policy
from stagewise.core.errors import NotApplicableError, StagewiseError, TooLargeError
from stagewise.core.outside_models.d3rlpy import quiet_d3rlpy
from stagewise.core.seeding import borrowed_global_rng, derive_seed
from stagewise.core.utilities.json_values import json_part
from stagewise.core.utilities.options import check
from stagewise.envs.adapters.metered import Meter, MeteredVectorEnv
from stagewise.envs.solved import exact_tables
from stagewise.evaluation.benchmark.plan import shipping
from stagewise.evaluation.benchmark.plan.logs import for_the_problem, log_of
from stagewise.evaluation.benchmark.plan.problems import cell_log, signature, simulator_of
from stagewise.evaluation.benchmark.records.cell import Table
from stagewise.evaluation.benchmark.records.plans import AgentPlan
from stagewise.evaluation.benchmark.records.run import Glance, Run
from stagewise.evaluation.benchmark.run import estimators, scoring
from stagewise.evaluation.benchmark.run.curves import Curve
from stagewise.evaluation.benchmark.run.hiding import hidden_log
from stagewise.evaluation.benchmark.run.new_patients import Ledger, NewPatients
from stagewise.evaluation.benchmark.run.own_log import own_estimates
from stagewise.offline_data import Dataset

_unpacked = functools.lru_cache(maxsize=1)(shipping.unpack)


def load(plan: AgentPlan) -> None:
    """Import the run's agent and estimators, and what the agent would import within its fit."""
    for recipe in plan.estimators.values():
        estimators.load_estimator(recipe)
    if plan.reference:
        return
    _agent_of(plan)
    if plan.entrant.name in AGENTS:
        tags = tags_of(plan.entrant.name)
        with quiet_d3rlpy() if tags.library == "d3rlpy" else contextlib.nullcontext():
            for module in filter(None, [*tags.imports, tags.library]):
                importlib.import_module(module)


def run(plan: AgentPlan) -> Run:
    """Of an agent, a reference policy or a control."""
    result: Table
    with borrowed_global_rng(derive_seed(plan.seed, "global")):  # outside agents may rely on these
        if plan.reference:
            parts = scoring.reference(plan.entrant.name, plan.cell, plan.seed)
            policy, result = parts[0][1], {"fit_seconds": 0.0}
        else:
            policy, result = _learn(plan)
            parts = [(1.0, as_policy(policy))]
        result |= scoring.figures(plan, policy, plan.cell.scored)
        result |= beside_the_score(plan, policy)
        if plan.is_candidate:
            result |= own_estimates(policy, plan)
        if plan.estimators:
            is_one_policy = len(parts) == 1
            result["estimates"] = (
                estimators.estimates_of(parts[0][1], plan) if is_one_policy else {}
            )
            result["estimators"] = list(plan.estimators)
    if plan.scores_behavior:
        result["logged"] = scoring.of_behavior(plan)
    return plan.ended(**result, status="ok")


def beside_the_score(plan: AgentPlan, policy: Any) -> Table:
    """What else a run keeps: its horizon, and what is JSON in `policy.info`.

    Any stage weights in that stand beside the true ones. Under a limit, it also keeps the exact
    frontier of a finite problem. Under `scored_on`, it has its figures on the log's own patients.
    """
    simulator = simulator_of(plan.cell.scored, plan.seed)
    found: Table = {"horizon": simulator.horizon}
    if plan.cell.scored_on:
        found["at_home"] = Glance.read(scoring.figures(plan, policy, plan.cell))
    if simulator.limit and (tables := exact_tables(simulator.dynamics)):
        corners = tables.frontier(simulator.limit.measure)
        found["frontier"] = [{"cost": cost, "value": value} for cost, value in corners]
    found["info"] = info = _info_of(policy)
    with contextlib.suppress(StagewiseError):
        learned = check("stage_weights", info.get("stage_weights"), list[float])
        if (true := simulator.stage_weights) is not None and len(learned) == len(true):
            found |= {"stage_weights": learned, "true_weights": true.tolist()}
    return found


def _info_of(policy: Any) -> Table:
    try:
        info, dropped = json_part(getattr(policy, "info", None))
    except Exception:
        info, dropped = {}, ["all of it"]
    if dropped:
        names = ", ".join(dropped[:5])
        warnings.warn(f"Not kept of policy.info, as too large or not JSON: {names}.", stacklevel=1)
    return info


def _agent_of(plan: AgentPlan) -> Any:
    """The run's agent, as a class or an instance."""
    recipe = plan.entrant
    return _unpacked(recipe.payload) if recipe.payload else agent_class(recipe.name)


def _made(plan: AgentPlan) -> Any:
    """The run's agent, with the run's seed, device and feedback."""
    agent, recipe = _agent_of(plan), plan.entrant
    context: Table = {"seed": plan.seed, "device": plan.device}
    if plan.cell.feedback != "online":
        context["feedback"] = plan.cell.feedback
    if isinstance(agent, type):
        options = recipe.options | plan.drawn
        return make_agent_with(agent if recipe.payload else recipe.name, options, **context)
    shipping.set_for_run(agent := copy.deepcopy(agent), context)
    return agent


def _learn(plan: AgentPlan) -> tuple[Any, Table]:
    """The policy, and what learning it took and showed."""
    agent, cell = _made(plan), plan.cell
    if cell.feedback == "online":
        simulator, meter = simulator_of(cell, plan.seed), Meter(plan.online_steps)
        env = MeteredVectorEnv(getattr(agent, "environments", 64), simulator, plan.seed, meter)
        policy, found = _timed(plan, agent.learn, env)
        return policy, found | {"steps": meter.steps}
    whole = cell_log(cell, plan.seed)
    signed = signature(whole)  # now, since an agent may edit its log
    log = log_of(whole, cell, plan.seed, plan.log)
    if plan.new_patients:
        policy, found = _fine_tuned(plan, agent, log)
    else:
        policy, found = _timed(plan, agent.fit, hidden_log(log, plan.hide) if plan.hide else log)
    return for_the_problem(policy, log, plan.seed, plan.log), found | {"log_signature": signed}


def _fine_tuned(plan: AgentPlan, agent: Any, log: Dataset) -> tuple[Any, Table]:
    """The agent's `fit`, and then its `learn`. Its curve is of the second, by patients treated."""
    fitted, first = _timed(plan.replace(curve_patients=0), agent.fit, log)
    with borrowed_global_rng(derive_seed(plan.seed, "global")):  # the agent's draws go on as before
        offline = Glance.read(scoring.figures(plan, fitted, plan.cell.scored))
    ledger = Ledger(simulator_of(plan.cell.scored, plan.seed), plan.new_patients)
    env = NewPatients(plan, ledger, getattr(agent, "environments", None))
    policy, found = _timed(plan, agent.learn, env, lambda: ledger.patients)
    with borrowed_global_rng(derive_seed(plan.seed, "global")):
        final = scoring.scored(plan, as_policy(policy), plan.cell.scored)
    is_exact, seed = final.decision_regret is not None, derive_seed(plan.seed, "ledger")
    regret = final.regret if final.decision_regret is None else final.decision_regret
    found["fit_seconds"] += first["fit_seconds"]
    found |= {"offline": offline, "steps": ledger.steps}
    return policy, found | {"online_regret": ledger.regret(is_exact, regret, seed)}


def _timed(
    plan: AgentPlan, learn: Any, source: Any, clock: Callable[[], int] | None = None
) -> tuple[Any, Table]:
    """A `clock` numbers the checkpoints, in place of the steps that the agent gives."""
    patients = min(plan.curve_patients, plan.eval_patients)
    brief = plan.replace(eval_patients=patients, compile=False)
    curve = Curve(lambda policy: scoring.scored(brief, as_policy(policy), plan.cell.scored))

    def add(step: int, policy: Any) -> None:
        curve.add(clock() if clock else step, policy)

    start = time.perf_counter()
    try:
        policy = learn(source, **keyword_for(learn, add if patients else None))
    except TooLargeError as error:
        raise NotApplicableError(str(error)) from error
    seconds = time.perf_counter() - start - curve.seconds
    return policy, {"fit_seconds": seconds, "curve": curve.points or None}
