"""The parts of speed.py that measure `evaluate`."""

import functools
import itertools
from typing import Any

import numpy as np
import torch
from timing import in_new_process, in_turns, rollout_seconds, seconds, show

from stagewise.agents import SAL, QLearning
from stagewise.core.devices import resolve_device
from stagewise.envs import Scenario, Simulator
from stagewise.envs.rollout import BLOCK
from stagewise.evaluation import evaluate
from stagewise.offline_data import collect


def trained(horizon: int = 10, **options: Any) -> tuple[Any, Simulator]:
    simulator = Simulator(Scenario(horizon=horizon))
    return SAL(**options).fit(collect(simulator, 800)), simulator


def numpy_loop(patients: int, horizon: int) -> None:
    """A rollout as one would first write it, with a rule of the same size as the simulator's."""
    rng = np.random.default_rng(0)
    x, total = rng.normal(size=(patients, 20)), np.zeros(patients)
    transforms = (np.positive, np.square, lambda v: v * v * v, np.arctan, np.sign)
    for _ in range(horizon):
        best = np.sign(sum(transforms[column % 5](x[:, column]) for column in range(19)))
        action = np.sign(x @ rng.normal(size=20))
        total += (x @ rng.normal(size=20) + rng.normal(size=patients)) / 10 + action * best
        kept = np.where(action > 0, 0.8, 0.6)[:, None]
        x = kept * x + (1.4 - kept) * rng.normal(size=x.shape)


def rollouts(device: str) -> None:
    where, (policy, simulator) = resolve_device(device), trained()
    patients = 32 * BLOCK
    buffer, generator = torch.empty(21, BLOCK, device=where), torch.Generator(where)
    drawing = seconds(lambda: [buffer.normal_(generator=generator) for _ in range(320)], tries=5)
    one = rollout_seconds(policy, simulator, patients, device)
    result = evaluate(policy, simulator, patients, device=device)
    torch.set_num_threads(2)
    two = rollout_seconds(policy, simulator, patients, device)
    same = evaluate(policy, simulator, patients, device=device) == result
    torch.set_num_threads(1)
    steps = patients * 10 / 1e6
    show("noise alone", f"{steps / drawing:.1f} M patient-steps/s")
    show("linear policy", f"{steps / one:.1f} M/s, {drawing / one:.0%} of noise alone")
    show("linear policy, two threads", f"{one / two:.2f} times as fast; identical: {same}")
    show("plain NumPy loop", f"{1 / seconds(numpy_loop, 100_000, 10):.1f} M/s")


def compiled(device: str) -> None:
    """The first call compiles the policy and both references, with torch's caches off."""
    import torch._inductor.config

    torch._inductor.config.fx_graph_cache = False
    chemo, buffer = Simulator("chemo"), torch.empty(21, BLOCK, device=resolve_device(device))
    problems = {
        "paper-tables": (*trained(), 32 * BLOCK, 7),
        "chemo": (QLearning().fit(collect(chemo, 100, "uniform")), chemo, 2 * BLOCK, 2),
    }
    for name, (policy, simulator, patients, rounds) in problems.items():
        run = functools.partial(evaluate, policy, simulator, patients, device=device)
        works = {"eager": run, "compiled": functools.partial(run, compile=True)}
        first = in_turns(works, 1)
        if name == "paper-tables":
            works["noise alone"] = lambda: [buffer.normal_() for _ in range(320)]
        best, steps = in_turns(works, rounds), patients * simulator.horizon / 1e6
        show(name, ", ".join(f"{way} {steps / taken:.1f} M/s" for way, taken in best.items()))
        ratios = (
            f"{best[way] / best['compiled']:.2f} of {way}" for way in best if way != "compiled"
        )
        show(f"{name}, compiled", ", ".join(ratios))
        # A first call rolls out three policies.
        gain, cost = (
            3 * (best["eager"] - best["compiled"]),
            first["compiled"] - 3 * best["compiled"],
        )
        pays = "it never pays"
        if gain > 0:
            pays = f"it pays from {cost / gain * patients / 1e6:.2g} M patients"
        show(f"{name}, first call", f"{cost:.0f} s of compiling; {pays}")


def profile(device: str) -> None:
    """Where a rollout's time goes, by torch operation."""
    policy, simulator = trained()
    patients = 8 * BLOCK
    evaluate(policy, simulator, patients, device=device)
    with torch.profiler.profile() as recorded:
        taken = seconds(evaluate, policy, simulator, patients, 2, device, tries=1)
    shares = {e.key: e.self_cpu_time_total / 1e6 / taken for e in recorded.key_averages()}
    largest = dict(sorted(shares.items(), key=lambda pair: -pair[1])[:6])
    for name, share in (largest | {"all the rest": 1 - sum(largest.values())}).items():
        show(name, f"{share:.0%}")


def scaling(device: str) -> None:
    for history in ("current", "lstm"):
        for horizon, patients in ((10, 65_536), (10, 262_144), (40, 65_536)):
            taken = rollout_seconds(*trained(horizon, history=history, steps=2), patients, device)
            name = f"history={history}, T={horizon}, {patients:,} patients"
            show(name, f"{1e9 * taken / horizon / patients:.0f} ns a patient-step")


def _evaluate(patients: int, device: str, compile: bool) -> float:
    return seconds(lambda: evaluate(*trained(), patients, 2, device, compile=compile), tries=1)


def memory(device: str) -> None:
    for compile, patients in itertools.product((False, True), (1_000_000, 10_000_000)):
        found = in_new_process(_evaluate, patients, device, compile)
        name = f"evaluate {patients:,} patients, first call"
        if compile:  # most of its time is compiling, which has a part of its own
            name, found = f"{name}, compiled", found.partition(", ")[2]
        show(name, found)
