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
from stagewise.core.limits import check_limits
from stagewise.core.options import Count, check
from stagewise.core.policy import Policy, fitted_to
from stagewise.envs import RandomPolicy, Simulator
from stagewise.envs.rollout import Rollout, block_size
from stagewise.envs.simulator import as_simulator
from stagewise.evaluation.scores import Totals, score
from stagewise.evaluation.tally import tally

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
    accuracy: float  # share of real decisions that were the oracle's, or known to be as good
    stage_accuracy: tuple[float, ...]  # NaN for a stage at which nobody had a choice
    oracle: str  # "exact", "upper bound" or "reference": see `Simulator.oracle_kind`
    patients: int
    score_stderr: float = math.nan
    # The decisions' exact regrets, summed: `regret` with far less noise. None if Q* is not known.
    decision_regret: float | None = None
    forbidden: int = 0  # picks that were not allowed, and were replaced by an allowed one at random


class _Summary(NamedTuple):
    totals: Totals
    stderr: float
    counts: Tensor  # as in `Tally`


# The oracle's and the random policy's totals, by instance, then by (patients, seed, device).
_REFERENCES: weakref.WeakKeyDictionary[Simulator, dict[Any, list[Totals]]] = (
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
) -> Evaluation:
    """Treat new patients by `policy`, which is anything that `as_policy` takes.

    `simulator` may be a stagewise environment.
    For one `seed` and kind of device, every policy meets the same patients and noise. Use another
    seed than the training log's. Memory does not grow with `patients`. On the CPU, blocks of
    patients share `torch.get_num_threads()` threads, and the result does not depend on that number.
    """
    patients, simulator = check("patients", patients, Count), as_simulator(simulator)
    check_limits(patients=patients)
    where = resolve_device(device)
    policy = fitted_to(as_policy(policy), simulator, where)
    block = min(patients, block_size(where))
    require_memory(64 * block * simulator.dynamics.covariates, "One block of patients")
    own = _summarise(policy, simulator, patients, seed, where, progress)
    known, key = _REFERENCES.setdefault(simulator, {}), (patients, seed, where.type)
    if key not in known:
        known[key] = [
            _summarise(reference.to(where), simulator, patients, seed, where, None).totals
            for reference in (simulator.oracle, RandomPolicy())
        ]
    oracle, chance = known[key]
    value, oracle_value, random_value = (float(t.means[0]) for t in (own.totals, oracle, chance))
    scored, (right, made, forbidden) = (
        score(simulator, own.totals, oracle, chance, patients),
        own.counts,
    )
    return Evaluation(
        value=value,
        stderr=own.stderr,
        oracle_value=oracle_value,
        random_value=random_value,
        regret=oracle_value - value,
        score=scored.score,
        accuracy=float(right.sum() / made.sum()),
        stage_accuracy=tuple((right / made).tolist()),
        oracle=simulator.oracle_kind,
        patients=patients,
        score_stderr=scored.stderr,
        decision_regret=scored.loss if simulator.has_q_star else None,
        forbidden=int(forbidden.sum()),
    )


def _summarise(
    policy: Policy,
    simulator: Simulator,
    patients: int,
    seed: int,
    device: torch.device,
    progress: Progress | None,
) -> _Summary:
    simulator = simulator.to(device)

    sample = torch.empty(3, min(patients, block_size(device)), dtype=torch.float64)

    def run(block: int) -> list[float]:
        rollout = Rollout(simulator, policy, patients, seed, block, device)
        totals, counts = tally(rollout)
        rollout.verify()
        totals = totals.cpu().double()
        if block == 0:
            sample.copy_(totals)
        # Plain numbers: small tensors that outlive a block would pin its freed memory.
        sums = [float(totals[0].square().sum()), *totals.sum(dim=1).tolist()]
        return sums + counts.flatten().tolist()

    # Freeing one large, untouched buffer teaches glibc to keep freed memory. Otherwise it hands
    # each stage's tensors back to the system, and faulting them in again costs a tenth of the time.
    torch.empty(24 << 20, dtype=torch.uint8)
    blocks = range(math.ceil(patients / block_size(device)))
    sums = torch.zeros(4 + 3 * simulator.horizon, dtype=torch.float64)
    with one_thread() as threads, ThreadPoolExecutor(threads) as pool:
        parallel = threads > 1 and len(blocks) > 1 and device.type == "cpu"
        for first in blocks[:: 32 * threads]:  # in waves, so that pending work stays bounded
            wave = blocks[first : first + 32 * threads]
            for result in pool.map(run, wave) if parallel else map(run, wave):
                sums += torch.tensor(result, dtype=torch.float64)
            if progress:
                progress(wave.stop, len(blocks))
    square, mean = (sums[:2] / patients).tolist()
    stderr = math.sqrt(max(square - mean**2, 0) / (patients - 1)) if patients > 1 else math.inf
    return _Summary(Totals(sums[1:4] / patients, sample), stderr, sums[4:].view(3, -1))
