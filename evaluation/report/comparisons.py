"""Pairs of agents, compared on the same seeds."""

import itertools
import math
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from stagewise.evaluation.leaderboards.intervals import share
from stagewise.evaluation.report.statistics import interval_columns, learners


def compare(runs: Any) -> Any:
    """Each pair of agents within a track and setting, on the seeds that both finished.

    A seed fixes the instance, the log and the test patients, so the differences are paired.
    `improvement` is the share of seeds on which the first agent is better, ties counting half.
    Two stored agents are not compared.

    Where Q* is known, a score is formed from exact regrets, and has far less noise than a value.
    Elsewhere the two agree. So differences in value are read off the scores wherever those exist.
    """
    rows = []
    for (track, setting), group in learners(runs).groupby(["feedback", "setting"], sort=False):
        gap = group["oracle_value"] - group["random_value"]
        scored = group["score"].notna().all() and (gap > 0).all()
        if scored:
            group = group.assign(
                value=group["score"] * gap.groupby(group["seed"]).transform("mean") / 100
            )
        values, scores = (
            group.pivot(index="seed", columns="agent", values=v) for v in ("value", "score")
        )
        ranked = (scores if scored else values).mean().sort_values(ascending=False, kind="stable")
        stored = set(group.loc[group["stored"], "agent"])
        for agent, other in itertools.combinations(ranked.index, 2):
            if {agent, other} <= stored:
                continue
            gaps = (values[agent] - values[other]).dropna()
            rows.append(
                {"track": track, "setting": setting, "agent": agent, "against": other}
                | {"seeds": len(gaps)}
                | interval_columns("difference", gaps)
                | interval_columns("improvement", (np.sign(gaps) + 1) / 2, share)
                | interval_columns("score_difference", (scores[agent] - scores[other]).dropna())
                | {"p_value": p_value(gaps)}
            )
    return pd.DataFrame(rows)


def p_value(gaps: Any) -> float:
    """Of the two-sided t-test that paired differences have a mean of 0; NaN for a single one."""
    if len(gaps) < 2:
        return math.nan
    if not (stderr := gaps.std(ddof=1) / math.sqrt(len(gaps))):
        return float(not gaps.any())
    return float(2 * special.stdtr(len(gaps) - 1, -abs(gaps.mean() / stderr)))


def paired(by_run: Any, agent: str, against: str) -> dict[str, Any]:
    """Two columns of `by_run`, which has a row for each problem, and within it each seed."""
    gaps = (by_run[agent].to_numpy() - by_run[against].to_numpy()).round(9)
    by_seed = gaps.reshape(by_run.index.levshape).mean(axis=0)
    return (
        {"agent": agent, "against": against, "seeds": len(by_seed)}
        | interval_columns("difference", by_seed)
        | {"p_value": p_value(by_seed)}
        | interval_columns("improvement", (np.sign(gaps) + 1) / 2, share)
    )


def all_pairs(by_run: Any, first: Collection[str] = ()) -> Any:
    """Every pair of columns that have all their runs. The better leads, unless one is `first`."""
    done = by_run.dropna(axis=1).mean().sort_values(ascending=False, kind="stable").index
    order = sorted(done, key=lambda label: label not in first)
    return pd.DataFrame(paired(by_run, *pair) for pair in itertools.combinations(order, 2))
