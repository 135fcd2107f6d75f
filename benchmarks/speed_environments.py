"""The parts of speed.py that measure environments and problems against their peers."""

import contextlib
import io
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from timing import in_new_process, in_turns, rollout_seconds, seconds, show

from stagewise.agents import QLearning
from stagewise.core import Noise
from stagewise.core.devices import resolve_device
from stagewise.envs import Simulator
from stagewise.envs.contract.trials import random_actions
from stagewise.envs.rollout import BLOCK
from stagewise.evaluation import evaluate
from stagewise.offline_data import collect, make_behavior

PACKAGE = "Sepsis/ICU-Sepsis-v2"  # the `icu-sepsis` package's own environment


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
    """Ours and their peers, in turns, so that all meet the machine in the same mood."""
    names = ["CartPole-v1", "stagewise/DTR-v0", PACKAGE]
    names += ["stagewise/Sepsis-v0", "stagewise/IcuSepsis-v0"]
    envs = list(map(make_peer, names))
    rates = np.max([[single_steps(env, 3000) for env in envs] for _ in range(3)], axis=0)
    for name, rate in zip(names, rates, strict=True):
        show(name, f"{rate:,.0f} steps/s")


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
    for name, rate in rates.items():
        show(name, f"{rate / 1e6:.1f} M steps/s, {rate / theirs:.0f} times the package's")
    return seconds(evaluate, learned, simulator, 1_000_000, 2, device, tries=1)


def icu(device: str) -> None:
    show(
        "evaluate 1,000,000 patients, first call",
        in_new_process(_icu_steps, single_steps(make_peer(PACKAGE)), device),
    )


def batches(device: str) -> None:
    """Problems in batches under their source's behaviour, against CartPole's single environment."""
    theirs = single_steps(gym.make("CartPole-v1"))
    for name in ("epicare", "chemo"):
        for part, rate in _batch_rates(Simulator(name, 1), device).items():
            ratio = f"{rate / theirs:.0f} times CartPole's"
            show(f"{name}: {part}", f"{rate / 1e6:.2f} M steps/s, {ratio}")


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
    for (name, taken), count in zip(best.items(), (patients, patients, 1), strict=True):
        rate = count * simulator.horizon * minutes / taken
        ratio = f"{rate / steps:.3g} times CartPole's steps"
        show(f"glucose: {name}", f"{rate:,.0f} patient-minutes/s, {ratio}")
