"""A policy's true value, from closed-loop rollouts."""

import math
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stagewise.core.adapters import as_policy
from stagewise.core.devices import one_thread, require_memory, resolve_device
from stagewise.core.options import Count, check
from stagewise.core.policy import Policy
from stagewise.envs import RandomPolicy, Simulator
from stagewise.envs.rollout import Rollout, block_size

Progress = Callable[[int, int], None]  # called with (done, total)


@dataclass(frozen=True)
class Evaluation:
    """How a policy did, beside the oracle and chance on the same patients."""

    value: float  # mean total reward
    stderr: float  # its Monte Carlo standard error; infinite for a single patient
    oracle_value: float
    random_value: float
    regret: float  # oracle_value - value
    score: float  # random 0, oracle 100; NaN if the two are equal
    accuracy: float  # share of decisions that agree with the oracle's for the same history
    stage_accuracy: tuple[float, ...]  # NaN for a stage that nobody reached
    oracle: str  # "exact" if nothing can beat it, otherwise "reference"
    patients: int


class _Summary(NamedTuple):
    mean: float
    stderr: float
    matches: Tensor  # [T]
    decisions: Tensor  # [T]


# The oracle's and the random policy's values, by instance, then by (patients, seed, device).
_REFERENCES: weakref.WeakKeyDictionary[Simulator, dict[Any, list[float]]] = (
    weakref.WeakKeyDictionary()
)


def evaluate(
    policy: Any,
    simulator: Simulator,
    patients: int = 10_000,
    seed: int = 2,
    device: str | torch.device = "auto",
    *,
    progress: Progress | None = None,
) -> Evaluation:
    """Treat new patients by `policy`, which is anything that `as_policy` takes.

    For one `seed` and kind of device, every policy meets the same patients and noise. Use another
    seed than the training log's. Memory does not grow with `patients`. On the CPU, blocks of
    patients share `torch.get_num_threads()` threads, and the result does not depend on that number.
    """
    patients = check("patients", patients, Count)
    where, policy = resolve_device(device), as_policy(policy)
    policy.check_fits(simulator.horizon, simulator.covariates, simulator.arms)
    block = min(patients, block_size(where))
    require_memory(64 * block * simulator.dynamics.covariates, "One block of patients")
    own = _summarise(policy, simulator, patients, seed, where, progress)
    known, key = _REFERENCES.setdefault(simulator, {}), (patients, seed, where.type)
    if key not in known:
        known[key] = [
            _summarise(reference, simulator, patients, seed, where, None).mean
            for reference in (simulator.oracle, RandomPolicy())
        ]
    oracle, chance = known[key]
    return Evaluation(
        value=own.mean,
        stderr=own.stderr,
        oracle_value=oracle,
        random_value=chance,
        regret=oracle - own.mean,
        score=100 * ((own.mean - chance) / (oracle - chance)) if oracle != chance else math.nan,
        accuracy=float(own.matches.sum() / own.decisions.sum()),
        stage_accuracy=tuple((own.matches / own.decisions).tolist()),
        oracle=simulator.oracle_kind,
        patients=patients,
    )


def count_matches(rollout: Rollout) -> Tensor:
    """Run a block. `[2, T]`: decisions that agreed with the oracle, and decisions made."""
    misses, present = [], []
    everyone = rollout.total.new_full((), rollout.patients, dtype=torch.long)
    for decision in rollout:
        differs, active = decision.action - decision.best, decision.active
        misses.append((differs if active is None else differs * active).count_nonzero())
        present.append(everyone if active is None else active.count_nonzero())
    decisions = torch.stack(present)
    return torch.stack([decisions - torch.stack(misses), decisions])


def _summarise(
    policy: Policy,
    simulator: Simulator,
    patients: int,
    seed: int,
    device: torch.device,
    progress: Progress | None,
) -> _Summary:
    policy, simulator = policy.to(device), simulator.to(device)

    def run(block: int) -> list[float]:
        rollout = Rollout(simulator, policy, patients, seed, block, device)
        counts = count_matches(rollout)
        rollout.verify()
        total = rollout.total.cpu().double()
        # Plain numbers: small tensors that outlive a block would pin its freed memory.
        return [float(total.sum()), float(total.square().sum()), *counts.flatten().tolist()]

    # Freeing one large, untouched buffer teaches glibc to keep freed memory. Otherwise it hands
    # each stage's tensors back to the system, and faulting them in again costs a tenth of the time.
    torch.empty(24 << 20, dtype=torch.uint8)
    blocks = range(math.ceil(patients / block_size(device)))
    sums = torch.zeros(2 + 2 * simulator.horizon, dtype=torch.float64)
    with one_thread() as threads, ThreadPoolExecutor(threads) as pool:
        parallel = threads > 1 and len(blocks) > 1 and device.type == "cpu"
        for first in blocks[:: 32 * threads]:  # in waves, so that pending work stays bounded
            wave = blocks[first : first + 32 * threads]
            for result in pool.map(run, wave) if parallel else map(run, wave):
                sums += torch.tensor(result, dtype=torch.float64)
            if progress:
                progress(wave.stop, len(blocks))
    mean, square = (sums[:2] / patients).tolist()
    stderr = math.sqrt(max(square - mean**2, 0) / (patients - 1)) if patients > 1 else math.inf
    return _Summary(mean, stderr, *sums[2:].view(2, -1))
