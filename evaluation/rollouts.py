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
from stagewise.core.costs import is_within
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
from stagewise.evaluation.scores import Totals, contradicts_oracle, mixed, score
from stagewise.evaluation.summaries import Progress, summarise
from stagewise.offline_data.behaviors import make_behavior, names_code
from stagewise.offline_data.collection import is_logged
from stagewise.offline_data.mixtures import behavior_parts, terms


@dataclass(frozen=True)
class Evaluation:
    """How a policy did, beside the oracle and chance on the same patients.

    Attributes:
        value, stderr: the mean return, and its Monte Carlo standard error, which is infinite for a
            single patient.
        oracle_value: the oracle's mean return on the same patients.
        random_value: that of the policy which picks among the allowed treatments at random.
        regret: `oracle_value - value`.
        score, score_stderr: 0 for the random policy and 100 for the oracle; NaN unless the
            oracle is the better of the two.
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
        limit: the bound of the problem's limit. Without one, this and the next three are None.
            With one, the oracle keeps it, but `accuracy` and `distance` still compare each action
            with the best one without it.
        cost, cost_stderr: the mean sum of the limit's measure, and its standard error.
        within_limit: whether the cost is at most the bound, or above it by two standard errors at
            most. The exact best policy's cost is often the bound itself.
        floor_value: the mean return of the `floor`. Without one, this and the next two are None.
        floor_score, floor_score_stderr: 0 for the floor and 100 for the oracle; NaN unless the
            oracle is the better of the two.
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
    limit: float | None = None
    cost: float | None = None
    cost_stderr: float | None = None
    within_limit: bool | None = None
    floor_value: float | None = None
    floor_score: float | None = None
    floor_score_stderr: float | None = None


# The totals of the oracle, the random policy and any floors: by instance, by (patients, seed,
# device), and by name. They hold for as long as the snapshot of its dynamics does.
_REFERENCES: weakref.WeakKeyDictionary[Simulator, tuple[Any, dict[Any, dict[str, Totals]]]] = (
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
    floor: Any = None,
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
        floor: the policy that has 0 in `floor_score`, where random treatment is too poor to compare
            with. It is a policy, or a behaviour as `collect` names it, such as `source`.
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
    policy, levelled = _ready(policy, simulator, where), simulator
    floors = [(share, _ready(part, simulator, where)) for share, part in _floors(floor, simulator)]
    simulator = simulator._continuous  # where levels are on the same scale as a dosing policy
    require_memory(
        64 * min(patients, BLOCK) * simulator.dynamics.covariates, "One block of patients"
    )
    with prepared(simulator, patients, where) as placed:
        start: Callable[..., Engine] = compiled if compile else eager
        origin = {"origin": (given, simulator.dynamics)} if compile else {}
        engine = start(policy, placed, patients, seed, **origin)
        own = summarise(engine, patients, progress)

        def totals_of(reference: Policy) -> Totals:
            return summarise(start(reference, placed, patients, seed), patients).totals

        known = _known_references(levelled, (patients, seed, where.type, compile))
        if "oracle" not in known:
            known["oracle"] = totals_of(placed.simulator.oracle)
            known["random"] = totals_of(RandomPolicy())
        lowest = known.get(f"floor {floor}") if _is_ours(floor) else None
        if floors and lowest is None:
            lowest = mixed([(share, totals_of(part)) for share, part in floors])
            if _is_ours(floor):
                known[f"floor {floor}"] = lowest
    totals = (own.totals, known["oracle"], known["random"])
    kind = _oracle_kind(simulator, totals, patients)
    exact = simulator.has_q_star and kind != "reference"
    scored = score(*totals, patients, exact, simulator._declared.random_gap)
    value, oracle_value, random_value = (float(each.means.rewards) for each in totals)
    counts, has_doses = own.counts, simulator.doses is not None
    further: dict[str, Any] = {}
    if limit := simulator.limit:
        cost, error = (by.get(limit.measure, 0.0) for by in (own.measures, own.measure_stderrs))
        further |= {"limit": limit.bound, "cost": cost, "cost_stderr": error}
        further["within_limit"] = is_within(limit, cost, error)
    if lowest is not None:
        over = score(own.totals, known["oracle"], lowest, patients, exact)
        further |= {"floor_score": over.score, "floor_score_stderr": over.stderr}
        further["floor_value"] = float(lowest.means.rewards)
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
        **further,
    )


def _ready(policy: Policy, simulator: Simulator, where: torch.device) -> Policy:
    """`policy`, checked and placed, to act in `simulator._continuous`."""
    policy = fitted_to(policy, simulator, where)
    if isinstance(simulator.dynamics, Discretized):
        return AtLevels(policy, simulator.dynamics.levels.to(where))
    return policy


def _floors(floor: Any, simulator: Simulator) -> list[tuple[float, Policy]]:
    """The floor's policy with a share of 1, or each part of a mixture with its own."""
    if floor is None:
        return []
    if not isinstance(floor, str):
        return [(1.0, as_policy(floor))]
    parts = behavior_parts("uniform" if floor == "random" else floor, simulator)
    return [(share, make_behavior(part, simulator)) for share, part in parts]


def _is_ours(floor: Any) -> bool:
    """Whether a floor is named, and has no code of a researcher's, which might change."""
    return isinstance(floor, str) and not any(names_code(name) for _, name in terms(floor))


def _oracle_kind(simulator: Simulator, totals: tuple[Totals, Totals, Totals], patients: int) -> str:
    """What the simulator says, unless the returns show that a researcher's claim is wrong."""
    kind = simulator.oracle_kind
    believed = simulator._trusted or simulator.limit  # a policy over a limit may beat its oracle
    if kind == "reference" or believed or not contradicts_oracle(simulator, *totals, patients):
        return kind
    warnings.warn(
        f"{type(simulator.dynamics).__name__} sets exact = True, but the returns contradict "
        "its q_star or its rule. The score is formed from the returns instead, against the "
        "rule as a reference. check_dynamics says where it is wrong.",
        stacklevel=3,
    )
    return "reference"


def _trained_on(policy: Policy, simulator: Simulator, seed: int) -> bool:
    """Our policies record their log. Any other may have learned from this simulator's logs."""
    if not isinstance(policy, FittedPolicy):
        return not (policy.privileged or type(policy) is RandomPolicy) and is_logged(
            simulator, seed
        )
    origin, here = policy.info.get("data", {}), json_part(simulator.describe())[0]
    same_problem = all(origin.get(key, value) == value for key, value in here.items())
    return origin.get("seed") == seed and same_problem


def _known_references(simulator: Simulator, key: Any) -> dict[str, Totals]:
    """Nothing is kept for a researcher's dynamics, which may depend on anything at all."""
    if not simulator._trusted:
        return {}
    now = (Snapshot(simulator.dynamics), simulator.limit)
    if simulator not in _REFERENCES or _REFERENCES[simulator][0] != now:
        _REFERENCES[simulator] = (now, {})
    return _REFERENCES[simulator][1].setdefault(key, {})
