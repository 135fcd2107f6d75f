"""How well an estimator did on a ladder, in the terms of DOPE and SCOPE-RL."""

import math
from typing import Any

import numpy as np

from stagewise.core.utilities.arrays import Array
from stagewise.evaluation.benchmark.records.run import EstimatorRun

WORST_ERROR = 100.0  # score points: the whole way from the random policy to the oracle
FIGURES = [
    *("absolute_error", "rank_correlation", "regret_at_1", "regret_at_3", "coverage", "width"),
    *("missing", "chance_at_1", "chance_at_3"),
]


def in_points(values: Any, random_value: Any, oracle_value: Any) -> Array:
    """Values as scores: 0 for the random policy and 100 for the oracle."""
    gap = (oracle_value - random_value) or math.nan
    return 100 * (np.asarray(values, np.float64) - random_value) / gap


def score_ladder(run: EstimatorRun) -> dict[str, float]:
    """`FIGURES` of one run. A policy with no estimate has the worst error, and ranks last."""
    if not run.ladder:
        return {}
    values = [[entry.truth, entry.value, *entry.interval] for entry in run.ladder]
    points = in_points(values, run.random_value, run.oracle_value)
    truths, estimates, ends = points[:, 0], points[:, 1], np.sort(points[:, 2:])
    stated = ~np.isnan(ends).any(axis=1)
    covered = (ends[:, 0] <= truths) & (truths <= ends[:, 1])
    errors = np.fmin(np.abs(estimates - truths), WORST_ERROR)
    return {
        "absolute_error": float(errors.mean()),
        "rank_correlation": rank_correlation(estimates, truths),
        "coverage": float(covered.mean()) if stated.any() else math.nan,
        "width": float(np.median(np.diff(ends[stated]))) if stated.any() else math.nan,
        "missing": float(np.isnan(estimates).mean()),
        **{f"regret_at_{k}": regret(estimates, truths, k) for k in (1, 3)},
        **{f"chance_at_{k}": regret(0 * truths, truths, k) for k in (1, 3)},
    }


def ranks(values: Any) -> Array:
    """From 1 for the lowest. Equal values share their mean rank, and NaN or None is lowest."""
    from scipy.stats import rankdata  # it is slow to import

    return rankdata(np.nan_to_num(np.asarray(values, np.float64), nan=-np.inf))


def rank_correlation(estimates: Array, truths: Array) -> float:
    """Spearman's. Estimates that are all equal say nothing of the order, and get 0."""
    first, second = ranks(estimates), ranks(truths)
    return float(np.corrcoef(first, second)[0, 1]) if first.std() and second.std() else 0.0


def regret(estimates: Array, truths: Array, k: int = 1) -> float:
    """The best true value, less the best among the `k` with the highest estimates.

    It is the mean over all ways of breaking ties, so the order of the policies plays no part.
    """
    order, k = ranks(estimates), min(k, len(truths))
    edge = np.sort(order)[-k]
    sure, tied = truths[order > edge], np.sort(truths[order == edge])
    drawn = k - len(sure)
    # The best of those drawn is the i-th lowest if the others all come from the i below it.
    chances = [math.comb(i, drawn - 1) / math.comb(len(tied), drawn) for i in range(len(tied))]
    return float((truths.max() - np.maximum(tied, sure.max(initial=-np.inf))) @ chances)
