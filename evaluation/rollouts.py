"""A policy's true value, from closed-loop rollouts."""

import math
import warnings
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch

from stagewise.agents import FittedPolicy
from stagewise.core.adapters import as_policy
from stagewise.core.devices import require_memory, resolve_device
from stagewise.core.limits import check_limits
from stagewise.core.policy import Policy, fitted_to
from stagewise.core.utilities.json_values import json_part
from stagewise.core.utilities.options import Count, check
from stagewise.core.utilities.reachable import Snapshot
from stagewise.envs import RandomPolicy, Simulator
from stagewise.envs.contract.trials import prepared
from stagewise.envs.discretized import AtLevels, Discretized
from stagewise.envs.rollout import BLOCK
from stagewise.envs.wrappers import as_wrapped
from stagewise.evaluation.engines import Engine, compiled, eager
from stagewise.evaluation.scores import Totals, contradicts_oracle, score
from stagewise.evaluation.summaries import Progress, summarise
from stagewise.offline_data.collection import is_logged


@dataclass(frozen=True)
class Evaluation:
    """How a policy did, beside the oracle and chance on the same patients.

    Attributes:
        value, stderr: the mean return, and its Monte Carlo standard error, which is infinite for a
            single patient.
        oracle_value: the oracle's mean return on the same patients.
        random_value: that of the policy which picks among the allowed treatments at random.
        regret: `oracle_value - value`.
        score, score_stderr: 0 for the random policy and 100 for the oracle; NaN if they are equal.
        accuracy: the share of real decisions that were the oracle's, or known to be as good. It is
            NaN in a dosing problem, which has `distance` instead.
        stage_accuracy: the same by stage; NaN where nobody had a choice.
        oracle: `exact`, `upper bound` or `reference`, as in `Simulator.oracle_kind`.
        patients: how many patients were rolled out.
        decision_regret: the decisions' exact regrets, summed. It is `regret` with far less noise,
            and None if Q* is not known.
        forbidden: the picks that were not allowed, and were replaced by an allowed one at random,
            or the doses that were out of range, and were clipped.
        measures: the mean over patients of each of the problem's measures, summed over an episode.
            For an event such as `death`, that is its rate.
        measure_stderrs: their standard errors, under the same names.
        distance: the mean absolute difference between a dose and the oracle's, in the dose's units.
        privileged: whether the policy was shown the true state, which no agent's is.
        compiled: whether the policy's rollout ran as compiled graphs.
    """

    value: float
    stderr: float
    oracle_value: float
    random_value: float
    regret: float
    score: float
    accuracy: float
    stage_accuracy: tuple[float, ...]
    oracle: str
    patients: int
    score_stderr: float = math.nan
    decision_regret: float | None = None
    forbidden: int = 0
    measures: dict[str, float] = field(default_factory=dict, hash=False)
    measure_stderrs: dict[str, float] = field(default_factory=dict, hash=False)
    distance: float | None = None
    privileged: bool = False
    compiled: bool = False


# The oracle's and the random policy's totals, by instance, then by (patients, seed, device). They
# hold for as long as the snapshot of its dynamics does.
_REFERENCES: weakref.WeakKeyDictionary[Simulator, tuple[Snapshot, dict[Any, list[Totals]]]] = (
    weakref.WeakKeyDictionary()
)


