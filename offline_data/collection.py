"""Logging a dataset from a simulator."""

import contextlib
import functools
import itertools
import warnings
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from stagewise.core.devices import CPU, require_memory, resolve_device
from stagewise.core.distributions import require_density
from stagewise.core.policy import fitted_to
from stagewise.core.seeding import borrowed_global_rng, derive_seed
from stagewise.core.utilities.options import Count, Index, check
from stagewise.envs import Simulator
from stagewise.envs.contract.trials import prepared
from stagewise.envs.rollout import BLOCK, Decision, Rollout
from stagewise.envs.stepped.environment import Stepped
from stagewise.envs.wrappers import as_batched, as_simulator
from stagewise.offline_data.behaviors import default_behavior, make_behavior
from stagewise.offline_data.dataset import Dataset
from stagewise.offline_data.mixtures import behavior_parts, part_sizes
from stagewise.offline_data.stepped import stepped_log

# From the patients, a behaviour and a seed, to the arguments of a `Dataset` but its outcome.
_Logger = Callable[[int, Any, int], dict[str, Any]]
_LOGS: dict[int, dict[int, weakref.ref[Dataset]]] = {}  # by the dynamics' id, then by seed


def check_log_size(simulator: Simulator, patients: int) -> None:
    """Refuse a log that cannot fit in memory."""
    size = (
        check("patients", patients, Count)
        * simulator.horizon
        * (10 * simulator.covariates + 8 * simulator.arms + 100)
    )
    require_memory(size, f"A log of {patients:,} patients over {simulator.horizon} stages")


def collect(
    simulator: Any,
    patients: int,
    behavior: Any = None,
    seed: int = 0,
    device: str | torch.device = "cpu",
) -> Dataset:
    """Treat new patients under a behaviour policy, logging true propensities and stage rewards.

    The log has the problem's measures and any limit, and is censored if the problem says so.

    Args:
        simulator: a `Simulator`, or a stagewise environment. One with wrappers that may change
            anything is stepped through them on the CPU, which is far slower.
        patients: how many to log.
        behavior: a name (`source`, `uniform`, `match:P`, `confounded:P`, `epsilon:P`, `softmax:P`,
            `noise:P`, `medium`, `expert`), any policy, or `package.module:Class`. A mixture
            (`medium-expert`, `replay`, `3*uniform+source`) gives each of its behaviours a share of
            the patients, in order. By default `match:0.5`, or for doses `source`. The propensity of
            a dose is a density. A policy that is certain, or was clipped, has none.
        seed: picks the patients. Evaluate on another.
        device: where they are simulated. The log itself is on the CPU.
    """
    batched, where = as_batched(simulator), resolve_device(device)
    env = None if batched else Stepped(simulator)
    simulator = batched or as_simulator(simulator)
    check_log_size(simulator, patients)
    behavior = default_behavior(simulator) if behavior is None else behavior
    parts = behavior_parts(behavior, simulator)
    log: _Logger = functools.partial(_logged, simulator, where)
    origin, note = simulator.describe(), "Such a log is never censored."
    if env:
        log, origin = functools.partial(stepped_log, env), {"wrappers": env.names}
    with env.in_use(note) if env else contextlib.nullcontext():
        if len(parts) == 1:
            data = _one_part(log, patients, parts[0][1], seed)
        else:
            data = _mixed(log, patients, parts, seed)
    name = behavior if isinstance(behavior, str) else type(behavior).__name__
    data.metadata = origin | {"behavior": name, "seed": check("seed", seed, Index)}
    known = _LOGS.get(id(simulator.dynamics), {})
    if not known:
        weakref.finalize(simulator.dynamics, _LOGS.pop, id(simulator.dynamics), None)
    alive = {old: log for old, log in known.items() if log() is not None and old != seed}
    _LOGS[id(simulator.dynamics)] = alive | {seed: weakref.ref(data)}
    return data


def _one_part(log: _Logger, patients: int, behavior: Any, seed: int) -> Dataset:
    """The log of one behaviour, without any propensities that would not be true."""
    with borrowed_global_rng(derive_seed(seed, "global")) as has_drawn:
        arguments = log(patients, behavior, seed)
        drew = has_drawn()
    happened = torch.arange(arguments["rewards"].shape[1]) < arguments["lengths"][:, None]
    chances, lacks = arguments["propensities"][happened], ""
    if not chances.isfinite().all():
        lacks = (
            "some of the behaviour's doses were certain or were clipped, so they have no density. "
            "DoseNoise(policy, sd) has one."
        )
    elif drew and (chances == 1).all():
        lacks = "the behaviour may have drawn its treatments itself. Have it return probabilities."
    if lacks:
        del arguments["propensities"]
        warnings.warn(f"The log has no propensities: {lacks}", stacklevel=3)
    return Dataset(outcome=arguments["rewards"].sum(dim=1), **arguments)


