"""One run: log, fit, roll out."""

import contextlib
import copy
import functools
import importlib
import json
import platform
import time
import warnings
from importlib import metadata
from typing import Any

from stagewise.agents.registry import AGENTS, agent_class, make_agent_with
from stagewise.core.adapters import as_policy
from stagewise.core.devices import in_float32, resolve_device
from stagewise.core.errors import (
    NoMatchError,
    NotApplicableError,
    PositivityWarning,
    StagewiseError,
    TooLargeError,
)
from stagewise.core.json_values import NUMBER, json_part, require_fields
from stagewise.core.naming import resolve
from stagewise.core.outside_models.d3rlpy import quiet_d3rlpy
from stagewise.core.policy import Policy
from stagewise.core.seeding import borrowed_global_rng, derive_seed
from stagewise.envs import RandomPolicy, Simulator
from stagewise.envs.adapters.metered import Meter, MeteredVectorEnv
from stagewise.envs.outside import is_outside
from stagewise.evaluation.estimators.estimate import ask, estimate, parse_estimator
from stagewise.evaluation.rollouts import evaluate
from stagewise.evaluation.study import fingerprint, shipping
from stagewise.evaluation.study.config import Task, canonical, own_code, scenario_of
from stagewise.offline_data import Dataset, collect, make_behavior

_PACKAGES = (
    *("stagewise", "torch", "numpy", "scipy", "scikit-learn", "gymnasium"),
    *("d3rlpy", "stable-baselines3", "distributed", "icu-sepsis"),
)


@functools.cache
def versions() -> dict[str, str]:
    """Of Python and the packages that results depend on."""
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


_code_when_first_run = functools.cache(own_code)  # this process goes on with what it imported
_unpacked = functools.lru_cache(maxsize=1)(shipping.unpack)


def load_code(task: Task) -> None:
    """Import a run's agent and scenario, and what the agent would import within its fit time."""
    if is_outside(scenario := task.cell["scenario"]):
        resolve("scenario", scenario)
    if not task.reference:
        agent = _unpacked(task.payload) if task.payload else agent_class(task.agent)
        if task.agent in AGENTS:
            for module in getattr(agent, "_imports", ()):
                importlib.import_module(module)
            if (extra := getattr(agent, "_extra", None)) == "d3rlpy":
                with quiet_d3rlpy():
                    pass
            elif extra:
                importlib.import_module(extra)
    if not task.payload:
        _code_when_first_run(task.agent, scenario)


def warm_up(task: Task) -> None:
    """Do once, before a process is copied, what each copy would do again. It runs only our code."""
    versions()
    if not is_outside(task.cell["scenario"]):
        _simulator(canonical(task.cell), task.seed)


def provenance(task: Task) -> dict[str, Any]:
    """Where and with what code a run takes place. Code other than the study's own is refused."""
    if not task.payload and _code_when_first_run(task.agent, task.cell["scenario"]) != task.code:
        raise StagewiseError(
            "Where this run took place, your agent's or scenario's code differs from that which "
            "the study started with. Update the workers' copy, or run the study again."
        )
    code = task.code or fingerprint.of_built_in_agents()
    return {"device": str(resolve_device(task.device)), "versions": versions(), "code": code}


@functools.lru_cache(maxsize=2)
def _simulator(cell: str, seed: int) -> Simulator:
    """Kept between runs, and with it the oracle's rollout."""
    with in_float32():
        return Simulator(scenario_of(json.loads(cell)), seed)


def cell_log(cell: dict[str, Any], seed: int, purpose: str = "log") -> Dataset:
    """The log that a cell's agents learn from at a seed, or another one for another purpose."""
    simulator = _simulator(canonical(cell), seed)
    with in_float32():
        return collect(simulator, cell["patients"], cell["behavior"], derive_seed(seed, purpose))


def _reference(task: Task, simulator: Simulator) -> Policy:
    policies = simulator.references | {
        "oracle": simulator.oracle,
        "lookahead": simulator.lookahead,
        "behavior": make_behavior(task.cell["behavior"], simulator),
        "random": RandomPolicy(),
    }
    if task.agent not in policies:
        raise NotApplicableError(f"{task.cell['scenario']} has no reference {task.agent!r}.")
    return policies[task.agent]


def _as_shown(log: Dataset, track: str) -> Dataset:
    """What an agent gets. Without its metadata, a log cannot be traced back to its simulator."""
    if track != "total":
        return log.replace(metadata=None)
    last = log._arrays().last
    totals = {name: values.sum(dim=1, keepdim=True) * last for name, values in log.measures.items()}
    return log.replace(metadata=None, rewards=None, measures=totals)


