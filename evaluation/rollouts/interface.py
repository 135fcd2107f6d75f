"""A policy's true value, from closed-loop rollouts."""

import math
import warnings
from typing import Any, NamedTuple

import torch

from stagewise.agents import FittedPolicy
from stagewise.core.adapters import as_policy
from stagewise.core.devices import in_float32, require_memory, resolve_device
from stagewise.core.policy import Policy, fitted_to
from stagewise.core.seeding import borrowed_global_rng, derive_seed
from stagewise.core.sizes import check_sizes
from stagewise.core.utilities.json_values import json_part
from stagewise.core.utilities.nested import map_tensors
from stagewise.core.utilities.options import Count, check
from stagewise.envs import RandomPolicy, Simulator
from stagewise.envs.contract.trials import prepared
from stagewise.envs.discretized import AtLevels, Discretized
from stagewise.envs.rollout import BLOCK
from stagewise.envs.stepped.environment import Stepped
from stagewise.envs.stepped.rollout import Actor, Oracle, OutOfReach
from stagewise.envs.wrappers import as_batched, as_simulator
from stagewise.evaluation.rollouts.engines import Engine, batched
from stagewise.evaluation.rollouts.outcome import Evaluation, Rollouts, evaluation_of
from stagewise.evaluation.rollouts.scores import Totals, contradicts_oracle, mixed
from stagewise.evaluation.rollouts.stepped import stepped
from stagewise.evaluation.rollouts.summaries import Progress, Summary, summarise
from stagewise.evaluation.rollouts.tally import tallying
from stagewise.offline_data.behaviors import make_behavior, names_code
from stagewise.offline_data.collection import is_logged
from stagewise.offline_data.mixtures import behavior_parts, terms


@in_float32()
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
        simulator: a `Simulator`, or a stagewise environment. One with wrappers that may change
            anything is stepped through them on the CPU, which is far slower.
        patients: how many to roll out. Memory does not grow with them.
        seed: picks the patients. The training log's seed gives that log's patients, and draws a
            warning.
        device: `cpu`, `cuda`, `mps`, or `auto` for a GPU if one works.
        progress: a function that is told the work done so far, and its total.
        compile: whether each stage of the problem runs as one compiled kernel, which also makes
            the noise. It takes any policy, and compiling takes about a second. A seed then gives
            other patients, again the same on every device. Dynamics of your own that cannot be
            traced run eagerly on those, with a warning that names the line.
        floor: the policy that has 0 in `floor_score`, where random treatment is too poor to compare
            with. It is a policy, or a behaviour as `collect` names it, such as `source`.
    """
    patients, bare = check("patients", patients, Count), as_batched(simulator)
    check_sizes(patients=patients)
    where, policy = resolve_device(device), as_policy(policy)
    problem = bare or as_simulator(simulator)
    if _trained_on(policy, problem, seed, check("compile", compile, bool)):
        warnings.warn(
            f"seed={seed} gives the patients of the training log, on whom a policy may do better "
            "than on new ones. Evaluate with another seed.",
            stacklevel=3,
        )
    request = _Request(policy, _floors(floor, problem), patients, seed, progress)
    if bare is None:
        rollouts = _stepped(request, Stepped(simulator))
    else:
        rollouts = _batched(request, bare, where, compile, floor if _is_ours(floor) else None)
        problem = bare.continuous
    return evaluation_of(rollouts, problem, patients, bool(policy.privileged))


class _Request(NamedTuple):
    policy: Policy
    floors: list[tuple[float, Policy]]
    patients: int
    seed: int
    progress: Progress | None

    def summary(self, engine: Engine, progress: Progress | None = None) -> Summary:
        """Whatever draws from a global generator finds it seeded, and runs a block at a time."""
        seed = derive_seed(self.seed, "global")
        with borrowed_global_rng(seed) as has_drawn:
            found = summarise(engine, self.patients, progress)
            if not (engine.parallel and self.patients > engine.size and has_drawn()):
                return found
        return self.summary(engine._replace(parallel=False))


def _batched(
    request: _Request, levelled: Simulator, where: torch.device, compile: bool, floor: str | None
) -> Rollouts:
    """`floor` is the name under which the floor's totals may be kept."""
    patients, seed, policy = request.patients, request.seed, _ready(request.policy, levelled, where)
    floors = [(share, _ready(part, levelled, where)) for share, part in request.floors]
    simulator = levelled.continuous  # where levels are on the same scale as a dosing policy
    require_memory(
        64 * min(patients, BLOCK) * simulator.dynamics.covariates, "One block of patients"
    )
    with prepared(simulator, patients, where) as placed:
        kept = levelled.known()
        if (key := ("tallying", placed.simulator.stepper.device, compile)) not in kept:
            kept[key] = tallying(placed.simulator, compile)
        blocks = kept[key]

        def summary_of(acting: Policy, progress: Progress | None = None) -> Summary:
            engine = batched(blocks, acting, patients, seed, placed.parallel)
            return request.summary(engine, progress)

        def totals_of(reference: Policy) -> Totals:
            return summary_of(reference).totals

        own = summary_of(policy, request.progress)
        known = kept.setdefault(("totals", patients, seed, where.type, compile), {})
        if "oracle" not in known:
            known["oracle"] = totals_of(placed.simulator.oracle)
            known["random"] = totals_of(RandomPolicy())
        lowest = known.get(f"floor {floor}") if floor else None
        if floors and lowest is None:
            lowest = mixed([(share, totals_of(part)) for share, part in floors])
            if floor:
                known[f"floor {floor}"] = lowest
    kind = _oracle_kind(simulator, (own.totals, known["oracle"], known["random"]), patients)
    exact = simulator.has_q_star and kind != "reference"
    is_compiled = compile and blocks.is_compiled
    return Rollouts(own, known["oracle"], known["random"], lowest, kind, exact, is_compiled)


