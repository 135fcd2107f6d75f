"""How well `auto` chooses: python benchmarks/auto_choices.py [--seeds 10] [PROBLEM ...].

Every candidate is also fitted alone and rolled out, so the truly best one is known.
"""

import argparse
import warnings
from typing import Any

import pandas as pd
import torch

from stagewise.agents import Auto, Joint
from stagewise.agents.auto.candidates import candidates
from stagewise.agents.training import Training
from stagewise.core import NotApplicableError
from stagewise.core.seeding import derive_seed
from stagewise.envs import Simulator
from stagewise.evaluation import evaluate
from stagewise.offline_data import collect

LOGS = {
    "paper-tables": (800, "match:0.5"),
    "paper-mixed": (800, "match:0.5"),
    "interactions": (800, "match:0.5"),
    "delayed": (800, "uniform"),
    "smart": (800, "uniform"),
    "three-arms": (500, "source"),
    "cd4": (500, "source"),
    "polle": (500, "source"),
    "dtrreg": (1000, "source"),
}
CLOSE = 2  # points of score


def one_log(problem: str, seed: int) -> tuple[dict[str, float], dict[str, float]]:
    """How `auto` and the default `joint` did, and the score of each candidate."""
    simulator = Simulator(problem, seed)
    data = collect(simulator, *LOGS[problem], derive_seed(seed, "log"))

    def score(policy: Any) -> float:
        return evaluate(policy, simulator, seed=derive_seed(seed, "evaluate")).score

    policy, alone = Auto().fit(data), {}
    for name, agent in candidates(Training(data, Auto()), {})[0].items():
        try:
            alone[name] = score(agent.fit(data))
        except NotApplicableError:
            continue
    shortfall = max(alone.values()) - alone[policy.info["chosen"]]
    found = {"auto": score(policy), "joint": score(Joint().fit(data))}
    return found | {"best": shortfall == 0, "close": shortfall <= CLOSE}, alone


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help=f"any of {', '.join(LOGS)} (default: all)")
    parser.add_argument("--seeds", type=int, default=10)
    chosen = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    print(f"| problem | `auto` | `joint` | best candidate | picks the best | or within {CLOSE} |")
    print("| --- " * 6 + "|")
    for problem in chosen.problems or LOGS:
        runs = [one_log(problem, seed) for seed in range(chosen.seeds)]
        own, alone = (pd.DataFrame(part).mean() for part in zip(*runs, strict=True))
        cells = [f"`{problem}`", f"{own['auto']:.1f}", f"{own['joint']:.1f}"]
        cells += [f"`{alone.idxmax()}` {alone.max():.1f}", f"{own['best']:.0%}"]
        print("|", " | ".join([*cells, f"{own['close']:.0%}"]), "|", flush=True)
