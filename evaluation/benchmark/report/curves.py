"""Learning curves, as a table and a plot."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from stagewise.core.pages.page import Styles, add_legend, panel_title, panels
from stagewise.core.utilities.naming import unused_name
from stagewise.evaluation.benchmark.rank.intervals import mean
from stagewise.evaluation.benchmark.report.statistics import Scale, scale_of
from stagewise.evaluation.benchmark.store.results import SETTING, measure_columns

MOST_PANELS = 24


def points(runs: Any) -> Any:
    """A row for each checkpoint of each run."""
    keys = ["agent", "setting", *SETTING, "changes", "seed"]
    measures, score = measure_columns(runs), scale_of(runs).column
    rows = [
        {key: run[key] for key in keys}
        | {"checkpoint": number}
        | {name: point[name] for name in ("step", "value", "score")}
        | {score: point.get(score, point["score"])}
        | {
            unused_name(measures.get(name, name), ("step", "checkpoint")): total
            for name, total in point["measures"].items()
        }
        | {key: run[key] for key in ("problem", "track")}
        for run in runs.dropna(subset="curve").to_dict("records")
        for number, point in enumerate(run["curve"], start=1)
    ]
    return pd.DataFrame(rows)


def plot(found: Any, look: Styles, scale: Scale, width: float | None = None) -> Figure:
    """Each agent's mean score against its steps, in each setting.

    Seeds may differ in their steps, so the k-th checkpoints of all seeds make one point. With a
    `width` in inches it is for a paper.
    """
    groups = list(found.groupby("setting", sort=False))[: None if width else MOST_PANELS]
    height = 1.8 if width else 3.4 if len(groups) < 3 else 2.5
    figure, axes = panels(len(groups), height, width=width)
    for panel, (setting, own) in zip(axes, groups, strict=True):
        means = list[float]()
        for agent, line in own.groupby("agent", sort=False):
            steps = line.groupby("checkpoint")["step"].mean()
            score, *ends = mean(line.pivot(index="checkpoint", columns="seed", values=scale.column))
            panel.plot(steps, score, ms=3, label=agent, **look[agent])
            panel.fill_between(steps, *ends, color=look[agent]["color"], alpha=0.13, lw=0)
            means.extend(score)
        bottom, top = panel.get_ylim()  # a band over few seeds may be far wider than the lines
        panel.set_ylim(max(bottom, min(means) - 25), min(top, max(means) + 25))
        panel.set(title=panel_title(setting, 22 if width else 30), xlabel="steps", xlim=(0, None))
        panel.locator_params(nbins=5)
        panel.xaxis.set_major_formatter(EngFormatter(sep=""))
    figure.supylabel(scale.label, size="medium")
    return add_legend(figure, band="95% interval" if found["seed"].nunique() > 1 else "")
