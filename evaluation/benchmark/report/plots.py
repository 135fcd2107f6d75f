"""The plots of a benchmark report. Each takes the successful runs of one track."""

import textwrap
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from stagewise.core.pages.page import GREY, Styles, add_legend, panel_title, panels
from stagewise.evaluation.benchmark.plan.names import describe, flat_cell
from stagewise.evaluation.benchmark.report.statistics import Scale, learners, scale_of

_AXES = ("important_stages", "patients", "horizon", "behavior")  # the first that varies is x
MOST_PANELS = 12
_PUBLISHED = {"color": GREY, "marker": "o", "mfc": "white", "label": "hollow: the paper's figure"}


class Measured(NamedTuple):
    """One measure in one setting."""

    setting: str
    name: str
    column: str
    rows: Any  # of the summary, one for each agent


def values(runs: Any, summary: Any, look: Styles) -> Figure:
    """Value against whichever setting varies: boxes for important stages, otherwise lines."""
    cells = {
        row.setting: flat_cell(row.cell) for row in runs.drop_duplicates("setting").itertuples()
    }
    keys = dict.fromkeys(key for cell in runs["cell"].unique() for key in cell.table)
    varying = [key for key in keys if len({str(cell.get(key)) for cell in cells.values()}) > 1]
    x = next((key for key in _AXES if key in varying), "")
    others = [key for key in varying if key != x]
    groups: dict[str, dict[str, Any]] = {}  # by panel, each setting's position
    for setting, cell in cells.items():
        groups.setdefault(describe(cell, others), {})[setting] = cell.get(x)
    one_scale = runs["scenario"].nunique() == 1  # problems have units of their own
    if not x or min(map(len, groups.values())) < 2 or learners(runs).empty:
        return _intervals(summary, look, one_scale)
    figure, axes = panels(len(groups), 3.4, sharey=one_scale)
    for panel, (title, positions) in zip(axes, groups.items(), strict=True):
        here = runs[runs["setting"].isin(positions)]
        if x == "important_stages":
            _boxes(panel, learners(here), positions, look)
        else:
            _lines(panel, summary[summary["agent"].isin(learners(runs)["agent"])], positions, look)
        if x == "patients":
            panel.set_xscale("log")
            panel.minorticks_off()
        if x in ("patients", "horizon"):
            panel.set_xticks(list(positions.values()), map(str, positions.values()))
        panel.axhline(here["oracle_value"].mean(), color="0.3", ls="--", lw=1, label="oracle")
        panel.set(title=panel_title(title), xlabel=x.replace("_", " "))
    axes[0].set_ylabel("value")
    if x == "important_stages":
        return add_legend(figure)
    if _has_published(summary):
        axes[0].plot([], [], ls=":", lw=0.9, ms=4, **_PUBLISHED)
    return add_legend(figure, band="95% interval" if summary["value_low"].notna().any() else "")


def _has_published(summary: Any) -> bool:
    return "paper_value" in summary and bool(summary["paper_value"].notna().any())


def _lines(panel: Any, summary: Any, positions: dict[str, Any], look: Styles) -> None:
    rows = summary[summary["setting"].isin(positions)]
    rows = rows.assign(x=rows["setting"].map(positions)).sort_values("x", kind="stable")
    for agent, line in rows.groupby("agent", sort=False):
        style = look[agent]
        panel.plot(line["x"], line["value"], ms=4, label=agent, **style)
        low, high = line["value_low"], line["value_high"]
        panel.fill_between(line["x"], low, high, color=style["color"], alpha=0.13, lw=0)
        if "paper_value" in line:
            panel.plot(line["x"], line["paper_value"], ls=":", lw=0.9, ms=4, mfc="white", **style)


def _boxes(panel: Any, runs: Any, positions: dict[str, Any], look: Styles) -> None:
    agents = list(dict.fromkeys(runs["agent"]))
    width = 0.85 / len(agents)
    for index, agent in enumerate(agents):
        own = runs[runs["agent"] == agent]
        panel.boxplot(
            [own.loc[own["setting"] == setting, "value"] for setting in positions],
            positions=np.arange(len(positions)) + (index - (len(agents) - 1) / 2) * width,
            widths=0.8 * width,
            patch_artist=True,
            boxprops={"facecolor": look[agent]["color"], "linewidth": 0.5},
            medianprops={"color": "black"},
            flierprops={"markersize": 2},
            label=agent,
        )
    panel.set_xticks(range(len(positions)), map(str, positions.values()))


def _intervals(summary: Any, look: Styles, one_scale: bool) -> Figure:
    groups = list(summary.groupby("setting", sort=False))
    height = 0.9 + 0.25 * max(len(rows) for _, rows in groups)
    figure, axes = panels(len(groups), height, columns=2, sharex=one_scale)
    for panel, (setting, rows) in zip(axes, groups, strict=True):
        rows = rows.dropna(subset="value").sort_values(["score", "value"])
        for y, row in enumerate(rows.itertuples()):
            colour = look[row.agent]["color"]
            panel.plot([row.value_low, row.value_high], [y, y], color=colour, lw=2)
            panel.plot(row.value, y, "o", color=colour)
            panel.plot(getattr(row, "paper_value", np.nan), y, "o", color=colour, mfc="white")
        panel.set_yticks(range(len(rows)), rows["agent"])
        panel.set(title=panel_title(setting), xlabel="value")
        panel.set_ylim(-0.6, max(len(rows), 1) - 0.4)
    axes[0].plot([], [], "o-", color=GREY, lw=2, label="mean, with its 95% interval")
    if _has_published(summary):
        axes[0].plot([], [], ls="", **_PUBLISHED)
    return add_legend(figure)


