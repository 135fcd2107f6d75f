"""Agents ranked over several problems."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stagewise.evaluation.design.briefs import Brief
from stagewise.evaluation.design.cells import problem_of, tracks_of
from stagewise.evaluation.design.config import NOT_APPLICABLE
from stagewise.evaluation.report.statistics import interval_columns, problems

NOT_RUN = "not run"
_GAPS = (NOT_RUN, "failed", NOT_APPLICABLE)  # a problem is named by the first that it has


class Ranking(NamedTuple):
    """A leaderboard. Its three tables list the agents in one order, the best first."""

    table: Any  # rank, agent, score with its interval, worst problem, and where the runs are from
    scores: Any  # by agent and problem, the mean score; NaN unless every seed has one
    gaps: Any  # there, why not; otherwise empty
    seeds: list[int]
    references: list[str]  # the agents among them that are reference policies
    by_run: Any  # what each problem and seed adds to the aggregate, with a column for each agent
    briefs: dict[str, Brief]  # of the problems that have one
    reachable: dict[str, float]  # by problem, the mean score of its reachable reference
    harms: Any  # as `scores`, the mean of the measure that a problem names as its harm

    @property
    def seed_count(self) -> str:
        """In words."""
        return f"{len(self.seeds)} seed" + "s" * (len(self.seeds) != 1)

    @property
    def is_mixed(self) -> bool:
        """Whether some agents were run here and others are stored."""
        return self.table["runs"].nunique() > 1


def rankings(runs: Any, header: dict[str, Any]) -> dict[str, Ranking]:
    """By track; none unless the study is a leaderboard."""
    tracks = runs.groupby(track_of(runs, header), sort=False) if header.get("leaderboard") else ()
    found = {track: rank(own, header) for track, own in tracks}
    # A reachable reference learns nothing, so its score on one track holds on all of them.
    reachable = {name: score for one in found.values() for name, score in one.reachable.items()}
    return {track: one._replace(reachable=reachable) for track, one in found.items()}


def track_of(runs: Any, header: dict[str, Any]) -> Any:
    """The track of each run: its feedback, unless a leaderboard ranks several kinds together."""
    tracks = tracks_of(header["cells"]) if header.get("leaderboard") else {}
    return runs["feedback"].replace(tracks).rename("track")


def rank(runs: Any, header: dict[str, Any]) -> Ranking:
    """One track's agents by their mean score, counting a run's as 0 where it is below that.

    A refused or failed run counts as 0 too, so it can never beat an attempt. The interval is over
    seeds, the problems being fixed. References and unfinished agents get no rank.
    """
    grid, runs = run_grid(runs, header), with_problems(runs, header)
    briefs = {one["problem"]: Brief.of(one) for one in header.get("briefs", ())}
    briefs = {name: briefs[name] for name in grid.unique("problem") if name in briefs}
    # A reachable reference is of some problems only, so it stands beside them and has no row.
    marks = runs["agent"] == runs["problem"].map({k: v.reachable for k, v in briefs.items()})
    reachable = runs[marks].groupby("problem")["score"].mean().dropna().to_dict()
    runs = runs if marks.all() else runs[~marks]
    rows, scores, gaps, by_run = [], {}, {}, {}
    references = list(runs.loc[runs["reference"], "agent"].unique())
    for agent, own in runs.groupby("agent", sort=False):
        source = source_of(own)
        own = own.set_index(["problem", "seed"])[["score", "status"]].reindex(grid)
        gaps[agent] = gaps_of(own["status"])
        scores[agent] = own["score"].groupby("problem", sort=False).mean().where(gaps[agent] == "")
        by_run[agent] = own["score"].fillna(0).clip(lower=0).where(own["status"].notna())
        by_seed = by_run[agent].groupby("seed").mean()
        worst = scores[agent].fillna(-np.inf).idxmin()
        rows.append(
            {"agent": agent}
            | interval_columns("score", [] if NOT_RUN in set(gaps[agent]) else by_seed)
            | {"worst_problem": worst, "worst_score": scores[agent][worst]}
            | {"note": gap_note(gaps[agent], agent in references), "runs": source}
        )
    table = pd.DataFrame(rows)
    places = table["score"].where(~table["agent"].isin(references)).rank(0, "min", ascending=False)
    table.insert(0, "rank", places)
    table = table.sort_values("rank", kind="stable", ignore_index=True)
    order = table["agent"]
    means, reasons = (pd.DataFrame(part).T.loc[order] for part in (scores, gaps))
    harms = _harms(runs, briefs).reindex(order).where(means.notna())
    seeds, by_run = list(grid.unique("seed")), pd.DataFrame(by_run)
    return Ranking(table, means, reasons, seeds, references, by_run, briefs, reachable, harms)


def _harms(runs: Any, briefs: dict[str, Brief]) -> Any:
    """By agent and problem, the mean of the measure that the problem names as its harm."""
    columns = {}
    for problem, brief in briefs.items():
        if brief.harm:
            own = runs[runs["problem"] == problem]
            rates = pd.Series(
                [found.get(brief.harm) for found in own["measures"]], own["agent"], float
            )
            columns[problem] = rates.groupby(level=0).mean()
    return pd.DataFrame(columns)


def with_problems(runs: Any, header: dict[str, Any]) -> Any:
    """`runs` with a column `problem`."""
    names = problems(header)
    return runs.assign(problem=[names[problem_of(cell)] for cell in runs["cell"]])


def run_grid(runs: Any, header: dict[str, Any]) -> Any:
    """The problems and seeds that a ranking rests on. With stored runs, only their seeds count."""
    seeds = list(range(header["first_seed"], header["first_seed"] + header["seeds"]))
    if runs["stored"].any():
        seeds = sorted(set(runs.loc[runs["stored"], "seed"]))
    levels = [list(problems(header).values()), seeds]
    return pd.MultiIndex.from_product(levels, names=["problem", "seed"])


def source_of(runs: Any) -> str:
    """Where one entrant's runs are from."""
    return f"stored, {runs['versions'].iloc[0]['stagewise']}" if runs["stored"].any() else "here"


