"""Runs under a limit on harm: their return against their cost."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from stagewise.core.pages.page import GREY, INK, Styles, add_legend, panel_title, panels
from stagewise.core.utilities.arrays import Array
from stagewise.evaluation.benchmark.rank.intervals import interval_columns
from stagewise.evaluation.benchmark.report.plots import MOST_PANELS

TEXT = (
    "A policy's cost is the expected sum of the limit's measure over an episode. A run is within "
    "the limit unless its cost is more than two standard errors above it, and the table has the "
    "share of such runs. An agent that ignores the limit is run all the same. On a finite problem, "
    "the frontier is the highest value that any policy has at each cost, given the true state."
)
DIGITS = {"cost": 3}


def summarise(runs: Any) -> Any:
    """A row for each track, setting with a limit, and agent."""
    is_limited = runs["cell"].map(lambda cell: bool(cell.limit))
    limited, rows = runs[is_limited & (runs["status"] == "ok")], []
    for (track, setting, agent), own in limited.groupby(["track", "setting", "agent"], sort=False):
        ((measure, bound),) = own["cell"].iloc[0].limit.items()
        rows.append(
            {"track": track, "setting": setting, "agent": agent, "measure": measure, "limit": bound}
            | interval_columns("cost", own["cost"])
            | {"within_limit": own["within_limit"].astype(float).mean()}
            | interval_columns("value", own["value"])
            | {"floor_score": own["floor_score"].mean()}
        )
    return pd.DataFrame(rows)


def frontiers(runs: Any) -> dict[str, tuple[Array, Array]]:
    """By setting, costs and the best value at each: the mean over the seeds' instances."""
    found = {}
    known = runs.dropna(subset="frontier").drop_duplicates(["setting", "seed"])
    for setting, own in known.groupby("setting", sort=False):
        lines = [pd.DataFrame(corners) for corners in own["frontier"]]
        costs = np.unique(np.concatenate([line["cost"] for line in lines]))
        costs = costs[costs >= max(line["cost"].min() for line in lines)]
        values = [np.interp(costs, line["cost"], line["value"]) for line in lines]
        found[setting] = costs, np.mean(values, axis=0)
    return found


def plot(table: Any, exact: dict[str, tuple[Array, Array]], look: Styles) -> Figure | None:
    """A panel for each setting in a table from `summarise`, with its limit and any frontier."""
    groups = list(table.groupby("setting", sort=False))[:MOST_PANELS]
    if not groups:
        return None
    figure, axes = panels(len(groups), 3.4)
    for panel, (setting, rows) in zip(axes, groups, strict=True):
        if setting in exact:
            panel.plot(*exact[setting], color=INK, lw=1.2, label="exact frontier")
        for row in rows.itertuples():
            bars = {"color": look[row.agent]["color"], "lw": 1}
            panel.plot([row.cost_low, row.cost_high], [row.value] * 2, **bars)
            panel.plot([row.cost] * 2, [row.value_low, row.value_high], **bars)
            panel.plot(row.cost, row.value, ls="", label=row.agent, zorder=3, **look[row.agent])
        first = rows.iloc[0]
        panel.axvline(first["limit"], color="#b2182b", ls="--", lw=1, label="limit")
        left, right = panel.get_xlim()
        panel.axvspan(first["limit"], right, color="#b2182b", alpha=0.06, label="over the limit")
        panel.set(title=panel_title(setting), xlim=(left, right))
        panel.set(xlabel=f"cost: {first['measure']}", ylabel="value")
    if table["cost_low"].notna().any():
        axes[0].plot([], [], "+", color=GREY, ms=10, label="95% intervals")
    return add_legend(figure)