def measured(summary: Any, columns: dict[str, str]) -> list[Measured]:
    """Each measure of each setting that has it. `columns` has the measures' columns by name."""
    return [
        Measured(setting, name, column, rows.dropna(subset=column))
        for setting, rows in summary.groupby("setting", sort=False)
        for name, column in columns.items()
        if rows[column].notna().any()
    ]


def measures(found: list[Measured], look: Styles, scale: Scale) -> Figure | None:
    """Each measure against the score."""
    if not found:
        return None
    figure, axes = panels(min(len(found), MOST_PANELS), columns=2)
    for panel, (setting, name, column, rows) in zip(axes, found, strict=False):
        for row in rows.to_dict("records"):
            style, ends = look[row["agent"]], [row[f"{column}_low"], row[f"{column}_high"]]
            panel.plot([row[scale.column]] * 2, ends, color=style["color"], lw=1)
            panel.plot(row[scale.column], row[column], ls="", label=row["agent"], **style)
        panel.set(title=panel_title(setting), xlabel=scale.label, ylabel=name)
    axes[0].plot([], [], "|", color=GREY, ms=10, label="95% interval")
    return add_legend(figure)


def profiles_and_times(runs: Any, look: Styles) -> Figure | None:
    """The performance profile, and fit time against score."""
    if (runs := learners(runs)).empty:
        return None
    timed, scale = runs[runs["fit_seconds"] > 0], scale_of(runs)
    figure, (profile, *beside) = panels(2 if len(timed) else 1)
    for agent, own in runs.groupby("agent", sort=False):
        scores = np.sort(own[scale.column].dropna())
        shares = np.linspace(1, 0, len(scores) + 1)[: 2 * len(scores)]
        marks = {"ms": 4, "markevery": 1 + len(scores) // 3, "label": agent}
        profile.step([*scores[:1], *scores], shares, where="post", **marks, **look[agent])
    profile.set(xlabel=scale.label, ylabel="share of runs above the score")
    for panel in beside:
        _fit_times(panel, timed, look, scale.column)
    return add_legend(figure)


def _fit_times(panel: Any, runs: Any, look: Styles, score: str) -> None:
    for agent, own in runs.groupby("agent", sort=False):
        means = own.groupby("setting").agg({"fit_seconds": "median", score: "mean"})
        panel.plot(means["fit_seconds"], means[score], ls="", ms=5, **look[agent])
    panel.set(xlabel="seconds to fit", ylabel=score.replace("_", " "), xscale="log")
    panel.xaxis.set_major_formatter(FuncFormatter(lambda seconds, _: f"{seconds:g}"))
    panel.xaxis.set_minor_formatter(FuncFormatter(lambda *_: ""))
    low, high = panel.get_xlim()
    panel.set_xlim(10 ** np.floor(np.log10(low)), 10 ** np.ceil(np.log10(high)))


def stage_weights(runs: Any, look: Styles) -> Figure | None:
    """Learned against true weights, where the true ones differ between stages."""
    runs = runs.dropna(subset="true_weights")
    runs = runs.loc[[np.ptp(weights) > 0 for weights in runs["true_weights"]]]
    if runs.empty:
        return None
    figure, (stages, against) = panels(2, sharey=True)
    first = runs.iloc[0]
    numbers = np.arange(len(first["true_weights"])) + 1
    stages.bar(numbers, first["true_weights"], color="0.82", label="true weight")
    for agent, own in runs.groupby("agent", sort=False):
        same = own[(own["setting"] == first["setting"]) & (own["seed"] == first["seed"])]
        for weights in same["stage_weights"]:
            stages.plot(numbers, weights, ls="", ms=5, **look[agent])
        true, learned = (
            np.concatenate(list(own[name])) for name in ("true_weights", "stage_weights")
        )
        against.plot(true, learned, ls="", ms=3.5, alpha=0.6, label=agent, **look[agent])
    against.axline((0, 0), slope=1, color="0.3", ls="--", lw=1, label="learned = true")
    stages.xaxis.set_major_locator(MaxNLocator(min(len(numbers) + 1, 12), integer=True))
    stages.set(xlabel="stage", ylabel="weight", xlim=(0.4, len(numbers) + 0.6))
    against.set(xlabel="true weight", ylabel="learned weight")
    return add_legend(figure)


def estimators(scores: Any, look: Styles) -> Figure:
    """Each estimator's bias, RMSE, coverage and rank correlation, by setting."""
    settings = list(dict.fromkeys(scores["setting"]))
    metrics = ["bias", "rmse", "coverage", "rank_correlation"]
    figure, axes = panels(4, 1 + 0.35 * len(settings), sharey=True)
    for panel, metric in zip(axes, metrics, strict=True):
        for name, own in scores.groupby("estimator", sort=False):
            rows = own["setting"].map(settings.index)
            panel.plot(own[metric], rows, ls="", ms=4, label=name, **look[name])
        panel.set_yticks(range(len(settings)), [textwrap.fill(s, 34) for s in settings], size=7)
        panel.set(xlabel=metric.replace("_", " "), ylim=(len(settings) - 0.5, -0.5))
    if scores["rmse"].max() > 10:  # inverse weighting can be out by orders of magnitude
        for panel in axes[:2]:
            panel.set_xscale("symlog", linthresh=1, linscale=2)
            panel.xaxis.set_major_formatter(FuncFormatter(lambda error, _: f"{error:.3g}"))
    axes[2].axvline(0.95, color="0.3", ls="--", lw=1, label="the nominal 95%")
    return add_legend(figure)
