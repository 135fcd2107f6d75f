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

from stagewise.envs import Simulator
from stagewise.evaluation import evaluate


def seconds(work: Callable[..., Any], *arguments: Any, tries: int = 3) -> float:
    times = []
    for _ in range(tries):
        start = time.perf_counter()
        work(*arguments)
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return min(times)


def in_turns(works: dict[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Each one's best time. They take turns, so that all meet the machine in the same mood."""
    times = [[seconds(work, tries=1) for work in works.values()] for _ in range(rounds)]
    return dict(zip(works, np.min(times, axis=0).tolist(), strict=True))


def rollout_seconds(policy: Any, simulator: Simulator, patients: int, device: str) -> float:
    evaluate(policy, simulator, patients, device=device)  # the references are rolled out once
    return seconds(evaluate, policy, simulator, patients, 2, device, tries=5)


def _measured(work: Callable[..., float], *arguments: Any) -> str:
    taken = work(*arguments)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )
    if (status := Path("/proc/self/status")).exists():  # on Linux, ru_maxrss includes the parent's
        peak = int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    on_gpu = torch.cuda.max_memory_allocated() / 2**20
    return f"{taken:.1f} s, peak {peak:,.0f} MiB" + (f", GPU {on_gpu:,.0f} MiB" if on_gpu else "")


def in_new_process(work: Callable[..., float], *arguments: Any) -> str:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_measured, (work, *arguments))


def show(name: str, result: str) -> None:
    print(f"| {name:52} | {result} |", flush=True)
