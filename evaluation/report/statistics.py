"""Summaries of runs over seeds."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from stagewise.core.utilities.arrays import Array
from stagewise.evaluation.design.cells import problem_of, scenario_of
from stagewise.evaluation.design.config import NOT_APPLICABLE
from stagewise.evaluation.folders.results import measure_columns
from stagewise.evaluation.leaderboards.intervals import (
    interquartile_mean,
    mean,
    with_interval,
)


def interval_columns(
    name: str, values: Any, statistic: Callable[[Array], Any] = mean
) -> dict[str, float]:
    """A statistic and the ends of its interval, under the names that tables join into one."""
    names = (name, f"{name}_low", f"{name}_high")
    return dict(zip(names, with_interval(values, statistic), strict=True))


def flat_cell(cell: dict[str, Any]) -> dict[str, Any]:
    """Every setting of a cell, including the scenario fields that were left alone."""
    scenario = scenario_of(cell)
    fields = {name: value for name, value in vars(scenario).items() if name != "options"}
    return fields | scenario.options | cell


def problems(header: dict[str, Any]) -> dict[str, str]:
    """Each problem's name, by its `problem_of`."""
    cells = {problem_of(cell): cell | {"feedback": ""} for cell in header["cells"]}
    names = dict(zip(cells, problem_names(list(cells.values())), strict=True))
    given = names | {k: v for k, v in header.get("problem_names", {}).items() if k in cells}
    return given if len(set(given.values())) == len(given) else names


def problem_names(cells: list[dict[str, Any]]) -> list[str]:
    """Each cell's scenario, and whatever tells it from other cells of that scenario."""
    flats, names = [flat_cell(cell) for cell in cells], []
    for cell, flat in zip(cells, flats, strict=True):
        alike = [other for other in flats if other["scenario"] == cell["scenario"]]
        keys = sorted(flat, key=lambda key: key != "horizon")
        differing = [key for key in keys if any(other.get(key) != flat[key] for other in alike)]
        names.append(describe(flat, ["scenario", *differing]))
    return names


def name_settings(runs: Any, header: dict[str, Any] | None = None) -> Any:
    """`runs` with a column `setting`, which names whatever differs between their cells.

    A leaderboard's problems keep their own names, if each has one.
    """
    if header and header.get("leaderboard"):
        given = problems(header)
        if given.items() <= header.get("problem_names", {}).items():
            return runs.assign(setting=[given[problem_of(cell)] for cell in runs["cell"]])
    flats = [flat_cell(cell) for cell in runs["cell"].drop_duplicates()]
    keys = dict.fromkeys(key for cell in runs["cell"] for key in cell if key != "feedback")
    varying = [key for key in keys if len({str(flat.get(key)) for flat in flats}) > 1]
    names = {}
    for cell, flat in zip(runs["cell"].drop_duplicates(), flats, strict=True):
        # Where much varies, fields left at the preset's value would make the name unreadable.
        shown = [key for key in varying if key in cell or len(varying) <= 3]
        shown = shown or ["scenario", "horizon", "patients"]
        own = [key for key in scenario_of(cell).options if key in cell and key not in shown]
        names[str(cell)] = describe(flat, shown + own)
    return runs.assign(setting=[names[str(cell)] for cell in runs["cell"]])


def describe(cell: dict[str, Any], keys: list[str]) -> str:
    """Some of a cell's settings, briefly."""
    forms = {"scenario": "{}", "behavior": "{}", "horizon": "T={}", "patients": "n={}"}
    return ", ".join(
        forms.get(key, key + "={}").format(cell[key]) for key in keys if cell.get(key) is not None
    )


def learners(runs: Any) -> Any:
    """The successful runs of agents, without the reference policies."""
    return runs[(runs["status"] == "ok") & ~runs["reference"]]


def is_privileged(runs: Any) -> Any:
    """Which runs are of an agent's policy that was shown the true state."""
    return runs["privileged"] & ~runs["reference"]


def _note(runs: Any) -> str | None:
    unfit = (runs["status"] == NOT_APPLICABLE).any()
    return NOT_APPLICABLE if unfit else "privileged" if is_privileged(runs).any() else None


def _published(cell: dict[str, Any], agent: str, paper: list[dict[str, Any]]) -> dict[str, float]:
    """The paper's figures, if the cell is one of its settings and nothing else was changed."""
    figures = {}
    for entry in paper:
        stated = {"scenario": "paper-tables", "behavior": "match:0.5", "feedback": "total"}
        if flat_cell(stated | entry.get("where", {})) == flat_cell(cell):
            for metric in ("value", "accuracy"):
                if agent in entry.get(metric, {}):
                    figures[f"paper_{metric}"] = entry[metric][agent]
    return figures


def summarise(runs: Any, paper: list[dict[str, Any]]) -> Any:
    """A row for each track, setting and agent."""
    rows, measures = [], measure_columns(runs["measures"]).values()
    for (track, setting, agent), group in runs.groupby(
        ["feedback", "setting", "agent"], sort=False
    ):
        ok = group[group["status"] == "ok"]
        rows.append(
            {"track": track, "setting": setting, "agent": agent}
            | {"seeds": len(ok), "failed": int((group["status"] == "failed").sum())}
            | interval_columns("value", ok["value"])
            | interval_columns("iqm", ok["value"], interquartile_mean)
            | {"score": ok["score"].mean()}
            | {
                k: v
                for name in measures
                for k, v in interval_columns(name, ok[name].dropna()).items()
            }
            | {name: ok[name].mean() for name in ("accuracy", "distance", "regret", "steps")}
            | {"forbidden": ok["forbidden"].mean() or np.nan}
            | {"note": _note(group)}
            | {
                "fit_seconds": ok["fit_seconds"].median(),
                "oracle": ", ".join(sorted(set(ok["oracle"]))),
            }
            | _published(group["cell"].iloc[0], agent, paper)
        )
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
