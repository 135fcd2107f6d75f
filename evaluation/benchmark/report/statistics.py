"""Summaries of runs over seeds."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stagewise.core.utilities.arrays import Array
from stagewise.evaluation.benchmark.plan.grids import USUAL
from stagewise.evaluation.benchmark.plan.names import describe, family_settings, flat_cell
from stagewise.evaluation.benchmark.rank.intervals import interquartile_mean, interval_columns
from stagewise.evaluation.benchmark.rank.standings import Standings
from stagewise.evaluation.benchmark.records.cell import Cell
from stagewise.evaluation.benchmark.records.run import NOT_APPLICABLE
from stagewise.evaluation.benchmark.store.results import measure_columns

_MEANS = ("accuracy", "distance", "regret", "steps")
_FIGURES = ("value", *_MEANS, "forbidden", "fit_seconds")
_IF_PRESENT = (
    *("offline_score", "online_loss", "home_value", "home_floor_score"),
    *("within_limit", "worse_than_log"),
)
_OF_THE_PAPER = USUAL | {"behavior": "match:0.5", "horizon": 10}
_MOST_VARYING = 3  # keys that a setting's name gives even where they are at the preset's value


class Scale(NamedTuple):
    """The score that a report's plots show."""

    column: str
    label: str


def scale_of(runs: Any) -> Scale:
    """That over the floor, if any of the runs' problems names one."""
    if any(cell.floor for cell in runs["cell"]):
        return Scale("floor_score", "floor score (floor 0, oracle 100)")
    return Scale("score", "score (random 0, oracle 100)")


def name_settings(standings: Standings, runs: pd.DataFrame) -> pd.DataFrame:
    """Some runs with a column `setting`: their problem's name, or how their cells differ."""
    if standings.is_ranked or set(runs["problem"]) <= standings.briefs.keys():
        return runs.assign(setting=runs["problem"])
    return with_differences(runs)


def with_differences(runs: pd.DataFrame) -> pd.DataFrame:
    """`runs` with a column `setting`, which names whatever differs between their cells."""
    flats = {cell: flat_cell(cell) for cell in runs["cell"]}
    keys = dict.fromkeys(key for cell in flats for key in cell.table if key != "feedback")
    varying = [key for key in keys if len({str(flat.get(key)) for flat in flats.values()}) > 1]
    names = {}
    for cell, flat in flats.items():
        shown = [key for key in varying if key in cell.table or len(varying) <= _MOST_VARYING]
        shown = shown or ["scenario", "horizon", "patients"]
        shown += [*family_settings(cell), "scored_on"]
        names[cell] = describe(flat, dict.fromkeys(shown))
    return runs.assign(setting=[names[cell] for cell in runs["cell"]])


def learners(runs: Any) -> Any:
    """The successful runs of agents, without the reference policies."""
    return runs[(runs["status"] == "ok") & ~runs["reference"]]


def is_privileged(runs: Any) -> Any:
    """Which runs are of an agent's policy that was shown the true state."""
    return runs["privileged"] & ~runs["reference"]


def _notes(runs: Any, keys: list[Any]) -> Any:
    """For each group, the first of these that holds for any of its runs."""
    notes = {
        NOT_APPLICABLE: runs["status"] == NOT_APPLICABLE,
        "trained outside a study": runs["submitted"],
        "privileged": is_privileged(runs),
    }
    holds = pd.DataFrame(notes).groupby(keys, sort=False).any()
    return holds.idxmax(axis=1).where(holds.any(axis=1), None)


def _published(cell: Cell, agent: str, paper: list[dict[str, Any]]) -> dict[str, float]:
    """The paper's figures, if the cell is one of its settings and nothing else was changed."""
    figures = {}
    for entry in paper:
        theirs = Cell.read(_OF_THE_PAPER | entry.get("where", {}))
        if flat_cell(theirs) == flat_cell(cell):
            for metric in ("value", "accuracy"):
                if agent in entry.get(metric, {}):
                    figures[f"paper_{metric}"] = entry[metric][agent]
    return figures


def summarise(runs: Any, paper: list[dict[str, Any]]) -> Any:
    """A row for each track, setting and agent. The figures are of the runs that succeeded."""
    keys, succeeded = [runs[key] for key in ("track", "setting", "agent")], runs["status"] == "ok"
    measures = list(measure_columns(runs).values())
    further = [name for name in _IF_PRESENT if name in runs]
    scores = list(dict.fromkeys(["score", scale_of(runs).column, *further]))
    figures = runs[[*_FIGURES, *scores, *measures]].astype(float).where(succeeded, axis=0)
    groups = figures.groupby(keys, sort=False)
    means = groups.mean()

    def samples(name: str) -> Array:
        """`[groups, runs]`, with NaN for none."""
        return figures[name].set_axis([groups.ngroup(), groups.cumcount()]).unstack().to_numpy()

    counts = pd.DataFrame({"seeds": succeeded, "failed": runs["status"] == "failed"})
    middles = [interquartile_mean(row[~np.isnan(row)]) for row in samples("value")]
    published = pd.DataFrame(
        _published(cell, agent, paper)
        for (*_, agent), cell in runs["cell"].groupby(keys, sort=False).first().items()
    )
    table = (
        counts.groupby(keys, sort=False).sum().assign(**interval_columns("value", samples("value")))
    )
    table[["iqm", "iqm_low", "iqm_high"]] = np.array(middles, float)
    table[scores] = means[scores]
    for name in measures:
        table = table.assign(**interval_columns(name, samples(name)))
    table[list(_MEANS)] = means[list(_MEANS)]
    table["forbidden"] = means["forbidden"].replace(0, np.nan)
    table["note"], table["fit_seconds"] = _notes(runs, keys), groups["fit_seconds"].median()
    oracles = runs["oracle"].where(succeeded, "").groupby(keys, sort=False).unique()
    table["oracle"] = [", ".join(sorted(filter(None, kinds))) for kinds in oracles]
    for name, after in (("paper_value", "value_high"), ("paper_accuracy", "accuracy")):
        if name in published:  # the paper's figure goes beside ours
            table.insert(table.columns.get_loc(after) + 1, name, published[name].to_numpy())
    return table.reset_index()


def count_warnings(runs: Any) -> Any:
    """Each agent's warnings, and in how many runs each was given."""
    said = runs[["agent", "warnings"]].explode("warnings").dropna()
    counts = said.groupby(["agent", "warnings"], sort=False).size()
    return counts.reset_index(name="runs").rename(columns={"warnings": "warning"})
