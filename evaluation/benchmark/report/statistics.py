"""Summaries of runs over seeds."""

from collections.abc import Callable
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

_FIGURES = ("value", "accuracy", "distance", "regret", "steps", "forbidden", "fit_seconds")
_AT_HOME = ("home_value", "home_floor_score")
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


def name_settings(standings: Standings) -> pd.DataFrame:
    """The runs with a column `setting`: their problem's name, or how their cells differ."""
    runs = standings.runs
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


def _note(runs: Any) -> str | None:
    if (runs["status"] == NOT_APPLICABLE).any():
        return NOT_APPLICABLE
    if runs["submitted"].any():
        return "trained outside a study"
    return "privileged" if is_privileged(runs).any() else None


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


def _over_known(statistic: Callable[[Array], Any], values: Array) -> float:
    """A statistic of the values that are not NaN; NaN if there are none."""
    known = values[~np.isnan(values)]
    return float(statistic(known)) if len(known) else np.nan


def summarise(runs: Any, paper: list[dict[str, Any]]) -> Any:
    """A row for each track, setting and agent."""
    rows, measures = [], measure_columns(runs).values()
    further = [name for name in (*_AT_HOME, "within_limit") if name in runs]
    scores = dict.fromkeys(["score", scale_of(runs).column, *further])
    for (track, setting, agent), group in runs.groupby(["track", "setting", "agent"], sort=False):
        succeeded = (group["status"] == "ok").to_numpy()
        ok = {
            name: group[name].to_numpy(dtype=float)[succeeded]
            for name in (*_FIGURES, *scores, *measures)
        }
        row = {"track": track, "setting": setting, "agent": agent}
        row |= {"seeds": int(succeeded.sum()), "failed": int((group["status"] == "failed").sum())}
        row |= interval_columns("value", ok["value"])
        row |= interval_columns("iqm", ok["value"], interquartile_mean)
        row |= {name: _over_known(np.mean, ok[name]) for name in scores}
        for name in measures:
            row |= interval_columns(name, ok[name][~np.isnan(ok[name])])
        for name in ("accuracy", "distance", "regret", "steps"):
            row[name] = _over_known(np.mean, ok[name])
        row["forbidden"] = _over_known(np.mean, ok["forbidden"]) or np.nan
        row["note"] = _note(group)
        row["fit_seconds"] = _over_known(np.median, ok["fit_seconds"])
        row["oracle"] = ", ".join(sorted(set(group["oracle"].to_numpy()[succeeded])))
        rows.append(row | _published(group["cell"].iloc[0], agent, paper))
    table = pd.DataFrame(rows)
    for name, after in (("paper_value", "value_high"), ("paper_accuracy", "accuracy")):
        if name in table:  # the paper's figure goes beside ours
            table.insert(table.columns.get_loc(after) + 1, name, table.pop(name))
    return table


def count_warnings(runs: Any) -> Any:
    """Each agent's warnings, and in how many runs each was given."""
    said = runs[["agent", "warnings"]].explode("warnings").dropna()
    counts = said.groupby(["agent", "warnings"], sort=False).size()
    return counts.reset_index(name="runs").rename(columns={"warnings": "warning"})
