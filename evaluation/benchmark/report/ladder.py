"""The details of a report on estimators: their estimates of each ladder's policies."""

import pandas as pd
from matplotlib.figure import Figure

from stagewise.core.pages.page import Section, Styles, add_legend, panels
from stagewise.evaluation.benchmark.rank.ranking import TASK
from stagewise.evaluation.benchmark.rank.standings import Standings
from stagewise.evaluation.benchmark.report import estimates, frame

_MOST_SHOWN = 3  # estimators whose estimates are plotted
_SHOWN_SCORES = (-60, 160)


def sections(
    standings: Standings, shown: dict[str, list[str]], look: Styles
) -> tuple[list[Section], list[Section]]:
    """The result of each track in `shown`, which has its leaders, and no further details."""
    runs, found = standings.runs, []
    points = estimates.of_ladders(runs)
    frame.write_runs(points, standings.folder / "estimates.csv")
    for track, labels in shown.items():
        own, drawn = runs[runs["track"] == track], labels[:_MOST_SHOWN]
        at_1, at_3 = own.groupby(TASK)[["chance_at_1", "chance_at_3"]].first().mean()
        section = Section(
            f"Track: {track}",
            "In each run, an estimator values ten fixed policies from one log. A missing estimate "
            "has the worst error. The rank correlation is Spearman's, between estimates and true "
            "values. The regret at k is the best policy's score less the best true score among the "
            f"k with the highest estimates. A choice at random has {at_1:.0f} at 1 and {at_3:.0f} "
            "at 3, and so does a run that failed. Coverage and median width are those of the "
            "estimator's own 95% intervals.",
        )
        caption = (
            "Estimates against true values, as scores, with a point for each policy and seed. "
            "Estimates below {} or above {} are drawn there.".format(*_SHOWN_SCORES)
        )
        if len(drawn) < (everyone := own["estimator"].nunique()):
            caption += f" It shows only {len(drawn)} of the {everyone} estimators."
        rows = points[(points["track"] == track) & points["estimator"].isin(drawn)]
        figure = _scatter(rows, {label: look[label] for label in drawn})
        section.add_plot(caption, figure, standings.folder / "plots" / f"{track}-estimators")
        found.append(section)
    return found, []


def _scatter(points: pd.DataFrame, look: Styles) -> Figure | None:
    if not (groups := list(points.groupby("problem", sort=False))):
        return None
    figure, axes = panels(len(groups), 2.7, sharex=True, sharey=True)
    for panel, (problem, own) in zip(axes, groups, strict=True):
        panel.axline((0, 0), slope=1, color="0.3", ls="--", lw=1, label="no error")
        for label, style in look.items():
            rows = own[own["estimator"] == label]
            scores = (rows["true_score"], rows["estimated_score"].clip(*_SHOWN_SCORES))
            panel.plot(*scores, ls="", ms=3, alpha=0.65, label=label, **style)
        panel.set(title=problem)
    figure.supylabel("estimated score", size=9)
    axes[-1].set_xlabel("true score")
    return add_legend(figure)
