"""Speed and memory, side by side: python benchmarks/speed.py [--device cuda] [PART ...].

Times are the best of a few tries, on one thread unless stated. Run it on an idle machine.
"""

import argparse
import contextlib
import functools
import io
import itertools
import multiprocessing
import os
import platform
import re
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

for variable in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[variable] = "1"

import gymnasium as gym
import numpy as np
import pandas as pd
import torch

from stagewise.agents import SAL, QLearning, agent_names, make_agent
from stagewise.core import MissingExtraError, Noise
from stagewise.core.devices import resolve_device
from stagewise.envs import Scenario, Simulator
from stagewise.envs.contract.trials import random_actions
from stagewise.envs.rollout import BLOCK
from stagewise.evaluation import evaluate
from stagewise.offline_data import collect, make_behavior, read_table

PACKAGE = "Sepsis/ICU-Sepsis-v2"  # the `icu-sepsis` package's own environment


def seconds(work: Callable[..., Any], *arguments: Any, tries: int = 3) -> float:
    times = []
    for _ in range(tries):
        start = time.perf_counter()
        work(*arguments)
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return min(times)


def show(name: str, result: str) -> None:
    print(f"| {name:52} | {result} |", flush=True)


def processor() -> str:
    info = Path("/proc/cpuinfo")
    found = info.exists() and re.search(r"model name\s*: (.*)", info.read_text())
    return found[1].replace("(R)", "") if found else platform.processor() or platform.machine()


def trained(horizon: int = 10, **options: Any) -> tuple[Any, Simulator]:
    simulator = Simulator(Scenario(horizon=horizon))
    return SAL(**options).fit(collect(simulator, 800)), simulator


def rollout_seconds(policy: Any, simulator: Simulator, patients: int, device: str) -> float:
    evaluate(policy, simulator, patients, device=device)  # the references are rolled out once
    return seconds(evaluate, policy, simulator, patients, 2, device, tries=5)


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
    floor = seconds(lambda: [buffer.normal_(generator=generator) for _ in range(320)], tries=5)
    one = rollout_seconds(policy, simulator, patients, device)
    result = evaluate(policy, simulator, patients, device=device)
    torch.set_num_threads(2)
    two = rollout_seconds(policy, simulator, patients, device)
    same = evaluate(policy, simulator, patients, device=device) == result
    torch.set_num_threads(1)
    steps = patients * 10 / 1e6
    show("floor: the same normals and nothing else", f"{steps / floor:.1f} M patient-steps/s")
    show("linear policy", f"{steps / one:.1f} M/s, {floor / one:.0%} of the floor")
    show("linear policy, two threads", f"{one / two:.2f} times as fast; identical: {same}")
    show("plain NumPy loop", f"{1 / seconds(numpy_loop, 100_000, 10):.1f} M/s")


