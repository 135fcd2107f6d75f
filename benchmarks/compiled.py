"""Compile every preset for real: python benchmarks/compiled.py [PRESET ...].

Each row has one kind of policy, in turn. It gives the graphs that its stages need, each path's
speed on one thread, and the share of patients whose compiled return is their eager one on the same
noise.
"""

import itertools
import sys
import time
import warnings

import torch

from stagewise.agents import make_agent
from stagewise.core.devices import CPU
from stagewise.envs import Simulator, presets
from stagewise.envs.contract.trials import Prepared
from stagewise.envs.rollout import BLOCK, block_size
from stagewise.evaluation.compiled import Program
from stagewise.evaluation.engines import Engine, eager
from stagewise.evaluation.summaries import summarise
from stagewise.offline_data import collect

KINDS = {"linear": ("sal", {}), "network": ("sal", {"rule": "mlp"}), "joint": ("joint", {})}
WITHOUT_JOINT = ("icu-sepsis", "epicare", "sepsis")  # where it is too slow to fit, as for doses


def nanoseconds(engine: Engine, patients: int, horizon: int) -> float:
    start = time.perf_counter()
    summarise(engine, patients)
    return 1e9 * (time.perf_counter() - start) / patients / horizon


def row(name: str, kind: str) -> list[str]:
    simulator, size = Simulator(name, 1), block_size(CPU)
    kind = "linear" if kind == "joint" and (simulator.doses or name in WITHOUT_JOINT) else kind
    agent, options = KINDS[kind]
    policy = make_agent(agent, **options).fit(collect(simulator, 100, "uniform")).to(CPU)
    placed, patients = Prepared(simulator.to(CPU), False), size * max(1, 20 // simulator.horizon)
    program = Program(placed.simulator, policy, size)
    returns = program.run(0, 0, patients).sums.rewards[: BLOCK // 8]
    same = eager(policy, placed, len(returns), 0, counted=True).run(0).sums.rewards
    engines = (
        eager(policy, placed, patients, 0),
        Engine(lambda block: program.run(0, block, patients), size, False),
    )
    slow, fast = (min(nanoseconds(e, patients, simulator.horizon) for _ in "12") for e in engines)
    agreeing = returns.isclose(same, rtol=1e-3, atol=1e-3).double().mean()
    figures = [program.forms, f"{slow:.0f}", f"{fast:.0f}", f"{agreeing:.1%}"]
    return [f"`{name}`", kind, *map(str, figures)]


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    print("| preset | policy | graphs | eager ns | compiled ns | same returns |")
    print("| --- " * 6 + "|")
    for name, kind in zip(presets(), itertools.cycle(KINDS), strict=False):
        if name in (sys.argv[1:] or [name]):
            print("|", " | ".join(row(name, kind)), "|", flush=True)
