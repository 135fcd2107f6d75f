"""The plots of a diagnosis. Each takes one policy's decisions or two, by their names."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from stagewise.core.pages.page import GREY, Styles, add_legend, panels, short
from stagewise.evaluation.diagnosis.losses import loss_column
from stagewise.evaluation.diagnosis.table import Layout

Frames = dict[str, pd.DataFrame]
_BINS = 12  # of a covariate
_MOST_MARKED = 30  # stages that each get a marker
_MOST_POINTS, _MOST_LABELS = 1500, 12
_WORST = 3  # episodes
_BAND = "95% interval"


def by_stage(frames: Frames, look: Styles) -> Figure:
    """The loss for each patient, at each stage and up to it."""
    figure, (each, so_far) = panels(2)
    for name, decisions in frames.items():
        losses = _by_patient(decisions, loss_column(decisions))
        _line(each, losses.mean(), losses.sem(), name, look)
        _line(so_far, losses.cumsum(axis=1).mean(), losses.cumsum(axis=1).sem(), name, look)
        if "unavoidable_regret" in decisions:
            rest = _by_patient(decisions, "unavoidable_regret").mean()
            style = {"color": look[name]["color"], "ls": ":", "label": f"{name}: unavoidable"}
            each.plot(rest, marker="_" if len(rest) == 1 else "", **style)
            so_far.plot(rest.cumsum(), marker="_" if len(rest) == 1 else "", **style)
    for axes, title in ((each, "Loss for each patient"), (so_far, "Its sum so far")):
        axes.set(title=title, xlabel="stage")
        axes.axhline(0, color=GREY, lw=0.6)
        _whole_ticks(axes)
    return add_legend(figure, _BAND)


def by_covariate(frames: Frames, covariates: list[str], look: Styles) -> Figure | None:
    """The loss for each decision, against each of some covariates."""
    if not covariates:
        return None
    figure, all_axes = panels(len(covariates), sharey=True)
    for axes, covariate in zip(all_axes, covariates, strict=True):
        for name, decisions in frames.items():
            values = decisions[covariate]
            levels = np.unique(values)  # so that a value which most rows have fills one bin alone
            bins = np.searchsorted(levels, values) * min(_BINS, len(levels)) // len(levels)
            losses = decisions[loss_column(decisions)].groupby(bins)
            middles = values.groupby(bins).median().to_numpy()
            _line(axes, losses.mean().set_axis(middles), losses.sem().set_axis(middles), name, look)
            if (levels == levels.round()).all():
                _whole_ticks(axes)
        axes.set(xlabel=short(covariate))
        axes.axhline(0, color=GREY, lw=0.6)
    all_axes[0].set(ylabel="loss for each decision")
    return add_legend(figure, _BAND)


def by_coverage(frames: Frames, least: float, look: Styles) -> Figure | None:
    """The decisions and the loss, by the log's chance of the choice."""
    if not (frames := {name: own for name, own in frames.items() if "coverage" in own}):
        return None
    edges = [edge for edge in (least / 3, least, 3 * least) if edge < 1]
    ends = [f"{100 * edge:.2g}%" for edge in (0, *edges)] + ["100%"]
    kinds = [f"{low} to {high}" for low, high in itertools.pairwise(ends)]
    figure, (made, lost) = panels(2, sharey=True)
    for number, (name, decisions) in enumerate(frames.items()):
        bins = np.searchsorted(edges, decisions["coverage"], side="right") + 1
        bins = np.where(decisions.get("familiar", True), bins, 0)
        counts, losses = (
            np.bincount(bins, weights, len(kinds) + 1)
            for weights in (None, decisions[loss_column(decisions)])
        )
        width = 0.8 / len(frames)
        places = np.arange(len(counts)) + (number - (len(frames) - 1) / 2) * width
        style = {"height": width, "color": look[name]["color"], "label": name}
        made.barh(places, counts / counts.sum(), **style)
        lost.barh(places, losses / decisions["patient"].nunique(), **style)
    made.set_yticks(range(len(kinds) + 1), ["unlike the log's patients", *kinds])
    has_log = any("familiar" in own for own in frames.values())
    made.set(title="Share of the decisions", ylim=(0.5 - has_log, len(kinds) + 0.5))
    made.set_ylabel("the log's chance of the choice")
    made.xaxis.set_major_formatter(PercentFormatter(1))
    lost.set(title="Their loss for each patient")
    for axes in (made, lost):
        axes.axhspan(-0.5, 2.5, color=GREY, alpha=0.12, lw=0, label="not covered", zorder=0)
    return add_legend(figure)


