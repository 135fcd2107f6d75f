"""Pairs of agents within one setting, compared on the same seeds."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from stagewise.evaluation.benchmark.rank.intervals import interval_columns, share
from stagewise.evaluation.benchmark.rank.pairs import p_value
from stagewise.evaluation.benchmark.report.statistics import learners


def compare(runs: Any) -> Any:
    """Each pair of agents within a track and setting, on the seeds that both finished.

    A seed fixes the instance, the log and the test patients, so the differences are paired.
    `improvement` is the share of seeds on which the first agent is better, ties counting half.
    Two stored agents are not compared.

    Where Q* is known, a score is formed from exact regrets, and has far less noise than a value.
    Elsewhere the two agree. So differences in value are read off the scores wherever those exist.
    """
    settings = learners(runs).groupby(["track", "setting"], sort=False)
    tables = [_within(group, track, setting) for (track, setting), group in settings]
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()


def _within(runs: Any, track: str, setting: str) -> Any:
    gap = runs["oracle_value"] - runs["random_value"]
    if is_scored := runs["score"].notna().all() and (gap > 0).all():
        runs = runs.assign(value=runs["score"] * gap.groupby(runs["seed"]).transform("mean") / 100)
    values, scores = (
        runs.pivot(index="agent", columns="seed", values=v) for v in ("value", "score")
    )
    means = (scores if is_scored else values).mean(axis=1)
    stored = set(runs.loc[runs["stored"], "agent"])
    pairs = itertools.combinations(means.sort_values(ascending=False, kind="stable").index, 2)
    table = pd.DataFrame(
        [p for p in pairs if not stored.issuperset(p)], columns=["agent", "against"]
    )

    def leads(figures: Any) -> Any:
        return figures.loc[table["agent"]].to_numpy() - figures.loc[table["against"]].to_numpy()

    gaps = leads(values)
    table.insert(0, "track", track)
    table.insert(1, "setting", setting)
    return table.assign(
        seeds=np.sum(~np.isnan(gaps), axis=1),
        **interval_columns("difference", gaps),
        **interval_columns("improvement", (np.sign(gaps) + 1) / 2, share),
        **interval_columns("score_difference", leads(scores)),
        p_value=p_value(gaps),
    )
