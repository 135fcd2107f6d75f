"""One run: log, fit, roll out."""

import contextlib
import copy
import functools
import json
import platform
import time
import warnings
from importlib import metadata
from typing import Any

from stagewise.agents.registry import agent_class, make_agent_with
from stagewise.core.adapters import as_policy
from stagewise.core.devices import resolve_device
from stagewise.core.errors import (
    NoMatchError,
    NotApplicableError,
    PositivityWarning,
    StagewiseError,
    TooLargeError,
)
from stagewise.core.policy import Policy
from stagewise.core.seeding import borrowed_global_rng, derive_seed
from stagewise.envs import DTRVectorEnv, RandomPolicy, Simulator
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
    return Simulator(scenario_of(json.loads(cell)), seed)


def cell_log(cell: dict[str, Any], seed: int, purpose: str = "log") -> Dataset:
    """The log that a cell's agents learn from at a seed, or another one for another purpose."""
    simulator = _simulator(canonical(cell), seed)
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


def _learn(task: Task, simulator: Simulator) -> tuple[Any, float]:
    """The policy, and the seconds that learning it took."""
    if task.reference:
        return _reference(task, simulator), 0.0
    track = task.cell["feedback"]
    context = {"seed": task.seed, "device": task.device}
    context |= {} if track == "online" else {"feedback": track}
    agent = shipping.unpack(task.payload) if task.payload else agent_class(task.agent)
    if isinstance(agent, type):
        agent = make_agent_with(agent if task.payload else task.agent, task.options, **context)
    else:
        shipping.set_for_run(agent := copy.deepcopy(agent), context)
    source: Any
    if track == "online":
        learn, source = agent.learn, DTRVectorEnv(getattr(agent, "environments", 64), simulator)
    else:
        learn, source = agent.fit, _as_shown(cell_log(task.cell, task.seed), track)
    start = time.perf_counter()
    try:
        return learn(source), time.perf_counter() - start
    except TooLargeError as error:
        raise NotApplicableError(str(error)) from error


def _estimates(policy: Any, data: Dataset, task: Task) -> dict[str, dict[str, Any] | None]:
    """By estimator; None if nobody matched."""
    try:
        asked = ask(as_policy(policy), data)
    except StagewiseError:
        if task.reference:  # it acts on covariates that the log hides
            return {}
        raise
    found = dict[str, dict[str, Any] | None]()
    for name in task.estimators:
        method, options, estimated = parse_estimator(name, data.horizon)
        estimand = ask(as_policy(policy), data.replace(propensities=None)) if estimated else asked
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
        policy, seconds = _learn(task, simulator)
        seed = derive_seed(task.seed, "evaluate")
        result = vars(evaluate(policy, simulator, task.eval_patients, seed, task.device)).copy()
    del result["patients"]
    info = getattr(policy, "info", None)
    info = info if isinstance(info, dict) else {}
    result |= {"fit_seconds": seconds, "steps": info.get("steps"), "horizon": simulator.horizon}
    if "stage_weights" in info and simulator.stage_weights is not None:
        result["stage_weights"] = [float(weight) for weight in info["stage_weights"]]
        result["true_weights"] = simulator.stage_weights.tolist()
    if task.estimators:
        data = cell_log(task.cell, task.seed, "estimate")
        result["estimates"] = _estimates(policy, data, task)
    return result
