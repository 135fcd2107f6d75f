"""Entrants ranked over several problems, by any criterion."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stagewise.core.utilities.arrays import Array
from stagewise.evaluation.benchmark.plan.criteria import Criterion, Metric
from stagewise.evaluation.benchmark.rank.intervals import interval_columns
from stagewise.evaluation.benchmark.records.briefs import Brief
from stagewise.evaluation.benchmark.records.run import NOT_APPLICABLE

NOT_RUN = "not run"
NO_SCORE = "no score"  # of a task on which the oracle did no better than the floor
_GAPS = (NOT_RUN, "failed", NOT_APPLICABLE, NO_SCORE)  # a problem is named by the first that it has
TASK = ["problem", "seed"]


@dataclass(frozen=True)
class Ranking:
    """One track's leaderboard. Its frames list the entrants in one order, the best first.

    Attributes:
        criterion: what it ranks by.
        runs: the runs that it was made from.
        briefs: those of its problems that have one.
        table: a row for each entrant: its rank, its aggregates, the share of its policies that were
            worse than the log's own, its worst problem, and where its runs are from.
        figures: for each metric's column, every run's own figure, by task and entrant.
        counted: the same for the criterion, as the runs count in the aggregate.
        gaps: by entrant and problem, why not every seed has a figure; otherwise empty.
        references: the entrants that are reference policies.
    """

    criterion: Criterion
    runs: pd.DataFrame
    briefs: Mapping[str, Brief]
    table: pd.DataFrame
    figures: dict[str, pd.DataFrame]
    counted: pd.DataFrame
    gaps: pd.DataFrame
    references: list[str]

    @property
    def entrants(self) -> list[str]:
        """Their labels."""
        return list(self.gaps.index)

    @property
    def seeds(self) -> list[int]:
        """Those that it rests on."""
        return sorted(self.counted.index.unique("seed"))

    @property
    def digits(self) -> dict[str, int]:
        """The decimals of each column that holds a metric."""
        own = self.criterion
        derived = {f"{kind}_{own.column}": own.digits for kind in ("worst", "best", "median")}
        return (
            {metric.column: metric.digits for metric in own.metrics}
            | derived
            | {"worse_than_log": 2}
        )

    def means(self, metric: Metric | None = None) -> pd.DataFrame:
        """By entrant and problem, the criterion or a companion over seeds; NaN at a gap."""
        metric = metric or self.criterion
        return _by_problem(self.figures[metric.column], metric).where(self.gaps == "")

    def beyond_bounds(self, entrant: str) -> int:
        """How many of its runs count as a bound of the criterion, since they lie beyond it."""
        low, high = self.criterion.bounds
        own = self.figures[self.criterion.column][entrant]
        return int(((own < low) | (own > high)).sum())

    def within(self, tasks: Collection[tuple[str, int]]) -> "Ranking":
        """The same entrants on some of the tasks."""
        return rank(self.runs[tasks_of(self.runs).isin(tasks)], self.criterion, self.briefs)


def tasks_of(runs: pd.DataFrame) -> pd.MultiIndex:
    """Each run's problem and seed."""
    return pd.MultiIndex.from_frame(runs[TASK])


def figures_of(runs: pd.DataFrame, metric: Metric) -> pd.Series:
    """Each run's figure; NaN unless it succeeded."""
    found = metric.formula(runs) if metric.formula else runs.get(metric.column, np.nan)
    return pd.Series(found, runs.index, float).where(runs["status"] == "ok")


def as_counted(figures: Any, has_failed: Any, instead: Any, metric: Metric) -> Any:
    """Runs' figures as an aggregate counts them: within bounds, and `instead` for a failure."""
    return figures.mask(has_failed, instead, axis=0).clip(*metric.bounds)


def is_reachable(runs: pd.DataFrame, briefs: Mapping[str, Brief]) -> pd.Series:
    """Which runs are of their problem's reachable reference."""
    return runs["agent"] == runs["problem"].map({k: v.reachable for k, v in briefs.items()})


