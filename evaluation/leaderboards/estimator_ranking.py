"""Estimators ranked over the ladders of several problems."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stagewise.evaluation.leaderboards.ladder_scores import MEASURES, WORST_ERROR
from stagewise.evaluation.leaderboards.ranking import (
    NOT_RUN,
    gap_note,
    gaps_of,
    run_grid,
    source_of,
    with_problems,
)
from stagewise.evaluation.report.statistics import interval_columns


class EstimatorRanking(NamedTuple):
    """A leaderboard of estimators. Its tables list them in one order, the least error first."""

    table: Any  # rank, estimator, each measure over all problems, and where the runs are from
    problems: Any  # the same for each problem
    by_run: Any  # minus the error, by problem and seed, with a column for each estimator
    chance: tuple[float, float]  # the regret at 1 and at 3 of a choice at random


def rank_estimators(runs: Any, header: dict[str, Any]) -> EstimatorRanking:
    """One track's estimators, by their mean absolute error.

    A run that failed or was refused counts as one that gave no estimate: it has the worst error, no
    correlation, and the regret of a choice at random.
    """
    grid, runs = run_grid(runs, header), with_problems(runs, header)
    chance = runs.groupby(["problem", "seed"])[["chance_at_1", "chance_at_3"]].first().reindex(grid)
    nothing = {"absolute_error": WORST_ERROR, "rank_correlation": 0.0}
    nothing |= {f"regret_at_{k}": chance[f"chance_at_{k}"] for k in (1, 3)}
    rows, details, by_run = [], {}, {}
    for label, own in runs.groupby("estimator", sort=False):
        source, own = source_of(own), own.set_index(["problem", "seed"]).reindex(grid)
        gaps, tried = gaps_of(own["status"]), own["status"].notna()
        figures = own[MEASURES].fillna(nothing).where(tried, axis=0)
        by_run[label] = -figures["absolute_error"]
        by_seed = figures.groupby("seed").mean().iloc[: 0 if NOT_RUN in set(gaps) else None]
        rows.append(
            {"estimator": label}
            | interval_columns("absolute_error", by_seed["absolute_error"])
            | by_seed[MEASURES[1:5]].mean().to_dict()
            | {"width": figures["width"].median(), "missing": own["missing"].mean() or np.nan}
            | {"note": gap_note(gaps), "runs": source}
        )
        details[label] = figures.groupby("problem", sort=False).agg(
            dict.fromkeys(MEASURES, "mean") | {"width": "median"}
        )
        details[label]["note"] = gaps.where(gaps != "", None)
    table = pd.DataFrame(rows)
    table.insert(0, "rank", table["absolute_error"].rank(method="min"))
    table = table.sort_values("rank", kind="stable", ignore_index=True)
    problems = pd.concat(
        {label: details[label] for label in table["estimator"]}, names=["estimator"]
    )
    first, third = chance.mean()
    return EstimatorRanking(table, problems.reset_index(), pd.DataFrame(by_run), (first, third))
