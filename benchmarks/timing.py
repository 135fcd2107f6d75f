"""How the parts of speed.py time their work, and print a row."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from stagewise.core.kernels import cpu

_SHOWN: list[tuple[str, ...]] = []


def seconds(work: Callable[..., Any], *arguments: Any, tries: int = 3) -> float:
    times = []
    for _ in range(tries):
        start = time.perf_counter()
        work(*arguments)
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return min(times)


def in_turns(works: dict[Any, Callable[[], Any]], rounds: int) -> dict[Any, float]:
    """Each one's best time. They take turns, so that all meet the machine in the same mood."""
    times = [[seconds(work, tries=1) for work in works.values()] for _ in range(rounds)]
    return dict(zip(works, np.min(times, axis=0).tolist(), strict=True))


def forget_kernels() -> None:
    """So that the next ones are compiled anew, as in a new process."""
    cpu._compiled.cache_clear()


def _measured(work: Callable[..., float], *arguments: Any) -> str:
    taken = work(*arguments)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )
    if (status := Path("/proc/self/status")).exists():  # on Linux, ru_maxrss includes the parent's
        peak = int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    on_gpu = torch.cuda.max_memory_allocated() / 2**20
    return f"{taken:.1f} s, peak {peak:,.0f} MiB" + (f", GPU {on_gpu:,.0f} MiB" if on_gpu else "")


def apart(work: Callable[..., Any], *arguments: Any) -> Any:
    """What it returns in a new process."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(work, arguments)


def in_new_process(work: Callable[..., float], *arguments: Any) -> str:
    return apart(_measured, work, *arguments)


def show(*cells: str) -> None:
    """A row of the current table. Its first row is its heading."""
    print(f"| {' | '.join(cells)} |", flush=True)
    if not _SHOWN:
        print(f"|{' --- |' * len(cells)}")
    _SHOWN.append(cells)


def end_table(machine: str) -> None:
    print(f"\nMeasured on {machine}.\n", flush=True)
    _SHOWN.clear()