def _mixed(log: _Logger, patients: int, parts: list[tuple[float, Any]], seed: int) -> Dataset:
    """A part that gets no patient is still tried on one, so that a small log finds its faults."""
    sizes = part_sizes([share for share, _ in parts], patients)
    logs = [
        _one_part(log, max(size, 1), part, derive_seed(seed, "part", number))
        for number, (size, (_, part)) in enumerate(zip(sizes, parts, strict=True))
    ]
    if any(part.propensities is None for part in logs):
        logs = [part.replace(propensities=None) for part in logs]
    return Dataset.concat(itertools.compress(logs, sizes))


def _logged(
    simulator: Simulator, where: torch.device, patients: int, behavior: Any, seed: int
) -> dict[str, Any]:
    columns = _Columns(patients, simulator.horizon, simulator.covariates)
    with prepared(simulator, patients, where) as placed:
        policy = fitted_to(make_behavior(behavior, placed.simulator), simulator, where)
        for block, start in enumerate(range(0, patients, BLOCK)):
            rollout = Rollout(placed.simulator, policy, patients, seed, block, where)
            everyone = slice(start, start + rollout.patients)
            for decision in rollout:
                rows = everyone if decision.rows is None else start + decision.rows.cpu()
                taken = (decision.choice, decision.picked, decision.action)
                allowed = decision.state.observation.allowed
                require_density(decision.choice, decision.picked, decision.active)
                columns.add(rows, decision, simulator._actions.propensity(*taken, allowed))
            rollout.verify()
    if limit := simulator.limit:  # every episode may have ended before a stage that has its measure
        columns.measures.setdefault(limit.measure, torch.zeros(patients, simulator.horizon))
    return columns.by_stage | {
        "lengths": columns.lengths,
        "final_covariates": columns.final,
        "censored": columns.censored,
        "measures": columns.measures,
        "limit": limit,
        "labels": simulator.labels,
        "doses": simulator.doses,
        "compact_stage": simulator._compact,
        "covariate_names": simulator.covariate_names,
    }


def is_logged(simulator: Simulator, seed: int) -> bool:
    """Whether `seed` gave this simulator's latest log, or an earlier one that was still in use."""
    return seed in _LOGS.get(id(simulator.dynamics), {})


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

    def add(self, rows: slice | Tensor, decision: Decision, propensity: Tensor | None) -> None:
        """Note one stage of the patients in `rows`."""
        seen, outcome = decision.state.observation, decision.step.outcome
        followed = (
            torch.ones(len(seen), dtype=torch.bool)
            if decision.active is None
            else decision.active.cpu()
        )
        if self.censored is not None:
            followed = followed & ~self.censored[rows]
        self.lengths[rows] += followed
        cells: dict[str, Any] = {
            "covariates": seen.covariates,
            "actions": decision.action,
            "allowed": seen.allowed,
        }
        cells |= {"rewards": decision.step.reward, "propensities": propensity}
        measures = {name: values.float() for name, values in outcome.measures.items()}
        after = decision.step.state.observation.covariates
        if (censoring := outcome.censoring) is not None:
            cut, shown = censoring.censored.bool(), censoring.reward
            cells["rewards"] = decision.step.reward.where(~cut, 0 if shown is None else shown)
            cells["durations"] = censoring.duration
            after = after.where(~cut[:, None], seen.covariates)  # nothing more was observed
            measures = {name: values.where(~cut, 0) for name, values in measures.items()}
            if self.censored is None:
                self.censored = torch.zeros_like(self.lengths, dtype=torch.bool)
            self.censored[rows] |= cut.cpu() & followed
        after = after.where(after.isfinite(), seen.covariates)  # an ending may leave none
        self.final[rows] = after.detach().cpu().where(followed[:, None], self.final[rows])
        cells["rewards"] = cells["rewards"].cpu().where(followed, 0)
        for name, values in cells.items():
            self._put(self.by_stage, name, rows, seen.stage, values)
        for name, values in measures.items():
            self._put(self.measures, name, rows, seen.stage, values)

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
