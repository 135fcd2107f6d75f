"""Logging a dataset from a simulator."""

import contextlib
import functools
import itertools
import math
import warnings
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stagewise.core.devices import CPU, in_float32, require_memory, resolve_device
from stagewise.core.distributions import require_density
from stagewise.core.policy import Policy, fitted_to
from stagewise.core.seeding import borrowed_global_rng, derive_seed
from stagewise.core.utilities.options import Count, Index, check
from stagewise.envs import Simulator
from stagewise.envs.adapters.metered import MeteredVectorEnv
from stagewise.envs.blocks import Blocks, Decision, Observer
from stagewise.envs.contract.trials import prepared
from stagewise.envs.records import Censoring
from stagewise.envs.rollout import Rollout, Turn, block_size
from stagewise.envs.stepped.environment import Stepped
from stagewise.envs.wrappers import as_batched, as_simulator
from stagewise.offline_data.behaviors import default_behavior
from stagewise.offline_data.dataset import Dataset
from stagewise.offline_data.mixtures import seeded_parts
from stagewise.offline_data.repetition import is_believed, witnessed
from stagewise.offline_data.stepped import stepped_log

# From the patients, a behaviour and a seed, to the arguments of a `Dataset` but its outcome, and
# the policy that acted.
_Logger = Callable[[int, Any, int], tuple[dict[str, Any], Policy]]
_LOGS: dict[int, dict[Any, weakref.ref[Dataset]]] = {}  # by the dynamics' id, then by patients


def check_log_size(simulator: Simulator, patients: int) -> None:
    """Refuse a log that cannot fit in memory."""
    size = (
        check("patients", patients, Count)
        * simulator.horizon
        * (10 * simulator.covariates + 8 * simulator.arms + 100)
    )
    require_memory(size, f"A log of {patients:,} patients over {simulator.horizon} stages")


@in_float32()
def collect(
    simulator: Any,
    patients: int,
    behavior: Any = None,
    seed: int = 0,
    device: str | torch.device = "cpu",
    *,
    compile: bool = False,
) -> Dataset:
    """Treat new patients under a behaviour policy, logging true propensities and stage rewards.

    The log has the problem's measures and any limit, and is censored if the problem says so.

    Args:
        simulator: a `Simulator`, or a stagewise environment. One with wrappers that may change
            anything is stepped through them on the CPU, which is far slower. In the one that a
            study gives to an agent after its fit, the patients count against the budget.
        patients: how many to log.
        behavior: a name (`source`, `uniform`, `match:P`, `confounded:P`, `epsilon:P`, `softmax:P`,
            `noise:P`, `medium`, `expert`), any policy, or `package.module:Class`. A mixture
            (`medium-expert`, `replay`, `3*uniform+source`) gives each of its behaviours a share of
            the patients, in order. By default `match:0.5`, or for doses `source`. The propensity of
            a dose is a density, which one that is certain or was clipped lacks. A policy that is
            certain of a treatment is asked again, and has none unless it repeats itself.
        seed: picks the patients. Evaluate on another.
        device: where they are simulated. The log itself is on the CPU.
        compile: whether each stage of the problem runs as one compiled kernel. A seed then gives
            the patients that it gives `evaluate` with `compile`, and not those of the usual log.
    """
    if isinstance(simulator, MeteredVectorEnv):
        return simulator.log(check("patients", patients, Count), behavior, seed)
    batched, where = as_batched(simulator), resolve_device(device)
    env = None if batched else Stepped(simulator)
    simulator = batched or as_simulator(simulator)
    check_log_size(simulator, patients)
    behavior = default_behavior(simulator) if behavior is None else behavior
    parts = seeded_parts(behavior, simulator, patients, seed)
    log: _Logger = functools.partial(_logged, simulator, where, check("compile", compile, bool))
    origin, note = simulator.describe(), "Such a log is never censored."
    if compile:
        origin |= {"compile": True}
    if env:
        log, origin = functools.partial(stepped_log, env), {"wrappers": env.names}
    with env.in_use(note) if env else contextlib.nullcontext():
        if len(parts) == 1:
            data = _one_part(log, patients, parts[0][0], seed)
        else:
            data = _mixed(log, parts)
    name = behavior if isinstance(behavior, str) else type(behavior).__name__
    data.metadata = origin | {"behavior": name, "seed": check("seed", seed, Index)}
    known = _LOGS.get(id(simulator.dynamics), {})
    if not known:
        weakref.finalize(simulator.dynamics, _LOGS.pop, id(simulator.dynamics), None)
    alive = {old: log for old, log in known.items() if log() is not None}
    _LOGS[id(simulator.dynamics)] = alive | {(seed, compile): weakref.ref(data)}
    return data