def critics(frames: Frames, look: Styles) -> Figure | None:
    """Predicted and true values: their means by stage, and each first decision's."""
    if not (frames := {name: own for name, own in frames.items() if "predicted_value" in own}):
        return None
    figure, (means, points) = panels(2)
    for name, decisions in frames.items():
        valued = decisions[np.isfinite(decisions["predicted_value"])]
        stages, colour = valued.groupby("stage"), look[name]["color"]
        _line(means, stages["true_value"].mean(), stages["true_value"].sem(), name, look)
        predicted = stages["predicted_value"].mean()
        marker = look[name]["marker"] if len(predicted) <= _MOST_MARKED else ""
        style = {"color": colour, "marker": marker, "ms": 4, "mfc": "white", "ls": "--"}
        means.plot(predicted, label=f"{name}: predicted", **style)
        first = valued[valued["stage"] == 1][:_MOST_POINTS]
        points.scatter(first["true_value"], first["predicted_value"], 7, colour, alpha=0.35, lw=0)
    means.set(title="True and predicted value", xlabel="stage")
    _whole_ticks(means)
    points.set(title="At the first stage", xlabel="true value", ylabel="predicted value")
    middle = float(np.mean(points.get_ylim()))
    points.axline((middle, middle), slope=1, color=GREY, lw=0.8)
    return add_legend(figure, _BAND)


def worst_episodes(
    frames: Frames, oracle: pd.DataFrame, layout: Layout, excess: dict[str, float], look: Styles
) -> Figure:
    """The first policy's, with a column for each. `excess` is what covariates tell of the loss."""
    first = next(iter(frames.values()))
    worst = first.groupby("patient")[loss_column(first)].sum().nlargest(_WORST)
    apart = _distances(first, oracle, worst.index, list(layout.covariates))
    covariate = (apart * pd.Series(excess, dtype=float)).fillna(0).idxmax()
    rows = [*layout.actions[:2], covariate, "reward"]
    figure = Figure(figsize=(9, 1.5 * len(rows) + 0.9), layout="constrained")
    grid = figure.subplots(len(rows), len(worst), sharex=True, sharey="row", squeeze=False)
    lines = {"oracle": (oracle, {"color": GREY, "lw": 3.5, "alpha": 0.45, "marker": "o", "ms": 8})}
    lines |= {name: (own, look[name] | {"lw": 1.2, "ms": 3.5}) for name, own in frames.items()}
    for column, (patient, loss) in zip(grid.T, worst.items(), strict=True):
        column[0].set_title(f"Patient {patient}: regrets of {loss:z.3g}")
        column[-1].set_xlabel("stage")
        for name, (decisions, style) in lines.items():
            episode = decisions[decisions["patient"] == patient].set_index("stage")
            episode = episode.assign(reward=episode["reward"].cumsum())
            marks = {"marker": ""} if len(episode) > _MOST_MARKED else {}
            for axes, row in zip(column, rows, strict=True):
                steps = "steps-mid" if row in layout.actions else "default"
                axes.plot(episode[row], drawstyle=steps, label=name, **style | marks)
    for axes, row in zip(grid[:, 0], rows, strict=True):
        axes.set_ylabel("return so far" if row == "reward" else short(row))
    if 0 < len(layout.labels) <= _MOST_LABELS:
        grid[0, 0].set_yticks(range(len(layout.labels)), map(short, layout.labels), fontsize=7)
        grid[0, 0].set_ylabel("")
    _whole_ticks(grid[-1, 0])
    return add_legend(figure)


def _distances(own: pd.DataFrame, oracle: pd.DataFrame, patients: Any, names: list[str]) -> Any:
    """How far each covariate of these patients is from the oracle's, against its spread."""
    ours, theirs = (
        frame[frame["patient"].isin(patients)].set_index(["patient", "stage"])[names]
        for frame in (own, oracle)
    )
    return (ours - theirs).abs().mean() / own[names].std()


def _by_patient(decisions: pd.DataFrame, column: str) -> pd.DataFrame:
    return decisions.pivot(index="patient", columns="stage", values=column).fillna(0)


def _line(axes: Any, means: pd.Series, errors: pd.Series, name: str, look: Styles) -> None:
    style = look[name] | ({"marker": ""} if len(means) > _MOST_MARKED else {})
    axes.plot(means, label=name, ms=4, **style)
    low, high = means - 1.96 * errors, means + 1.96 * errors
    axes.fill_between(means.index, low, high, color=style["color"], alpha=0.2, lw=0)


def _whole_ticks(axes: Any) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, nbins=8))
