"""The opening of a leaderboard's report: the heat map and the ranking."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from stagewise.evaluation.design.config import NOT_APPLICABLE
from stagewise.evaluation.leaderboards import breakdown
from stagewise.evaluation.leaderboards.ranking import Ranking, by_problem
from stagewise.evaluation.report.comparisons import all_pairs
from stagewise.evaluation.report.page import Section
from stagewise.evaluation.report.tables import write_table

_COLOURS = colormaps["YlGnBu"].with_extremes(under="#f6c9b8", bad="#e4e4e4")
_DARK_FROM = 58  # the score from which a cell needs white figures
OWN, OTHERS = "#d55e00", "#1c2229"
# By the name of its files: what makes a table, its caption, and whether it opens on a click.
_BREAKDOWNS = {
    "questions": (breakdown.questions, "What each problem asks", False),
    "tags": (breakdown.by_tag, "The aggregate over the problems of each tag", False),
    "headroom": (
        breakdown.headroom,
        "What is left to gain. The open gap is the percentage of the way from random to the "
        "target that no agent has gone. Where the oracle sees what is hidden, the target is a "
        "reachable reference that does not; elsewhere it is the oracle. The correlation is of the "
        "agents' ranks on the two problems",
        False,
    ),
    "harms": (breakdown.harms, "Each score, and beside it the harm per 100 patients", False),
    "scores": (breakdown.scores, "The mean score on each problem, as in the picture", True),
}


def section(track: str, ranking: Ranking, folder: Path) -> Section:
    """One track's leaderboard. Its tables and its picture are also saved under `folder`."""
    text = (
        f"Random scores 0 and the oracle 100, on {ranking.seed_count}. The aggregate is "
        "the mean over the problems. In it, a run that scores below random, fails or is refused "
        "counts as 0, so an agent gains nothing by leaving a problem out."
    )
    text += " Each problem gives all agents the same feedback." * (track == "offline")
    found = Section(f"Leaderboard: {track}", text)
    caption = (
        "Mean score on each problem, with the best in bold; n/a where an agent cannot take it. "
        "Right: the aggregate and its 95% interval."
    )
    caption += " Agents in orange were run here, and the others are stored." * ranking.is_mixed
    found.add_plot(caption, heat_map(ranking), folder / "plots" / f"{track}-leaderboard")
    found.add_table("The aggregate score, and each agent's worst problem", ranking.table)
    if ranking.is_mixed:
        found.add_table("The agents that were run here, by problem", by_problem(ranking))
    for name, (build, caption, folded) in _BREAKDOWNS.items():
        if len(table := build(ranking)):
            found.add_table(caption, table, folded, digits=1)
            write_table(table, folder / "tables" / f"{track}-{name}", digits=1)
    here = list(ranking.table.query("runs == 'here'")["agent"]) * ranking.is_mixed
    if len(pairs := all_pairs(ranking.by_run, here)):
        write_table(pairs, folder / "tables" / f"{track}-pairs")
        found.add_table(
            "Pairs of aggregates: their difference, the paired t-test over seeds, and the share of "
            "problems and seeds on which the first is better",
            pairs[pairs["agent"].isin(here)] if here else pairs,
            folded=True,
        )
    write_table(ranking.table, folder / "tables" / f"{track}-leaderboard")
    return found


def heat_map(ranking: Ranking) -> Figure:
    """Agents by problems, beside the aggregate."""
    table, (agents, problems) = ranking.table, ranking.scores.shape
    figure = Figure(figsize=(4 + 0.5 * problems, 1.6 + 0.25 * agents), layout="constrained")
    grid, side = figure.subplots(1, 2, width_ratios=[max(problems, 3), 4])
    values = ranking.scores.to_numpy(float)
    grid.pcolormesh(values, cmap=_COLOURS, vmin=-0.5, vmax=108, edgecolors="white", lw=0.8)
    best = ranking.scores[table["rank"].notna().to_numpy()].max().round().to_numpy()
    for (row, column), value in np.ndenumerate(values):
        gap = ranking.gaps.iloc[row, column].replace(NOT_APPLICABLE, "n/a")
        grid.text(
            *(column + 0.5, row + 0.53, gap or f"{value:z.0f}"),
            **{"ha": "center", "va": "center", "size": 7 if gap else 8.5},
            color="white" if value >= _DARK_FROM else OTHERS,
            weight="bold" if np.round(value) == best[column] else "normal",
        )
    grid.set_xticks(np.arange(problems) + 0.5, ranking.scores.columns, size=8.5)
    grid.xaxis.tick_top()
    grid.tick_params(length=0)
    for label in grid.get_xticklabels():
        label.set(rotation=45, rotation_mode="anchor", ha="left", va="bottom")
    grid.set_yticks(np.arange(agents) + 0.5, [short(name) for name in table["agent"]])
    grid.set(ylim=(agents, 0), frame_on=False)
    grid.grid(False)
    _aggregates(side, grid.get_yticklabels(), ranking)
    return figure


def _aggregates(axes: Any, labels: list[Any], ranking: Ranking) -> None:
    for y, (label, row) in enumerate(zip(labels, ranking.table.itertuples(), strict=True)):
        own = ranking.is_mixed and row.runs == "here"
        colour = "0.5" if np.isnan(row.rank) else OWN if own else OTHERS
        label.set(color=colour, weight="bold" if own else "normal")
        if not np.isnan(row.score):
            axes.plot([row.score_low, row.score_high], [y + 0.5] * 2, color=colour, lw=1.5)
            axes.plot(row.score, y + 0.5, "o", color=colour, ms=3.5)
            axes.text(103, y + 0.53, f"{row.score:.1f}", color=colour, va="center", size=8.5)
    axes.xaxis.tick_top()
    axes.tick_params(length=0)
    axes.set(xlim=(-3, 101), ylim=(len(labels), 0), yticks=[], frame_on=False)
    axes.set_xticks(range(0, 101, 25))
    axes.annotate("aggregate", (0.5, 1), (0, 18), "axes fraction", "offset points", ha="center")


def short(name: str) -> str:
    """A label that fits beside a plot."""
    return name if len(name) <= 30 else "…" + name[-29:]