def evaluate(
    policy: Any,
    simulator: Any,
    patients: int = 10_000,
    seed: int = 2,
    device: str | torch.device = "auto",
    *,
    progress: Progress | None = None,
    compile: bool = False,
) -> Evaluation:
    """Roll a policy out on new patients, and score it against the oracle and chance.

    For one seed, every policy meets the same patients and noise, on every device. On the CPU,
    blocks of patients share `torch.get_num_threads()` threads, and the result does not depend on
    that number.

    Args:
        policy: anything that `as_policy` takes.
        simulator: a `Simulator`, or a stagewise environment, whose time limit and reward wrappers
            then apply.
        patients: how many to roll out. Memory does not grow with them.
        seed: picks the patients. The training log's seed gives that log's patients, and draws a
            warning.
        device: `cpu`, `cuda`, `mps`, or `auto` for a GPU if one works.
        progress: a function that is told the work done so far, and its total.
        compile: whether each stage runs as one `torch.compile` graph, which pays for many millions
            of decisions. A seed then gives other patients, again the same on every device. What
            cannot be compiled runs eagerly on those, with a warning.
    """
    patients, simulator = check("patients", patients, Count), as_wrapped(simulator)
    check_limits(patients=patients)
    where = resolve_device(device)
    policy = given = as_policy(policy)
    if not check("compile", compile, bool) and _trained_on(policy, simulator, seed):
        warnings.warn(
            f"seed={seed} gives the patients of the training log, on whom a policy may do better "
            "than on new ones. Evaluate with another seed.",
            stacklevel=2,
        )
    policy = fitted_to(policy, simulator, where)
    if isinstance(simulator.dynamics, Discretized):  # on the same scale as a dosing policy
        policy = AtLevels(policy, simulator.dynamics.levels.to(where))
        simulator = simulator._continuous
    require_memory(
        64 * min(patients, BLOCK) * simulator.dynamics.covariates, "One block of patients"
    )
    with prepared(simulator, patients, where) as placed:
        start: Callable[..., Engine] = compiled if compile else eager
        origin = {"origin": (given, simulator.dynamics)} if compile else {}
        engine = start(policy, placed, patients, seed, **origin)
        own = summarise(engine, patients, progress)
        known, key = _known_references(simulator), (patients, seed, where.type, compile)
        if key not in known:
            known[key] = [
                summarise(start(reference, placed, patients, seed), patients).totals
                for reference in (placed.simulator.oracle, RandomPolicy())
            ]
    oracle, chance = known[key]
    totals, kind = (own.totals, oracle, chance), simulator.oracle_kind
    if (
        kind != "reference"
        and not simulator._trusted
        and contradicts_oracle(simulator, *totals, patients)
    ):
        kind = "reference"
        warnings.warn(
            f"{type(simulator.dynamics).__name__} sets exact = True, but the returns contradict "
            "its q_star or its rule. The score is formed from the returns instead, against the "
            "rule as a reference. check_dynamics says where it is wrong.",
            stacklevel=2,
        )
    exact = simulator.has_q_star and kind != "reference"
    scored = score(simulator, *totals, patients, exact)
    value, oracle_value, random_value = (float(each.means.rewards) for each in totals)
    counts, has_doses = own.counts, simulator.doses is not None
    return Evaluation(
        value=value,
        stderr=own.stderr,
        oracle_value=oracle_value,
        random_value=random_value,
        regret=oracle_value - value,
        score=scored.score,
        accuracy=math.nan if has_doses else float(counts.right.sum() / counts.made.sum()),
        stage_accuracy=() if has_doses else tuple((counts.right / counts.made).tolist()),
        distance=float(counts.distance.sum() / counts.made.sum()) if has_doses else None,
        oracle=kind,
        patients=patients,
        score_stderr=scored.stderr,
        decision_regret=scored.loss if exact else None,
        forbidden=int(counts.forbidden.sum()),
        measures=own.measures,
        measure_stderrs=own.measure_stderrs,
        privileged=bool(policy.privileged),
        compiled=engine.compiled,
    )


def _trained_on(policy: Policy, simulator: Simulator, seed: int) -> bool:
    """Our policies record their log. Any other may have learned from this simulator's logs."""
    if not isinstance(policy, FittedPolicy):
        return not (policy.privileged or type(policy) is RandomPolicy) and is_logged(
            simulator, seed
        )
    origin, here = policy.info.get("data", {}), json_part(simulator.describe())[0]
    same_problem = all(origin.get(key, value) == value for key, value in here.items())
    return origin.get("seed") == seed and same_problem


def _known_references(simulator: Simulator) -> dict[Any, list[Totals]]:
    """Nothing is kept for a researcher's dynamics, which may depend on anything at all."""
    if not simulator._trusted:
        return {}
    now = Snapshot(simulator.dynamics)
    if simulator not in _REFERENCES or _REFERENCES[simulator][0] != now:
        _REFERENCES[simulator] = (now, {})
    return _REFERENCES[simulator][1]
