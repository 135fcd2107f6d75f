"""What a regular grid does to a log of chosen visits: python benchmarks/regular_grids.py.

It prints the table of docs/datasets.md.
"""

import warnings

import pandas as pd
import torch

from stagewise.agents import make_agent
from stagewise.core import Observation
from stagewise.core.pages.tables import markdown
from stagewise.envs import Scenario, Simulator
from stagewise.evaluation import estimate_value, evaluate
from stagewise.offline_data import collect, regular_grid

PRICES, INTERVALS, SEEDS, PATIENTS = (0, 0.05), [1, 2, 4], range(5), 2000
AGENTS, ESTIMATORS = ("tabular", "fqi"), ("fqe",)


def sepsis(intervals: list[int], price: float) -> Simulator:
    """Over 12 stages."""
    visits = {"intervals": intervals, "price": price}
    return Simulator(Scenario.preset("sepsis", horizon=12, visits=visits))


def one_log(price: float, seed: int) -> list[dict[str, float]]:
    """The agents' scores and the estimators' errors, as logged and on the grid."""
    simulator, always = sepsis(INTERVALS, price), sepsis([1], price)

    def target(seen: Observation) -> torch.Tensor:
        """The best policy that sees every patient at every stage."""
        return len(INTERVALS) * always.oracle.act(seen, None)[0]

    found, logged = [], collect(simulator, PATIENTS, "source", seed).replace(propensities=None)
    for data in (logged, regular_grid(logged)):
        row = {}
        for name in AGENTS:
            policy = make_agent(name, feedback="stage", seed=seed).fit(data)
            row[f"score of `{name}`"] = evaluate(policy, simulator, 2000, 100 + seed).score
        for name in ESTIMATORS:
            estimate = estimate_value(target, data, name, seed=seed).value
            row[f"error of `{name}`"] = estimate - always.dynamics.value()
        found.append(row)
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    rows = []
    for price in PRICES:
        runs = zip(*(one_log(price, seed) for seed in SEEDS), strict=True)
        for log, own in zip(("as logged", "on a grid"), map(pd.DataFrame, runs), strict=True):
            digits = {name: 0 if "score" in name else 2 for name in own}
            cells = [f"{own[k].mean():z.{d}f} ± {own[k].sem():.{d}f}" for k, d in digits.items()]
            rows.append([f"{price:g}", log, *cells])
    print(markdown([["price", "log", *digits], *rows]))