def in_turns(works: dict[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Each one's best time. They take turns, so that all meet the machine in the same mood."""
    times = [[seconds(work, tries=1) for work in works.values()] for _ in range(rounds)]
    return dict(zip(works, np.min(times, axis=0).tolist(), strict=True))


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
            works["floor"] = lambda: [buffer.normal_() for _ in range(320)]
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
        pays = f"it pays from {cost / gain * patients / 1e6:.2g} M patients" * (gain > 0)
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


def vector(device: str) -> None:
    def rate(env: Any, actions: Any, steps: int) -> float:
        env.reset(seed=0)
        return 4096 * steps / seconds(lambda: [env.step(actions) for _ in range(steps)], tries=2)

    actions, name = np.zeros(4096, dtype=np.int64), "stagewise/DTR-v0"
    native = rate(gym.make_vec(name, 4096, device=device), actions, 110)
    tensors = gym.make_vec(name, 4096, device=device, output="torch")
    kept = rate(tensors, torch.from_numpy(actions).to(resolve_device(device)), 110)
    plain = rate(gym.make_vec(name, 4096, "sync", scenario=Simulator()), actions, 4)
    show("SyncVectorEnv, 4,096 environments", f"{plain:,.0f} steps/s")
    show("native, NumPy output", f"{native:,.0f} steps/s, {native / plain:.0f} times that")
    show("native, torch output", f"{kept:,.0f} steps/s")


def make_peer(name: str) -> Any:
    with contextlib.redirect_stderr(io.StringIO()):
        import icu_sepsis  # noqa: F401
    return gym.make(name)


def single_steps(env: Any, steps: int = 20_000) -> float:
    """Steps a second under random actions, resets included."""
    actions = np.random.default_rng(0).integers(env.action_space.n, size=steps).tolist()

    def run() -> None:
        env.reset(seed=0)
        for action in actions:
            if any(env.step(action)[2:4]):
                env.reset()

    return steps / seconds(run)


def single(device: str) -> None:
    """Each against its peer, in turns, so that both meet the machine in the same mood."""
    peers = {"DTR": "CartPole-v1", "Sepsis": PACKAGE, "IcuSepsis": PACKAGE}
    for name, peer in peers.items():
        envs = [gym.make(f"stagewise/{name}-v0"), make_peer(peer)]
        ours, theirs = np.max([[single_steps(env, 3000) for env in envs] for _ in range(3)], axis=0)
        result = f"{ours:,.0f} steps/s; {peer} {theirs:,.0f}; ratio 1/{theirs / ours:.1f}"
        show(f"stagewise/{name}-v0", result)


def _icu_steps(theirs: float, device: str) -> float:
    where, simulator = resolve_device(device), Simulator("icu-sepsis")
    patients = BLOCK
    moved, noise = simulator.to(where), Noise(0, where)
    state, actions = moved.reset(patients, noise), torch.randint(25, (patients,), device=where)
    rates = {
        "Simulator.step": 50
        * patients
        / seconds(lambda: [moved.step(state, actions, noise) for _ in range(50)])
    }
    learned = QLearning().fit(collect(simulator, 1000, "source"))
    for name, policy in {"the oracle": simulator.oracle, "a linear policy": learned}.items():
        length = collect(simulator, 4000, policy).lengths.double().mean().item()
        taken = rollout_seconds(policy, simulator, 8 * patients, device)
        rates[f"evaluate {name}, counting running patients"] = 8 * patients * length / taken
    env = gym.make_vec("stagewise/IcuSepsis-v0", patients, device=device, output="torch")
    env.reset(seed=0)
    rates["the vector environment"] = (
        50 * patients / seconds(lambda: [env.step(actions) for _ in range(50)])
    )
    show("the icu-sepsis package", f"{theirs:,.0f} steps/s")
    for name, rate in rates.items():
        show(name, f"{rate / 1e6:.1f} M steps/s, {rate / theirs:.0f} times that")
    return seconds(evaluate, learned, simulator, 1_000_000, 2, device, tries=1)


def icu(device: str) -> None:
    show(
        "evaluate 1,000,000 patients, with references",
        in_new_process(_icu_steps, single_steps(make_peer(PACKAGE)), device),
    )


def batches(device: str) -> None:
    """Problems in batches under their source's behaviour, against CartPole's single environment."""
    show("CartPole-v1", f"{(theirs := single_steps(gym.make('CartPole-v1'))):,.0f} steps/s")
    for name in ("epicare", "chemo"):
        for part, rate in _batch_rates(Simulator(name, 1), device).items():
            show(f"{name}: {part}", f"{rate / 1e6:.2f} M steps/s, {rate / theirs:.0f} times that")


def _batch_rates(simulator: Simulator, device: str) -> dict[str, float]:
    where = resolve_device(device)
    patients, logging = BLOCK, make_behavior("source", simulator)
    moved, noise = simulator.to(where), Noise(0, where)
    state = moved.reset(patients, noise)
    actions = random_actions(moved, state, noise)
    env = gym.make_vec(
        "stagewise/DTR-v0", patients, scenario=simulator, device=device, output="torch"
    )
    env.reset(seed=0)
    length = collect(simulator, 2000, logging).lengths.double().mean().item()
    count = patients * max(1, 64 // simulator.horizon)
    return {
        "Simulator.step": 50
        * patients
        / seconds(lambda: [moved.step(state, actions, noise).left for _ in range(50)]),
        "evaluate, counting running patients": count
        * length
        / rollout_seconds(logging, simulator, count, device),
        "the vector environment": 50
        * patients
        / seconds(lambda: [env.step(actions)[1] for _ in range(50)]),
    }


def glucose(device: str) -> None:
    """Whole days, against the best of CartPole's steps before and after them."""
    patients, minutes, where = 2000, 30, resolve_device(device)
    simulator, cartpole = Simulator("glucose"), gym.make("CartPole-v1")
    logging, one = make_behavior("source", simulator), gym.make("stagewise/Glucose-v0")
    many = gym.make_vec("stagewise/Glucose-v0", patients, device=device, output="torch")
    evaluate(logging, simulator, patients, device=device)  # the references are rolled out once

    def day(env: Any, basal: Any) -> None:
        env.reset(seed=0)
        for _ in range(simulator.horizon):
            env.step(basal)

    days = {
        "evaluate, 2,000 patients": lambda: evaluate(logging, simulator, patients, device=device),
        "the vector environment, 2,000": lambda: day(many, torch.ones(patients, 1, device=where)),
        "one environment": lambda: day(one, np.full(1, 1.2, dtype=np.float32)),
    }
    steps = max(single_steps(cartpole) for _ in range(2))
    best = in_turns(days, 7)
    steps = max(steps, single_steps(cartpole))
    show("CartPole-v1", f"{steps:,.0f} steps/s")
    for (name, taken), count in zip(best.items(), (patients, patients, 1), strict=True):
        rate = count * simulator.horizon * minutes / taken
        show(f"glucose: {name}", f"{rate:,.0f} patient-minutes/s, {rate / steps:.3g} times that")


def fits(device: str) -> None:
    simulator = Simulator()
    data = collect(simulator, 800)
    forests = [(name, {"regressor": "forest"}) for name in ("q-learning", "c-learning")]
    finite = collect(Simulator("sepsis"), 800, "uniform")
    for name, options in [*((name, {}) for name in agent_names()), *forests]:
        try:
            agent = make_agent(name, device=device, **options)
        except MissingExtraError:
            show(name, "not installed")
            continue
        if not agent._tags.arms:
            continue
        if hasattr(agent, "fit"):
            taken = seconds(agent.fit, finite if agent._tags.finite else data)
        else:
            taken = seconds(agent.learn, gym.make_vec("stagewise/DTR-v0", 64), tries=1)
        show(" ".join([name, *options.values()]), f"{taken:.2f} s")


def _evaluate(patients: int, device: str, compile: bool) -> float:
    return seconds(lambda: evaluate(*trained(), patients, 2, device, compile=compile), tries=1)


def _fit(name: str, horizon: int, covariates: int, patients: int) -> float:
    make_agent(name).fit(collect(Simulator("smart"), 50))
    data = collect(Simulator(Scenario(horizon=horizon, covariates=covariates)), patients)
    return seconds(make_agent(name).fit, data, tries=1)


def _read(path: Path) -> float:
    return seconds(
        lambda: read_table(path, id="id", stage="t", treatment="a", outcome="y"), tries=1
    )


def _write(path: Path, rows: int) -> None:
    rng = np.random.default_rng(0)
    cells = np.where(
        rng.random((rows, 10)) < [0.05] * 2 + [0] * 8, np.nan, rng.normal(size=(rows, 10))
    )
    table = pd.DataFrame(cells.round(4)).add_prefix("x")
    patient = np.arange(rows) // 5
    table = table.assign(id=[f"p{i}" for i in patient], t=np.arange(rows) % 5, y=patient % 17)
    table.assign(a=rng.choice(["no", "yes"], rows)).to_csv(path, index=False)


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


def memory(device: str) -> None:
    for compile, patients in itertools.product((False, True), (1_000_000, 10_000_000)):
        show(
            f"evaluate {patients:,} patients, with references{', compiled' * compile}",
            in_new_process(_evaluate, patients, device, compile),
        )


def joint(device: str) -> None:
    for sizes in ((10, 20, 800), (10, 20, 4000), (10, 20, 40_000), (30, 40, 800), (30, 40, 4000)):
        show(
            "joint, T={}, {} covariates, {:,} patients".format(*sizes),
            in_new_process(_fit, "joint", *sizes),
        )


def auto(device: str) -> None:
    for patients in (800, 4000):
        show(f"auto, T=10, {patients:,} patients", in_new_process(_fit, "auto", 10, 20, patients))


def tables(device: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for rows in (250_000, 500_000, 1_000_000):
            _write(path := Path(folder, "table.csv"), rows)
            show(f"read_table, {rows:,} rows, 14 columns, with gaps", in_new_process(_read, path))


def run(*arguments: str) -> None:
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)


def command(device: str) -> None:
    def study(flags: str) -> None:
        with tempfile.TemporaryDirectory() as folder:
            run("-m", "stagewise", "benchmark", *flags.split(), "--device", device, "--out", folder)

    show("stagewise --help", f"{seconds(run, '-m', 'stagewise', '--help'):.2f} s")
    floor, one = seconds(run, "-c", "import torch"), seconds(study, "--agents sal --seeds 1")
    show("a study of one SAL run", f"{one:.1f} s, {one / floor:.1f} times importing torch")
    taken = seconds(study, "--suite sample-size --agents sal,q-learning --jobs 2", tries=1)
    show("nine cells, 50 seeds, SAL and Q-learning, 2 jobs", f"{taken:.0f} s")


if __name__ == "__main__":
    parts = {
        f.__name__: f
        for f in (
            rollouts,
            compiled,
            profile,
            scaling,
            single,
            vector,
            icu,
            batches,
            glucose,
            fits,
            memory,
            joint,
            auto,
            tables,
            command,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)} (default: all)")
    parser.add_argument("--device", default="cpu")
    chosen = parser.parse_args()
    if wrong := set(chosen.parts) - set(parts):
        parser.error(f"unknown part {wrong.pop()!r}")
    machine = f"{os.cpu_count()} cores of {processor()}, torch {torch.__version__}"
    for part in chosen.parts or parts:
        show(part, f"{resolve_device(chosen.device)}; {machine}")
        show("---", "---")
        parts[part](chosen.device)
        print()
