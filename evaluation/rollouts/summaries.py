"""Adding up blocks of patients, in memory that does not grow with their number."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from stagewise.core.devices import one_thread
from stagewise.core.errors import StagewiseError
from stagewise.envs.rollout import BLOCK
from stagewise.evaluation.rollouts.engines import Engine
from stagewise.evaluation.rollouts.scores import Totals
from stagewise.evaluation.rollouts.tally import Counts, Sums

Progress = Callable[[int, int], None]  # called with (done, total)


class Summary(NamedTuple):
    """One policy's results over all the patients."""

    totals: Totals
    stderr: float
    counts: Counts
    measures: dict[str, float]
    measure_stderrs: dict[str, float]


def summarise(engine: Engine, patients: int, progress: Progress | None = None) -> Summary:
    """Run every block."""
    sample = torch.empty(len(Sums._fields), min(patients, BLOCK), dtype=torch.float64)

    def run(block: int) -> dict[tuple[str, str], list[float]]:
        found = engine.run(block)
        sums = torch.stack(list(found.sums))
        own = sample[:, block * engine.size : (block + 1) * engine.size]
        own.copy_(sums[:, : own.shape[1]].cpu())
        # Plain numbers: small tensors that outlive a block would pin its freed memory.
        parts = {("sum", name): _moments(row) for name, row in zip(Sums._fields, sums, strict=True)}
        parts |= {("count", name): row.tolist() for name, row in found.counts._asdict().items()}
        parts |= {("measure", name): _moments(row) for name, row in found.measures.items()}
        for (_, name), numbers in parts.items():
            if not all(map(math.isfinite, numbers)):
                raise StagewiseError(f"The simulator gave NaN or infinite values of {name!r}.")
        return parts

    # Freeing one large, untouched buffer teaches glibc to keep freed memory. Otherwise it hands
    # each stage's tensors back to the system, and faulting them in again costs a tenth of the time.
    torch.empty(24 << 20, dtype=torch.uint8)
    blocks = range(math.ceil(patients / engine.size))
    added: dict[str, dict[str, Any]] = {"sum": {}, "count": {}, "measure": {}}
    with one_thread() as threads, ThreadPoolExecutor(threads) as pool:
        parallel = engine.parallel and threads > 1 and len(blocks) > 1
        for first in blocks[:: 32 * threads]:  # in waves, so that pending work stays bounded
            wave = blocks[first : first + 32 * threads]
            for parts in pool.map(run, wave) if parallel else map(run, wave):
                for (kind, name), numbers in parts.items():
                    added[kind][name] = added[kind].get(name, 0) + np.array(numbers, np.float64)
            if progress:
                progress(wave.stop, len(blocks))
    means = Sums(
        **{name: torch.tensor(total / patients) for name, (total, _) in added["sum"].items()}
    )
    return Summary(
        Totals(means, Sums(*sample)),
        _stderr(added["sum"]["rewards"], patients),
        Counts(**{name: torch.from_numpy(counts) for name, counts in added["count"].items()}),
        {name: float(total / patients) for name, (total, _) in added["measure"].items()},
        {name: _stderr(moments, patients) for name, moments in added["measure"].items()},
    )


def _moments(values: Tensor) -> list[float]:
    values = (values if values.is_cuda else values.cpu()).double()  # MPS has no float64
    return [float(values.sum()), float(values @ values)]


def _stderr(moments: Any, patients: int) -> float:
    mean, square = moments / patients
    return math.sqrt(max(square - mean**2, 0) / (patients - 1)) if patients > 1 else math.inf
