"""Runs that were scored on other patients than their log's, beside their figures at home."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from stagewise.core.pages.page import GREY, Styles, add_legend, panel_title, panels
from stagewise.evaluation.benchmark.plan.names import assignment
from stagewise.evaluation.benchmark.rank.intervals import interval_columns
from stagewise.evaluation.benchmark.report.plots import MOST_PANELS
from stagewise.evaluation.benchmark.store.results import measure_columns

TEXT = (
    "Each policy learned from a log of one kind of patient. It was then scored on new patients of "
    "that kind, and on the other kind, which scored_on names. Only the second counts elsewhere "
    "on this page. Each kind has its own floor and oracle."
)
_HOME = "as in the log"


def summarise(runs: Any) -> Any:
    """Two rows for each track, setting with `scored_on`, and agent: one for each kind."""
    moved, rows, measures = runs.dropna(subset="at_home"), [], measure_columns(runs)
    for (track, setting, agent), own in moved.groupby(["track", "setting", "agent"], sort=False):
        home = pd.DataFrame(list(own["at_home"]), own.index)
        home["floor_score"] = own["home_floor_score"]
        away = ", ".join(assignment(*pair) for pair in own["cell"].iloc[0].scored_on.items())
        for kind, figures in ((_HOME, home), (away, own)):
            means = pd.DataFrame(list(figures["measures"])).mean()
            rows.append(
                {"track": track, "setting": setting, "agent": agent, "patients": kind}
                | interval_columns("value", figures["value"])
                | {"floor_score": figures["floor_score"].mean()}
                | {measures.get(name, name): mean for name, mean in means.items()}
            )
    return pd.DataFrame(rows)


def plot(table: Any, look: Styles) -> Figure | None:
    """A panel for each setting in a table from `summarise`, with a line for each agent."""
    groups = list(table.groupby("setting", sort=False))[:MOST_PANELS]
    if not groups:
        return None
    most = max(rows["agent"].nunique() for _, rows in groups)
    figure, axes = panels(len(groups), 1.2 + 0.25 * most, columns=2)
    for panel, (setting, rows) in zip(axes, groups, strict=True):
        away = rows["patients"].iloc[-1]
        values = rows.pivot(index="agent", columns="patients", values="value").sort_values(away)
        for y, (agent, own) in enumerate(values.iterrows()):
            colour = look[agent]["color"]
            panel.plot(own[[_HOME, away]], [y, y], color=colour, lw=1)
            panel.plot(own[_HOME], y, "o", color=colour, mfc="white")
            panel.plot(own[away], y, "o", color=colour)
        panel.set_yticks(range(len(values)), values.index)
        panel.set(title=panel_title(setting), xlabel="value", ylim=(-0.6, len(values) - 0.4))
    axes[0].plot([], [], "o", color=GREY, mfc="white", label=f"patients {_HOME}")
    axes[0].plot([], [], "o", color=GREY, label="the other patients")
    return add_legend(figure)