def _learn(task: Task, simulator: Simulator) -> tuple[Any, dict[str, Any]]:
    """The policy, and what learning it took."""
    if task.reference:
        return _reference(task, simulator), {"fit_seconds": 0.0, "steps": None}
    track, meter = task.cell["feedback"], Meter(task.online_steps)
    context = {"seed": task.seed, "device": task.device}
    context |= {} if track == "online" else {"feedback": track}
    agent = _unpacked(task.payload) if task.payload else agent_class(task.agent)
    if isinstance(agent, type):
        agent = make_agent_with(agent if task.payload else task.agent, task.options, **context)
    else:
        shipping.set_for_run(agent := copy.deepcopy(agent), context)
    source: Any
    if track == "online":
        count = getattr(agent, "environments", 64)
        learn, source = agent.learn, MeteredVectorEnv(count, simulator, task.seed, meter)
    else:
        learn, source = agent.fit, _as_shown(cell_log(task.cell, task.seed), track)
    start = time.perf_counter()
    try:
        policy = learn(source)
    except TooLargeError as error:
        raise NotApplicableError(str(error)) from error
    steps = meter.steps if track == "online" else None
    return policy, {"fit_seconds": time.perf_counter() - start, "steps": steps}


def _require_fair(task: Task, policy: Policy) -> None:
    """Refuse an agent's policy that asks to be shown more than its rivals are."""
    if policy.privileged and task.ranked:
        raise StagewiseError(
            "The policy is privileged, so it would be shown the true state. On a leaderboard only "
            "the reference policies are."
        )
    if policy.sees_rewards and task.cell["feedback"] == "total":
        raise StagewiseError(
            "The policy sets sees_rewards, but the total track has no stage rewards. Use "
            "feedback='stage'."
        )


def _recorded(policy: Any, simulator: Simulator) -> dict[str, Any]:
    """What is JSON in `policy.info`, and any stage weights in it beside the true ones."""
    try:
        info, dropped = json_part(getattr(policy, "info", None))
    except Exception:
        info, dropped = {}, ["all of it"]
    if dropped:
        names = ", ".join(dropped[:5])
        warnings.warn(f"Not kept of policy.info, as too large or not JSON: {names}.", stacklevel=1)
    with contextlib.suppress(ValueError):
        require_fields(info, {"stage_weights": [NUMBER]})
        true = simulator.stage_weights
        if true is not None and len(info["stage_weights"]) == len(true):
            weights = {"stage_weights": info["stage_weights"], "true_weights": true.tolist()}
            return {"info": info} | weights
    return {"info": info}


def _estimates(policy: Policy, data: Dataset, task: Task) -> dict[str, dict[str, Any] | None]:
    """By estimator; None if nobody matched."""
    try:
        asked = ask(policy, data)
    except StagewiseError:
        if task.reference:  # it acts on covariates that the log hides
            return {}
        raise
    found = dict[str, dict[str, Any] | None]()
    for name in task.estimators:
        method, options, estimated = parse_estimator(name, data.horizon)
        estimand = ask(policy, data.replace(propensities=None)) if estimated else asked
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", PositivityWarning)  # the notes hold it
                own = estimate(estimand, method, **options)
        except NotApplicableError as error:
            warnings.warn(str(error), stacklevel=1)
        except NoMatchError:
            found[name] = None
        else:
            doubts = {"size": own.effective_sample_size, "noted": bool(own.notes)}
            found[name] = {"value": own.value, "interval": own.interval} | doubts
    return found


def run_task(task: Task) -> dict[str, Any]:
    """The run's measurements, as JSON values."""
    simulator = _simulator(canonical(task.cell), task.seed)
    with borrowed_global_rng(derive_seed(task.seed, "global")):  # outside agents may rely on these
        learned, cost = _learn(task, simulator)
        policy, seed = as_policy(learned), derive_seed(task.seed, "evaluate")
        if not task.reference:
            _require_fair(task, policy)
        result = vars(evaluate(policy, simulator, task.eval_patients, seed, task.device)).copy()
        del result["patients"]
        if task.estimators:
            data = cell_log(task.cell, task.seed, "estimate")
            result["estimates"] = _estimates(policy, data, task)
    return result | cost | {"horizon": simulator.horizon} | _recorded(learned, simulator)