def gaps_of(status: Any) -> Any:
    """By problem, why not every seed has a figure; otherwise empty."""
    by_problem = status.fillna(NOT_RUN).groupby("problem", sort=False)
    return by_problem.agg(lambda found: next((gap for gap in _GAPS if gap in set(found)), ""))


def gap_note(gaps: Any, reference: bool = False) -> str | None:
    """Those reasons, counted."""
    said = [f"{gap} on {count}" for gap in _GAPS if (count := (gaps == gap).sum())]
    return "; ".join(["reference"] * reference + said) or None


def best_of(scores: Any) -> str:
    """The leading agent, and how many are level with it to the digit that is shown."""
    level = scores.index[scores.round(1) == scores.round(1).max()]
    return "".join(level[:1]) + (f" and {len(level) - 1} more" if len(level) > 1 else "")


def by_problem(ranking: Ranking) -> Any:
    """For each agent that was run here: its place on each problem, and the best agent there."""
    rivals = ranking.scores.drop(index=ranking.references)
    places = rivals.rank(method="min", ascending=False)
    here = [
        agent for agent in ranking.table.query("runs == 'here'")["agent"] if agent in rivals.index
    ]
    return pd.DataFrame(
        {"agent": agent, "problem": problem, "score": column[agent]}
        | _harm(ranking, agent, problem)
        | {"rank": places.loc[agent, problem], "best": best_of(column)}
        | {"best_score": column.max(), "note": ranking.gaps.loc[agent, problem] or None}
        for agent in here
        for problem, column in rivals.items()
    )


def _harm(ranking: Ranking, agent: str, problem: str) -> dict[str, str | None]:
    """An agent's harm on a problem, in words."""
    if problem not in ranking.harms or pd.isna(rate := ranking.harms.loc[agent, problem]):
        return {"harm": None}
    return {"harm": f"{ranking.briefs[problem].harm} {rate:.1%}"}