def rank(runs: pd.DataFrame, criterion: Criterion, briefs: Mapping[str, Brief]) -> Ranking:
    """One track's entrants, on the tasks that any has run. With stored runs, only theirs count.

    A run that failed or was refused counts as the criterion says, and a task that has no score
    counts for nobody. References, and entrants that lack some of the tasks, get no rank. The
    problems keep the order of the column `order`.
    """
    # A reachable reference is of some problems only, so it stands beside them and has no row.
    beside = is_reachable(runs, briefs)
    ranked = runs if beside.all() else runs[~beside]
    deciding = ranked[ranked["stored"]] if ranked["stored"].any() else ranked
    tasks = tasks_of(deciding.sort_values(["order", "seed"])).unique()
    entrants = ranked["agent"].unique()

    def by_task(values: pd.Series) -> pd.DataFrame:
        table = ranked.assign(cell=values).pivot(index=TASK, columns="agent", values="cell")
        return table.reindex(index=tasks, columns=entrants).rename_axis(columns=criterion.entrant)

    status = by_task(ranked["status"]).astype(object).fillna(NOT_RUN)
    status = status.mask((status == "ok") & by_task(figures_of(ranked, criterion)).isna(), NO_SCORE)
    gaps = status.groupby(level="problem", sort=False).agg(_first_gap).T
    figures, counted = {}, {}
    for metric in criterion.metrics:
        figures[metric.column] = own = by_task(figures_of(ranked, metric))
        instead = metric.on_failure
        if isinstance(instead, str):
            instead = by_task(ranked[instead]).mean(axis=1)
        filled = as_counted(own, own.isna(), instead, metric)
        counted[metric.column] = filled.where(status != NOT_RUN)
    counted[criterion.column].loc[(status == NO_SCORE).any(axis=1)] = np.nan

    table = pd.DataFrame(index=gaps.index)
    for metric in criterion.metrics:
        table = table.assign(**_aggregates(counted[metric.column], metric))
    table.loc[(gaps == NOT_RUN).any(axis=1)] = np.nan
    if "worse_than_log" in ranked:
        table["worse_than_log"] = by_task(ranked["worse_than_log"]).mean()
    references = list(ranked.loc[ranked["reference"], "agent"].unique())
    means = _by_problem(figures[criterion.column], criterion).where(gaps == "")
    table["worst_problem"] = worst = (criterion.sign * means).fillna(-np.inf).idxmin(axis=1)
    table[f"worst_{criterion.column}"] = [means.at[place] for place in worst.items()]
    table["note"] = [_note(own, entrant in references) for entrant, own in gaps.iterrows()]
    table["runs"] = [_source(own) for _, own in ranked.groupby("agent", sort=False)]
    table = table.reset_index()
    competing = table.where(~table[criterion.entrant].isin(references), axis=0)
    table.insert(0, "rank", _places(competing, criterion))
    for metric in (metric for metric in criterion.companions if metric.rank_column):
        place = list(table).index(metric.column)
        table.insert(place, metric.rank_column, _places(competing, metric))
    table = table.sort_values("rank", kind="stable", ignore_index=True)
    order = list(table[criterion.entrant])
    return Ranking(
        criterion=criterion,
        runs=runs,
        briefs={name: briefs[name] for name in gaps if name in briefs},
        table=table,
        figures={column: own[order] for column, own in figures.items()},
        counted=counted[criterion.column][order],
        gaps=gaps.loc[order],
        references=references,
    )


def _places(table: pd.DataFrame, metric: Metric) -> pd.Series:
    return table[metric.column].rank(method="min", ascending=not metric.higher_is_better)


def by_seed(counted: pd.DataFrame) -> Array:
    """`[columns, seeds]` means over the problems, which intervals and tests rest on.

    If the problems have unlike seeds, no seed stands for them all. There is then one figure, in
    which each problem still weighs the same.
    """
    by_problem = counted.groupby(level="problem")
    if len(counted) == by_problem.ngroups * len(counted.index.unique("seed")):
        return counted.groupby(level="seed").mean().T.to_numpy()
    return by_problem.mean().mean().to_numpy()[:, None]


def _aggregates(counted: pd.DataFrame, metric: Metric) -> dict[str, Any]:
    """Each entrant's, under the metric's column. That of the criterion has an interval too."""
    if metric.median:
        return {metric.column: counted.median()}
    found = interval_columns(metric.column, by_seed(counted))
    return found if isinstance(metric, Criterion) else {metric.column: found[metric.column]}


def _by_problem(figures: pd.DataFrame, metric: Metric) -> pd.DataFrame:
    return figures.groupby(level="problem", sort=False).agg("median" if metric.median else "mean").T


def _first_gap(statuses: pd.Series) -> str:
    found = set(statuses)
    return next((gap for gap in _GAPS if gap in found), "")


def _note(gaps: pd.Series, reference: bool) -> str | None:
    """Whether an entrant is a reference, and on how many problems it has each kind of gap."""
    said = ["reference"] if reference else []
    said += [f"{gap} on {(gaps == gap).sum()}" for gap in _GAPS if gap in set(gaps)]
    return "; ".join(said) or None


def _source(runs: pd.DataFrame) -> str:
    """Where one entrant's runs are from."""
    if runs["stored"].any():
        return f"stored, {runs['versions'].iloc[0].get('stagewise', '')}"
    return "trained outside a study" if runs["submitted"].any() else "here"
