"""A ranking taken apart: by tag, by problem, and with each problem's harm beside its figure."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from stagewise.evaluation.benchmark.rank.ranking import NOT_RUN, Ranking

_FEWEST_COMPARED = 5  # entrants that two problems need for a correlation


def by_tag(ranking: Ranking) -> pd.DataFrame:
    """Each entrant's aggregate over the problems of each tag; empty if no problem has one."""
    problems: dict[str, list[str]] = {}
    for problem, brief in ranking.briefs.items():
        for tag in brief.tags:
            problems.setdefault(tag, []).append(problem)
    means = ranking.counted.groupby(level="problem").mean()
    means = means.where(ranking.gaps.T != NOT_RUN)
    columns = {tag: means.loc[own].mean(skipna=False) for tag, own in problems.items()}
    return _with_entrants(ranking, columns)


def means(ranking: Ranking) -> pd.DataFrame:
    """The means on each problem: in a column each, or in rows if there are several metrics."""
    if ranking.criterion.companions:
        return details(ranking)
    return _with_entrants(ranking, dict(ranking.means().items()))


def details(ranking: Ranking) -> pd.DataFrame:
    """A row for each entrant and problem, with every metric."""
    frames = {metric.column: ranking.means(metric) for metric in ranking.criterion.metrics}
    return pd.DataFrame(
        {ranking.criterion.entrant: entrant, "problem": problem}
        | {column: frame.at[entrant, problem] for column, frame in frames.items()}
        | {"note": ranking.gaps.at[entrant, problem] or None}
        for entrant in ranking.entrants
        for problem in ranking.gaps
    )


def places(ranking: Ranking, entrants: Collection[str]) -> pd.DataFrame:
    """`details` of some entrants, with their harm, their place and the best on each problem."""
    criterion, rivals, harm = ranking.criterion, _rivals(ranking), harm_rates(ranking)
    ranks = rivals.rank(method="min", ascending=not criterion.higher_is_better)
    rows = []
    for row in details(ranking).to_dict("records"):
        entrant, problem, note = row[criterion.entrant], row["problem"], row.pop("note")
        if entrant not in entrants or entrant not in rivals.index:
            continue
        row["harm"] = None
        if problem in harm and pd.notna(rate := harm.at[entrant, problem]):
            row["harm"] = f"{ranking.briefs[problem].harm} {rate:.1%}"
        row["rank"] = ranks.at[entrant, problem]
        rows.append(row | _best(ranking, rivals[problem]) | {"note": note})
    return pd.DataFrame(rows)


def questions(ranking: Ranking) -> pd.DataFrame:
    """What each problem asks; empty if none says."""
    return pd.DataFrame(
        {"problem": problem, "question": brief.question, "tags": ", ".join(brief.tags) or None}
        for problem, brief in ranking.briefs.items()
        if brief.question
    )


def headroom(ranking: Ranking, reachable: Mapping[str, float]) -> pd.DataFrame:
    """For each problem: how entrants do, what is left to gain, and which other is most alike.

    `open_gap` is the percentage of the way from the worst end of the criterion's scale to the
    target that the best entrant has not gone. The target is the problem's figure in `reachable`,
    or else the scale's best end. Problems are compared by Spearman's correlation, over the
    entrants that have a figure on both.
    """
    criterion, rivals, rows = ranking.criterion, _rivals(ranking), []
    start, end = criterion.worst_and_best
    alike = rivals.corr("spearman", min_periods=_FEWEST_COMPARED)
    for problem, column in rivals.items():
        row = {"problem": problem, f"median_{criterion.column}": column.dropna().median()}
        row |= _best(ranking, column) | {"reachable": reachable.get(problem, np.nan)}
        gone, way = row[f"best_{criterion.column}"] - start, reachable.get(problem, end) - start
        closed = np.clip(gone / way, 0, 1) if criterion.sign * way > 0 else np.nan
        row["open_gap"] = 100 * (1 - closed)
        others = alike[problem].drop(problem).dropna()
        if len(others):
            row |= {"most_alike": others.idxmax(), "correlation": others.max()}
        rows.append(row)
    return pd.DataFrame(rows)


def harm_rates(ranking: Ranking) -> pd.DataFrame:
    """By entrant and problem, the mean of the measure that the problem names as its harm."""
    columns, runs = {}, ranking.runs[ranking.runs["seed"].isin(ranking.seeds)]
    for problem, brief in ranking.briefs.items():
        if brief.harm:
            own = runs[runs["problem"] == problem]
            rates = [found.get(brief.harm) for found in own["measures"]]
            columns[problem] = pd.Series(rates, own["agent"], float).groupby(level=0).mean()
    return pd.DataFrame(columns).reindex(ranking.entrants).where(ranking.gaps == "")


def harms(ranking: Ranking) -> pd.DataFrame:
    """For each problem that names its harm: each entrant's figure, then that harm per 100."""
    columns, figures = {}, ranking.means()
    for problem, rates in harm_rates(ranking).items():
        columns[problem] = figures[problem]
        columns[f"{problem}: {ranking.briefs[problem].harm}"] = 100 * rates
    return _with_entrants(ranking, columns)


def _rivals(ranking: Ranking) -> pd.DataFrame:
    return ranking.means().drop(index=ranking.references)


def _best(ranking: Ranking, figures: pd.Series) -> dict[str, object]:
    """The leading entrant, with how many are level with it to the digit that is shown."""
    criterion = ranking.criterion
    merits = criterion.sign * figures
    shown = merits.round(criterion.digits)
    level = list(shown.index[shown == shown.max()])
    name = f"{level[0]} and {len(level) - 1} more" if len(level) > 1 else "".join(level)
    return {"best": name, f"best_{criterion.column}": criterion.sign * merits.max()}


def _with_entrants(ranking: Ranking, columns: dict[str, pd.Series]) -> pd.DataFrame:
    """With the entrants as the first column. Another of that name gets a trailing `_`."""
    if not columns:
        return pd.DataFrame()
    name = ranking.criterion.entrant
    table = pd.DataFrame(columns).loc[ranking.entrants].rename(columns={name: f"{name}_"})
    return table.rename_axis(index=name).reset_index()