def _stepped(request: _Request, env: Stepped) -> Rollouts:
    """The references go through the same wrappers, of which the oracle knows nothing."""
    patients, seed, own_actor = request.patients, request.seed, Actor(request.policy, env)
    floors = [(share, Actor(part, env)) for share, part in request.floors]

    def totals_of(actor: Actor | Oracle) -> Totals:
        return request.summary(stepped(env, actor, patients, seed)).totals

    with env.in_use("There is no score if the oracle's actions do not pass through unchanged."):
        engine = stepped(env, own_actor, patients, seed, compares=True)
        own = request.summary(engine, request.progress)
        random = totals_of(Actor(RandomPolicy(), env))
        lowest = mixed([(share, totals_of(part)) for share, part in floors]) if floors else None
        try:
            oracle = totals_of(Oracle(env))
        except OutOfReach:
            oracle = map_tensors(lambda sums: sums * math.nan, random)
    if (limit := env.simulator.limit) and limit.measure not in own.measures:  # no info had it
        own.measures[limit.measure] = own.measure_stderrs[limit.measure] = math.nan
    return Rollouts(own, oracle, random, lowest, "reference", exact=False)


def _ready(policy: Policy, simulator: Simulator, where: torch.device) -> Policy:
    """`policy`, checked and placed, to act in `simulator.continuous`."""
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
    # A policy over a limit may beat its oracle.
    believed = simulator.stepper.is_trusted or simulator.limit
    if kind == "reference" or believed or not contradicts_oracle(simulator, *totals, patients):
        return kind
    warnings.warn(
        f"{type(simulator.dynamics).__name__} sets exact = True, but the returns contradict "
        "its q_star or its rule. The score is formed from the returns instead, against the "
        "rule as a reference. check_dynamics says where it is wrong.",
        stacklevel=5,
    )
    return "reference"


def _trained_on(policy: Policy, simulator: Simulator, seed: int, compile: bool) -> bool:
    """Our policies record their log. Any other may have learned from this simulator's logs."""
    if not isinstance(policy, FittedPolicy):
        return not (policy.privileged or type(policy) is RandomPolicy) and is_logged(
            simulator, seed, compile
        )
    origin, here = policy.info.get("data", {}), json_part(simulator.describe())[0]
    same_problem = all(origin.get(key, value) == value for key, value in here.items())
    return (origin.get("seed"), origin.get("compile", False)) == (seed, compile) and same_problem
