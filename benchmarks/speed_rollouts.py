"""The parts of speed.py that measure `evaluate`, and a GPU."""

import functools
import itertools
import os
import warnings
from typing import Any
from unittest import mock

import gymnasium as gym
import torch
from timing import apart, forget_kernels, in_new_process, in_turns, seconds, show

from stagewise.agents import SAL, QLearning
from stagewise.envs import Scenario, Simulator, presets
from stagewise.envs.adapters.registration import id_of
from stagewise.evaluation import evaluate
from stagewise.offline_data import collect


def trained(name: str = "paper-tables", **settings: Any) -> tuple[Any, Simulator]:
    """A linear policy, and its problem."""
    simulator = Simulator(Scenario.preset(name, **settings), 1)
    no_clone = {"reach": "unlimited"} if simulator.doses else {}  # which would be a network
    agent = SAL(steps=3, **no_clone) if simulator.arms <= 2 else QLearning()
    with warnings.catch_warnings(action="ignore"):  # of so small a log
        return agent.fit(collect(simulator, 300, "source")), simulator


def _paths(policy: Any, simulator: Simulator, patients: int) -> dict[bool, float]:
    """Seconds without and with `compile`. The first calls roll the references out."""
    run = functools.partial(evaluate, policy, simulator, patients, device="cpu")
    return in_turns({way: functools.partial(run, compile=way) for way in (False, True)}, 5)


def _many(simulator: Simulator) -> int:
    return min(max(2**20 // simulator.horizon, 2**13), 2**18)


def _gain(name: str) -> float:
    policy, simulator = trained(name)
    best = _paths(policy, simulator, _many(simulator))
    return best[False] / best[True]


def _gains() -> list[float]:
    return list(map(_gain, presets()))


def rollouts(device: str) -> None:
    """`compile=True` against the eager path, with a linear policy."""
    with mock.patch.dict(os.environ, ATEN_CPU_CAPABILITY="avx2"):
        with_avx2 = apart(_gains)
    titles = ("eager", "compiled", "gain", "with AVX2", "on 1,000 patients", "compiling")
    show("nanoseconds a patient-step", *titles)
    for name, held_back in zip(presets(), with_avx2, strict=True):
        policy, simulator = trained(name)
        forget_kernels()
        few = functools.partial(evaluate, policy, simulator, 1000, device="cpu", compile=True)
        first = seconds(few, tries=1)
        small, large = (_paths(policy, simulator, n) for n in (1000, _many(simulator)))
        paces = (1e9 * taken / _many(simulator) / simulator.horizon for taken in large.values())
        gains = (large[False] / large[True], held_back, small[False] / small[True])
        cells = [*(f"{pace:.0f}" for pace in paces), *(f"{gain:.2f}" for gain in gains)]
        show(f"`{name}`", *cells, f"{first - 3 * small[True]:.1f} s")


def _on_threads(threads: int, run: Any) -> Any:
    torch.set_num_threads(threads)
    try:
        return run()
    finally:
        torch.set_num_threads(1)


def threads(device: str) -> None:
    show("two threads, over one", "eager", "compiled")
    for name, patients in {"paper-tables": 2**21, "sepsis": 2**20, "glucose": 2**18}.items():
        policy, simulator = trained(name)
        gains = []
        for way in (False, True):
            size = patients if way else patients // 4
            run = functools.partial(evaluate, policy, simulator, size, device="cpu", compile=way)
            best = in_turns({n: functools.partial(_on_threads, n, run) for n in (2, 1)}, 5)
            gains.append(f"{best[1] / best[2]:.2f}")
        show(f"`{name}`", *gains)


def _evaluate(patients: int, device: str, compile: bool) -> float:
    policy, simulator = trained()
    return seconds(
        lambda: evaluate(policy, simulator, patients, 2, device, compile=compile), tries=1
    )


def memory(device: str) -> None:
    show("a first `evaluate` on `paper-tables`", "time")
    for compile, patients in itertools.product((False, True), (1_000_000, 10_000_000)):
        name = f"{patients:,} patients{', compiled' if compile else ''}"
        show(name, in_new_process(_evaluate, patients, device, compile))


def _vector_rate(name: str, compile: bool, count: int = 2**16, steps: int = 30) -> float:
    env = gym.make_vec(id_of(name), count, device="cuda", output="torch", compile=compile)
    env.reset(seed=0)
    actions = torch.ones_like(env.oracle_action())
    return count * steps / seconds(lambda: [env.step(actions) for _ in range(steps)])


def gpu(device: str) -> None:
    """A card against one of the same machine's threads."""
    titles = ("one thread, compiled", "GPU", "GPU, compiled", "GPU vector", "its `compile=False`")
    show("million patient-steps a second", *titles)
    for name in (
        "paper-tables",
        "sepsis",
        "icu-sepsis",
        "epicare",
        "generated",
        "chemo",
        "glucose",
    ):
        policy, simulator = trained(name)
        few, rates = 2**13 if name == "chemo" else 2**16, []
        for where, way, patients in (
            ("cpu", True, few),
            ("cuda", False, few),
            ("cuda", True, 2**21),
        ):
            run = functools.partial(evaluate, policy, simulator, patients, 2, where, compile=way)
            rates.append(patients * simulator.horizon / seconds(run))
        rates += [_vector_rate(name, way) for way in (True, False)]
        show(f"`{name}`", *(f"{rate / 1e6:,.1f}" for rate in rates))
