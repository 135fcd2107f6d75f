"""A ranking taken apart: by tag, by problem, and with each problem's harm beside its score."""

from typing import Any

import numpy as np
import pandas as pd

from stagewise.evaluation.leaderboards.ranking import Ranking, best_of


def by_tag(ranking: Ranking) -> Any:
    """Each agent's aggregate over the problems of each tag; empty if no problem has one."""
    problems: dict[str, list[str]] = {}
    for problem, brief in ranking.briefs.items():
        for tag in brief.tags:
            problems.setdefault(tag, []).append(problem)
    if not problems:
        return pd.DataFrame()
    means = {tag: ranking.by_run.loc[own].mean(skipna=False) for tag, own in problems.items()}
    return _with_agents(pd.DataFrame(means).loc[ranking.table["agent"]])


def scores(ranking: Ranking) -> Any:
    """Each agent's mean score on each problem."""
    return _with_agents(ranking.scores)


def questions(ranking: Ranking) -> Any:
    """What each problem asks; empty if none says."""
    return pd.DataFrame(
        {"problem": problem, "question": brief.question, "tags": ", ".join(brief.tags) or None}
        for problem, brief in ranking.briefs.items()
        if brief.question
    )


def headroom(ranking: Ranking) -> Any:
    """For each problem: how agents do, what is left to gain, and which other problem is most alike.

    `open_gap` is the percentage of the way from random to the target that the best agent has not
    gone. The target is the reachable reference if there is one, and otherwise the oracle. Problems
    are compared by Spearman's correlation, over the agents that have a score on both.
    """
    rivals, rows = ranking.scores.drop(index=ranking.references), []
    alike = rivals.corr("spearman", min_periods=5)
    for problem, column in rivals.items():
        reachable, others = ranking.reachable.get(problem), alike[problem].drop(problem).dropna()
        target = 100.0 if reachable is None else reachable
        closed = np.clip(column.max() / target, 0, 1) if target > 0 else np.nan
        rows.append(
            {"problem": problem, "median_score": column.dropna().median()}
            | {"best": best_of(column), "best_score": column.max()}
            | {"reachable": np.nan if reachable is None else reachable}
            | {"open_gap": 100 * (1 - closed)}
            | ({"most_alike": others.idxmax(), "correlation": others.max()} if len(others) else {})
        )
    return pd.DataFrame(rows)


def harms(ranking: Ranking) -> Any:
    """For each problem that names its harm: each agent's score, then that harm per 100 patients."""
    columns = {}
    for problem, harm in ranking.harms.items():
        columns[problem] = ranking.scores[problem]
        columns[f"{problem}: {ranking.briefs[problem].harm}"] = 100 * harm
    return _with_agents(pd.DataFrame(columns)) if columns else pd.DataFrame()


def _with_agents(table: Any) -> Any:
    """With the agents as the first column. Another of that name gets a trailing `_`."""
    return table.rename(columns={"agent": "agent_"}).rename_axis(index="agent").reset_index()
