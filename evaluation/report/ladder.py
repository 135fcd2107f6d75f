"""The report of a study that ranks estimators on ladders of policies."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from stagewise.evaluation.leaderboards.estimator_ranking import EstimatorRanking, rank_estimators
from stagewise.evaluation.leaderboards.ranking import with_problems
from stagewise.evaluation.report import estimates, frame, statistics
from stagewise.evaluation.report.comparisons import all_pairs
from stagewise.evaluation.report.leaderboard import OTHERS, OWN, short
from stagewise.evaluation.report.page import (
    Section,
    add_legend,
    panels,
    plot_style,
    styles,
    write_page,
)
from stagewise.evaluation.report.tables import write_table

_MAPS = {  # each measure's title, its best and its worst colour's value, and its digits
    "absolute_error": ("absolute error, in score points", 0, 50, 0),
    "rank_correlation": ("rank correlation", 1, 0, 2),
    "regret_at_1": ("regret at 1, in score points", 0, 50, 0),
    "coverage": ("coverage of the 95% intervals", 1, 0, 2),
}
_MOST_SHOWN = 3  # estimators whose estimates are plotted
_SHOWN_SCORES = (-60, 160)


def write_ladder_report(
    results: Any,
    header: dict[str, Any],
    folder: Path,
    stale: Sequence[str] = (),
    notes: Sequence[str] = (),
) -> None:
    """Write report.html, estimates.csv, tables/ and plots/, as `write_report` does for agents."""
    frame.clear(folder)
    runs = with_problems(results, header)
    found = estimates.of_ladders(runs)
    frame.write_runs(found, folder / "estimates.csv")
    named = runs.assign(agent=runs["estimator"], setting=runs["problem"])
    sections = [Section("Not the standard ranking", points=list(notes), warning=True)] * bool(notes)
    with plot_style():
        for track, own in runs.groupby("feedback", sort=False):
            ranking = rank_estimators(own, header)
            sections += _track(track, ranking, found[found["feedback"] == track], folder)
    lead = (
        f"{header['description']} {len(runs):,} runs over seeds {runs['seed'].min()} to "
        f"{runs['seed'].max()}. In each, an estimator values ten fixed policies from one log. "
        f"Their true values are from {header['eval_patients']:,} new patients. Brackets are "
        "Student's 95% intervals over seeds."
    )
    sections += frame.troubles(named, stale, statistics.count_warnings(named), "estimator")
    sections.append(frame.configuration(header, runs))
    write_page(folder / "report.html", f"stagewise: {header['name']}", lead, sections)


def _track(track: str, ranking: EstimatorRanking, found: Any, folder: Path) -> list[Section]:
    text = (
        "A score point is a hundredth of the way from the random policy's value to the oracle's. "
        "An error counts up to 100 points, as does a missing estimate. The rank correlation is "
        "Spearman's, between estimates and true values. The regret at k is the best policy's score "
        "less the best true score among the k with the highest estimates; a choice at random has "
        f"{ranking.chance[0]:.0f} at 1 and {ranking.chance[1]:.0f} at 3. Coverage and median width "
        "are those of the estimator's own 95% intervals."
    )
    table, section = ranking.table, Section(f"Estimators: {track}", text)
    here = list(table.loc[table["runs"] == "here", "estimator"])
    mixed = 0 < len(here) < len(table)
    section.add_table("Means over the problems, ranked by the error", table)
    caption = "Each problem's means over seeds. Darker is worse."
    caption += " Estimators in orange were run here, and the others are stored." * mixed
    section.add_plot(caption, heat_maps(ranking), folder / "plots" / f"{track}-leaderboard")
    shown = list(dict.fromkeys([*here * mixed, *table["estimator"]]))[:_MOST_SHOWN]
    section.add_plot(
        "Estimates against true values, as scores, with a point for each policy and seed. Points "
        "beyond the axes are drawn on their edge.",
        _scatter(found[found["estimator"].isin(shown)], shown),
        folder / "plots" / f"{track}-estimators",
    )
    section.add_table("By problem", ranking.problems, folded=True)
    pairs = all_pairs(ranking.by_run, here * mixed).rename(columns={"agent": "estimator"})
    if len(pairs):
        section.add_table(
            "Pairs: how much less error the first has, the paired t-test over seeds, and the share "
            "of problems and seeds on which it has less",
            pairs[pairs["estimator"].isin(here)] if mixed else pairs,
            folded=True,
        )
    for name, own in {"leaderboard": table, "scores": ranking.problems, "pairs": pairs}.items():
        if len(own):
            write_table(own, folder / "tables" / f"{track}-{name}")
    return [section]


def heat_maps(ranking: EstimatorRanking) -> Figure:
    """Estimators by problems, for four of the measures."""
    labels, problems = ranking.table["estimator"], list(dict.fromkeys(ranking.problems["problem"]))
    size = (2.2 + 0.95 * max(len(problems), 5), 2.4 + 0.46 * len(labels))
    figure = Figure(figsize=size, layout="constrained")
    mixed = ranking.table["runs"].nunique() > 1
    grid = figure.subplots(2, 2, sharex=True, sharey=True)
    for axes, (measure, (title, best, worst, digits)) in zip(grid.flat, _MAPS.items(), strict=True):
        values = ranking.problems.pivot(index="estimator", columns="problem", values=measure)
        values = values.loc[labels, problems].to_numpy(float)
        badness = ((values - best) / (worst - best)).clip(0, 1)
        colours = colormaps["OrRd"].with_extremes(bad="#e4e4e4")
        axes.pcolormesh(badness, cmap=colours, vmin=0, vmax=1.1, edgecolors="white", lw=0.8)
        for (row, column), value in np.ndenumerate(values):
            axes.text(
                *(column + 0.5, row + 0.53, "" if np.isnan(value) else f"{value:z.{digits}f}"),
                **{"ha": "center", "va": "center", "size": 8},
                color="white" if badness[row, column] > 0.65 else OTHERS,
            )
        axes.set_xticks(np.arange(len(problems)) + 0.5, problems, rotation=40, ha="right", size=8.5)
        axes.set_yticks(np.arange(len(labels)) + 0.5, map(short, labels))
        axes.set(title=title, ylim=(len(labels), 0), frame_on=False)
        axes.tick_params(length=0)
        axes.grid(False)
    for axes in grid[:, 0]:
        for label, source in zip(axes.get_yticklabels(), ranking.table["runs"], strict=True):
            label.set(**{"color": OWN, "weight": "bold"} if mixed and source == "here" else {})
    return figure


def _scatter(found: Any, shown: list[str]) -> Figure | None:
    if not (groups := list(found.groupby("problem", sort=False))):
        return None
    figure, axes = panels(len(groups), 2.7, sharex=True, sharey=True)
    for panel, (problem, own) in zip(axes, groups, strict=True):
        panel.axline((0, 0), slope=1, color="0.3", ls="--", lw=1)
        for label, style in styles(shown).items():
            rows = own[own["estimator"] == label]
            scores = (rows["true_score"], rows["estimated_score"].clip(*_SHOWN_SCORES))
            panel.plot(*scores, ls="", ms=3, alpha=0.65, label=label, **style)
        panel.set(title=problem)
    figure.supylabel("estimated score", size=9)
    axes[-1].set_xlabel("true score")
    return add_legend(figure)
