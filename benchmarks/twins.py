"""How far twins can be trusted: python benchmarks/twins.py resemblance|rankings.

Each part prints a table of docs/twins.md. Every twin is fitted to a log of 2,000 patients.
"""

import argparse
import time
import warnings

import pandas as pd
import torch

from stagewise.agents import make_agent
from stagewise.core.pages.tables import markdown
from stagewise.envs import Scenario, Simulator
from stagewise.evaluation import evaluate
from stagewise.offline_data import collect, fit_problem
from stagewise.offline_data.fitting.resemblance import told_apart

PATIENTS, STUDIED, SEEDS = 2000, 400, range(3)
RANKED = {
    "polle": "source",
    "dtrreg": "source",
    "three-arms": "source",
    "cd4": "source",
    "generated": "source",
    "delayed": "uniform",
}
COMPARED = RANKED | {"paper-tables": "match:0.7", "smart": "uniform"}
COMPARED |= dict.fromkeys(["survival", "epicare", "sepsis", "messages"], "source")
AGENTS = ("q-learning", "dwols", "sal", "c-learning", "bowl", "fqi", "joint", "cql")


def resemblance() -> list[list[str]]:
    """The classifier meets 2,000 new patients of each kind."""
    rows = [["log", "AUC", "without the return", "largest gap in shares", "seconds"]]
    for preset, behavior in COMPARED.items():
        log, new = (collect(Simulator(preset), PATIENTS, behavior, seed) for seed in (0, 1))
        start, twin = time.perf_counter(), fit_problem(log)
        seconds, own = time.perf_counter() - start, collect(Simulator(twin), PATIENTS, "source", 2)
        figures = [told_apart(new, own, 0, returns) for returns in (True, False)]
        figures.append(twin.info["resemblance"]["largest gap in shares"])
        rows.append([f"`{preset}`", *(f"{one:.2f}" for one in figures), f"{seconds:.0f}"])
    return rows


def scores(simulator: Simulator, behavior: str) -> pd.Series:
    """Each agent's mean, from logs of 400 patients."""
    runs = []
    for seed in SEEDS:
        data = collect(simulator, STUDIED, behavior, 10 + seed)
        policies = {name: make_agent(name, seed=seed).fit(data) for name in AGENTS}
        runs.append({k: evaluate(one, simulator, 2000, 99).score for k, one in policies.items()})
    return pd.DataFrame(runs).mean()


def rankings() -> list[list[str]]:
    """A twin's ranking against the truth's. Its rival is the ranking on the other problems."""
    true, twinned = {}, {}
    for preset, behavior in RANKED.items():
        shorter = {"horizon": 4} if preset in ("generated", "delayed") else {}
        simulator = Simulator(Scenario.preset(preset, **shorter))
        twin = fit_problem(collect(simulator, PATIENTS, behavior))
        true[preset], twinned[preset] = (
            scores(simulator, behavior),
            scores(Simulator(twin), "source"),
        )
    truth, table = pd.DataFrame(true), {}
    for preset, own in true.items():
        guesses = (twinned[preset], truth.drop(columns=preset).mean(axis=1))
        table[f"`{preset}`"] = [own.corr(guess, method="spearman") for guess in guesses]
        table[f"`{preset}`"] += [own.max() - own[guess.idxmax()] for guess in guesses]
    table["mean"] = list(pd.DataFrame(table).mean(axis=1))
    heading = ["problem", "twin's correlation", "others'", "twin's regret", "others'"]
    forms = ("z.2f", "z.2f", ".1f", ".1f")
    return [heading] + [[name, *map(format, row, forms)] for name, row in table.items()]


if __name__ == "__main__":
    parts = {"resemblance": resemblance, "rankings": rankings}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    print(markdown(parts[parser.parse_args().part]()))