def _one_part(log: _Logger, patients: int, behavior: Any, seed: int) -> Dataset:
    """The log of one behaviour, without any propensities that would not be true."""
    with borrowed_global_rng(derive_seed(seed, "global")):
        arguments, policy = log(patients, behavior, seed)
        happened = torch.arange(arguments["rewards"].shape[1]) < arguments["lengths"][:, None]
        chances, lacks = arguments["propensities"][happened], ""
        believed = is_believed(policy, chances)
    if not chances.isfinite().all():
        lacks = (
            "some of the behaviour's doses were certain or were clipped, so they have no density. "
            "DoseNoise(policy, sd) has one."
        )
    elif not believed:
        lacks = (
            "the behaviour does not repeat itself, so it has drawn its treatments itself. Have it "
            "return probabilities."
        )
    if lacks:
        del arguments["propensities"]
        warnings.warn(f"The log has no propensities: {lacks}", stacklevel=4)
    return Dataset(outcome=arguments["rewards"].sum(dim=1), **arguments)


def _mixed(log: _Logger, parts: list[tuple[Any, int, int]]) -> Dataset:
    """A part that gets no patient is still tried on one, so that a small log finds its faults."""
    sizes = [size for _, size, _ in parts]
    logs = [_one_part(log, max(size, 1), part, seed) for part, size, seed in parts]
    if any(part.propensities is None for part in logs):
        logs = [part.replace(propensities=None) for part in logs]
    return Dataset.concat(itertools.compress(logs, sizes))


def _logged(
    simulator: Simulator,
    where: torch.device,
    compile: bool,
    patients: int,
    behavior: Any,
    seed: int,
) -> tuple[dict[str, Any], Policy]:
    columns = _Columns(patients, simulator.horizon, simulator.covariates)
    with prepared(simulator, patients, where) as placed:
        policy = witnessed(behavior, placed.simulator, simulator.stepper.actions)
        policy = fitted_to(policy, simulator, where)
        kept = simulator.known() if compile or where != CPU else {}
        if (key := ("logging", placed.simulator.stepper.device, compile)) not in kept:
            kept[key] = Blocks(placed.simulator, Observer(_note), compile)
        for block in range(math.ceil(patients / block_size(kept[key]))):
            rollout = Rollout(kept[key], policy, patients, seed, block)
            start = rollout.first
            for turn in rollout:
                everyone = slice(start, start + rollout.patients)
                rows = everyone if turn.rows is None else start + turn.rows.cpu()
                taken = (turn.choice, turn.noted.picked, turn.after.state.last_action)
                require_density(turn.choice, turn.noted.picked, turn.before.active)
                chances = simulator.stepper.actions.propensity(*taken, turn.before.state.allowed)
                columns.add(rows, turn, chances)
            rollout.verify()
    if limit := simulator.limit:  # every episode may have ended before a stage that has its measure
        columns.measures.setdefault(limit.measure, torch.zeros(patients, simulator.horizon))
    arguments = columns.by_stage | {
        "lengths": columns.lengths,
        "final_covariates": columns.final,
        "censored": columns.censored,
        "measures": columns.measures,
        "limit": limit,
        "labels": simulator.labels,
        "doses": simulator.doses,
        "compact_stage": simulator.stepper.compact_stage,
        "covariate_names": simulator.covariate_names,
    }
    if simulator.stepper.time_limit:
        arguments["truncated"] = columns.truncated
    return arguments, policy


