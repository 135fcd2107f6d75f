"""Whether conclusions and intervals hold: python benchmarks/intervals.py [--logs 200] [PART ...].

It prints the tables of docs/trust.md, which benchmarks/manual.py writes there. Every log is
invented, so the truth is known.
"""

import argparse
import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterable
from typing import Any

for variable in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[variable] = "1"

import numpy as np
import pandas as pd
import torch
from scipy.special import expit

from stagewise.core import NoMatchError, as_policy
from stagewise.evaluation import analyze
from stagewise.evaluation.benchmark.rank.intervals import (
    interquartile_mean,
    mean,
    share,
)
from stagewise.evaluation.estimators.estimate import ask, estimate
from stagewise.offline_data import Cohort, Dataset, read_cohort

warnings.simplefilter("ignore")
HELPS = "each treatment adds 1 sd, n=150"
IN_DOUBT = "randomised, every covariate in doubt"
TWO_STAGES = (
    "randomised",
    IN_DOUBT,
    "linear confounding",
    "nonlinear confounding",
    "lagged confounding",
    "partly missing confounder",
    "outcomes missing at random",
    HELPS,
)
METHODS = ("ipw", "snipw", "pdis", "fitted-q", "dr")
# The horizon, the strength of the confounding, and whether the propensities are logged.
LOGS = [(3, 0.0, True), (3, 0.7, True), (3, 0.7, False), (5, 0.5, True), (6, 0.7, True)]


def two_stages(design: str, seed: int) -> pd.DataFrame:
    """Two stages and 500 patients. No treatment has any effect, except in the last design."""
    rng, patients = np.random.default_rng(seed), 150 if design == HELPS else 500
    x, other = rng.normal(size=(2, patients, 2))
    x[:, 1] = 0.6 * x[:, 0] + 0.8 * x[:, 1]
    logit, outcome = np.zeros_like(x), -x.sum(axis=1)
    if design in ("linear confounding", "partly missing confounder"):
        logit = x
    if design == "nonlinear confounding":
        logit, outcome = 1.6 * (abs(x) - 0.8), -(x**2).sum(axis=1)
    if design == "lagged confounding":
        logit[:, 1], outcome = other[:, 0], -2 * other[:, 0]
    given = rng.random(x.shape) < expit(logit)
    outcome = (given.sum(axis=1) if design == HELPS else outcome) + rng.normal(size=patients)
    if design == "partly missing confounder":
        x = np.where(rng.random(x.shape) < 0.3, np.nan, x)
    if design == "outcomes missing at random":
        outcome[rng.random(patients) < np.where(given[:, 0] & (x[:, 1] > 0), 0.6, 0.05)] = np.nan
    columns = {"id": np.arange(patients).repeat(2), "visit": np.tile([1, 2], patients)}
    cells = {"x": x.ravel(), "z": other.ravel(), "a": given.ravel() * 1, "y": outcome.repeat(2)}
    order = "axzy" if design == IN_DOUBT else "xzay"
    return pd.DataFrame(columns | {name: cells[name] for name in order})


def censored_times(rng: np.random.Generator) -> Cohort:
    """The sicker die sooner and are treated more. They and the treated are also lost sooner."""
    x = rng.normal(size=500)
    given = rng.random(500) < expit(0.5 * x)
    death = rng.exponential(10 * np.exp(-0.5 * x))
    lost = rng.exponential(30 * np.exp(-0.4 * x - 0.7 * given))
    table = {"x": x, "a": given * 1, "time": np.minimum(death, lost), "died": (death <= lost) * 1}
    return read_cohort(pd.DataFrame(table), treatment="a", outcome="time", event="died", until=10)


def rare_events(rng: np.random.Generator) -> Cohort:
    """A risk of 3%, and 60 treated patients among 800."""
    given, died = rng.permutation(800) < 60, rng.random(800) < 0.03
    table = {"x": rng.normal(size=800), "a": given * 1, "died": died * 1}
    return read_cohort(pd.DataFrame(table), treatment="a", outcome="died", minimize=True)


def clusters(rng: np.random.Generator) -> Cohort:
    """Forty randomised clinics of uneven sizes, which explain half of the outcome's variance."""
    clinic = np.arange(40).repeat(rng.integers(5, 26, 40))
    x, noise = rng.normal(size=(2, len(clinic)))
    given, outcome = rng.permutation(40)[clinic] % 2, rng.normal(size=40)[clinic] + noise
    table = {"clinic": clinic, "x": x, "a": given, "y": outcome}
    return read_cohort(pd.DataFrame(table), treatment="a", outcome="y", cluster="clinic")


