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
    rows = []
    for (track, setting), group in learners(runs).groupby(["track", "setting"], sort=False):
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