def is_logged(simulator: Simulator, seed: int, compile: bool) -> bool:
    """Whether `seed` gave this simulator's latest log, or an earlier one that was still in use."""
    return (seed, compile) in _LOGS.get(id(simulator.dynamics), {})


class _Noted(NamedTuple):
    """What a log needs of a stage, beyond the patients before and after it."""

    picked: Tensor
    measures: dict[str, Tensor]
    censoring: Censoring | None
    duration: Tensor | None
    truncated: Tensor | None


def _note(simulator: Simulator, decision: Decision) -> tuple[dict[str, Tensor], _Noted]:
    step, outcome = decision.step, decision.step.outcome
    ends = (outcome.censoring, outcome.duration, step.truncated)
    return {}, _Noted(decision.picked, dict(outcome.measures), *ends)


class _Columns:
    """A log's arrays while they are filled. Each is made when its first values come."""

    def __init__(self, patients: int, horizon: int, covariates: int) -> None:
        self._shape = (patients, horizon)
        self.final = torch.zeros(patients, covariates)
        self.by_stage: dict[str, Any] = {
            "rewards": torch.zeros(self._shape, dtype=torch.float64),
            "propensities": torch.ones(self._shape, dtype=torch.float64),
        }
        self.measures: dict[str, Tensor] = {}
        self.lengths = torch.zeros(patients, dtype=torch.long)
        self.censored: Tensor | None = None
        self.truncated = torch.zeros(patients, dtype=torch.bool)

    def add(self, rows: slice | Tensor, turn: Turn, propensity: Tensor | None) -> None:
        """Note one stage of the patients in `rows`."""
        before, reward, active = turn.before.state, turn.after.reward, turn.before.active
        followed = torch.ones(len(reward), dtype=torch.bool) if active is None else active.cpu()
        if self.censored is not None:
            followed = followed & ~self.censored[rows]
        self.lengths[rows] += followed
        cells: dict[str, Any] = {
            "covariates": before.seen,
            "actions": turn.after.state.last_action,
            "allowed": before.allowed,
        }
        cells |= {"rewards": reward, "propensities": propensity, "durations": turn.noted.duration}
        measures = {name: values.float() for name, values in turn.noted.measures.items()}
        after = turn.after.state.seen
        if (censoring := turn.noted.censoring) is not None:
            cut, shown = censoring.censored.bool(), censoring.reward
            cells["rewards"] = reward.where(~cut, 0 if shown is None else shown)
            if censoring.duration is not None:
                cells["durations"] = censoring.duration
            after = after.where(~cut[:, None], before.seen)  # nothing more was observed
            measures = {name: values.where(~cut, 0) for name, values in measures.items()}
            if self.censored is None:
                self.censored = torch.zeros_like(self.lengths, dtype=torch.bool)
            self.censored[rows] |= cut.cpu() & followed
        if turn.noted.truncated is not None:
            self.truncated[rows] = turn.noted.truncated.cpu() & followed
        after = after.where(after.isfinite(), before.seen)  # an ending may leave none
        self.final[rows] = after.detach().cpu().where(followed[:, None], self.final[rows])
        cells["rewards"] = cells["rewards"].cpu().where(followed, 0)
        for name, values in cells.items():
            self._put(self.by_stage, name, rows, turn.stage, values)
        for name, values in measures.items():
            self._put(self.measures, name, rows, turn.stage, values)

    def _put(
        self,
        arrays: dict[str, Tensor],
        name: str,
        rows: slice | Tensor,
        stage: int,
        values: Tensor | None,
    ) -> None:
        if values is None:
            return
        if name not in arrays:  # a stage without a mask allows everything
            shape = (*self._shape, *values.shape[1:])
            arrays[name] = torch.full(shape, values.dtype == torch.bool, dtype=values.dtype)
        arrays[name][rows, stage] = values.to(CPU, arrays[name].dtype)