ONE_STAGE = {"censored times": censored_times, "rare events": rare_events, "clusters": clusters}


def one_analysis(design: str, seed: int) -> dict[str, float]:
    if design in ONE_STAGE:
        cohort = ONE_STAGE[design](np.random.default_rng(seed))
    else:
        table = two_stages(design, seed)
        cohort = read_cohort(table, id="id", stage="visit", treatment="a", outcome="y")
    found = analyze(cohort, ["q-learning", "shared-q"], seed=seed)
    claimed, rows = "estimated to beat" in found.conclusion, found.summary.iloc[1:]
    covered = (rows["change_low"] <= 0) & (rows["change_high"] >= 0)
    counts = not found.cautions and design != HELPS
    return {
        "claims a benefit": claimed,
        "does so without a caution": claimed and not found.cautions,
        "any caution": bool(found.cautions),
        "coverage, learned regimes": covered.iloc[:2].mean() if counts else np.nan,
        "coverage, fixed": covered.iloc[2:].mean() if counts else np.nan,
    }


def one_estimate(cell: tuple[int, float, bool], seed: int) -> dict[str, float]:
    """Always treating, where no treatment has an effect but the treated are the healthier."""
    (horizon, strength, logged), rng = cell, np.random.default_rng(seed)
    x = rng.normal(size=(800, horizon, 1))
    for stage in range(1, horizon):
        x[:, stage] += 0.5 * x[:, stage - 1]
    chance = expit(0.3 + strength * x[:, :, 0])
    given = rng.random(chance.shape) < chance
    rewards = x[:, :, 0] + 2 / horizon**0.5 * rng.normal(size=chance.shape)
    known = np.where(given, chance, 1 - chance) if logged else None
    data = Dataset(x, given, rewards.sum(axis=1), rewards=rewards, propensities=known)
    treats = as_policy(lambda seen: np.ones(len(seen), int))
    estimand, found = ask(treats, data, seed=seed), {}
    for method in METHODS:
        try:
            own = estimate(estimand, method)
        except NoMatchError:
            continue
        found[method] = np.nan if own.notes else own.interval[0] <= 0 <= own.interval[1]
    return found


def repeat(work: Callable[..., Any], cell: Any, logs: int, pool: Any) -> pd.DataFrame:
    return pd.DataFrame(pool.starmap(work, [(cell, seed) for seed in range(logs)])).astype(float)


def show(header: list[str], rows: list[list[str]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(row), "|")


def percent(value: float) -> str:
    return "" if np.isnan(value) else f"{value:.1%}"


def claims(designs: Iterable[str], logs: int, pool: Any) -> None:
    found = pd.DataFrame({name: repeat(one_analysis, name, logs, pool).mean() for name in designs})
    show(["design", *found.index], [[name, *map(percent, own)] for name, own in found.items()])


def conclusions(logs: int, pool: Any) -> None:
    claims(TWO_STAGES, logs, pool)


def outcomes(logs: int, pool: Any) -> None:
    claims(ONE_STAGE, logs, pool)


def estimates(logs: int, pool: Any) -> None:
    rows = []
    for cell in LOGS:
        found = repeat(one_estimate, cell, logs, pool)
        name = f"T={cell[0]}, confounding {cell[1]}, {'logged' if cell[2] else 'estimated'}"
        rows.append([name, *(f"{percent(found[m].mean())} ({found[m].count()})" for m in METHODS)])
    show(["log", *METHODS], rows)


def reports(logs: int, pool: Any) -> None:
    def coverage(samples: Any, statistic: Any, truth: float) -> str:
        ends = np.array([statistic(sample)[1:] for sample in samples])
        return percent(np.mean((ends[:, 0] <= truth) & (truth <= ends[:, 1])))

    rows, chances = [], (0.5, 0.7, 0.9, 0.97)
    for seeds in (3, 5, 10):
        rng = np.random.default_rng(seeds)
        normal, uniform = rng.normal(size=(10 * logs, seeds)), rng.random((10 * logs, seeds))
        rows.append([str(seeds), *(coverage(normal, s, 0) for s in (mean, interquartile_mean))])
        rows[-1] += [coverage(uniform < chance, share, chance) for chance in chances]
    show(["seeds", "mean", "interquartile mean", *(f"share of {c}" for c in chances)], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (conclusions, outcomes, estimates, reports)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)} (default: all)")
    parser.add_argument("--logs", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=2)
    chosen = parser.parse_args()
    torch.set_num_threads(1)
    with multiprocessing.Pool(chosen.jobs) as processes:
        for name in chosen.parts or parts:
            parts[name](chosen.logs, processes)
            print(flush=True)
