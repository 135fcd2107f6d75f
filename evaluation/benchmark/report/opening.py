"""The opening of a report: the researcher's own entrants against the others."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

from stagewise.agents.registry import agents_with
from stagewise.core.pages.page import INK, Section, Styles, add_legend, panels, short
from stagewise.evaluation.benchmark.rank import breakdown
from stagewise.evaluation.benchmark.rank.pairs import paired
from stagewise.evaluation.benchmark.rank.ranking import Ranking
from stagewise.evaluation.benchmark.rank.standings import Standings
from stagewise.evaluation.benchmark.report.sheets import AGGREGATE, Sheet

_MOST_NAMED = 5  # of the researcher's entrants


def contenders(standings: Standings, track: str) -> list[str]:
    """The researcher's entrants on a track, the best first, if they have rivals there."""
    ranking = standings.rankings[track]
    competing = [label for label in ranking.entrants if label not in ranking.references]
    own = [label for label in competing if label in standings.own]
    return own if len(own) < len(competing) else []


def section(track: str, standings: Standings, look: Styles) -> Section:
    """For a track that has `contenders`."""
    ranking, own = standings.rankings[track], contenders(standings, track)
    criterion = ranking.criterion
    who = own[0] if len(own) == 1 else f"Your {criterion.entrant}s"
    title = f"{who} against the baselines"
    if sum(bool(contenders(standings, one)) for one in standings.rankings) > 1:
        title += f": {track}"
    found = Section(title, criterion.explanation)
    if standings.header.leaderboard and standings.departures:
        found.text += " This is not the standard ranking; the reasons are below."
    found.points = [verdict(ranking, label, own) for label in own[:_MOST_NAMED]]
    if len(own) > _MOST_NAMED:
        found.text += f" These are the best {_MOST_NAMED} of your {len(own)}. The table has all."
    found.add_plot(
        f"The mean {criterion.title} on each problem. {criterion.counting}",
        _plot(ranking, own, look),
        standings.folder / "plots" / f"{track}-own",
    )
    found.add_table(
        "The place on each problem, and the best there",
        breakdown.places(ranking, own),
        folded=len(own) > 1,
        digits=ranking.digits,
    )
    return found


def verdict(ranking: Ranking, label: str, own: list[str]) -> str:
    """An entrant's place, and its distance from the best other one and from the best baseline."""
    tasks, said = ranking.counted[label].dropna().index, label
    if tasks.empty:
        return f"{label} has no scored run on the tasks that are ranked."
    if len(tasks) < len(ranking.counted):
        some = "one task" if len(tasks) == 1 else f"{len(tasks)} tasks"
        ranking, said = ranking.within(tasks), f"On the {some} that it has, {label}"
    criterion = ranking.criterion
    table = ranking.table.set_index(criterion.entrant).dropna(subset="rank")
    digits, row = criterion.digits, table.loc[label]
    said += (
        f" has rank {row['rank']:.0f} of {len(table)}, with an aggregate {criterion.title} of "
        f"{row[criterion.column]:z.{digits}f}."
    )
    if beyond := ranking.beyond_bounds(label):
        bound = criterion.bounds[0 if criterion.higher_is_better else 1]
        moved = "raised" if criterion.higher_is_better else "lowered"
        said += f" In that, {beyond} of its {len(tasks)} runs had to be {moved} to {bound:g}."
    for metric in (metric for metric in criterion.companions if metric.rank_column):
        place, figure = row[metric.rank_column], row[metric.column]
        said += f" By the {metric.title}, {figure:z.{metric.digits}f}, it has rank {place:.0f}."
    if row.get("worse_than_log", 0) > 0:
        said += f" The log's own policy did better in {row['worse_than_log']:.0%} of its runs."
    others = [one for one in table.index if one not in own]
    baselines = [one for one in others if one in agents_with(origin="baseline")]
    roles = dict.fromkeys(others[:1], "the best of the others")
    roles |= dict.fromkeys(baselines[:1], "the best baseline")
    for other, role in roles.items():
        (pair,) = paired(ranking, [(label, other)]).to_dict("records")
        side = "ahead of" if pair["difference"] >= 0 else "behind"
        test = "" if pd.isna(pair["p_value"]) else f" (p = {pair['p_value']:.2g})"
        said += f" It is {abs(pair['difference']):.{digits}f} {side} {other}, {role}{test}."
    return said


def _plot(ranking: Ranking, own: list[str], look: Styles) -> Figure:
    """A row for each problem, with a dot for each entrant."""
    sheet, labels = Sheet.of(ranking), ranking.entrants
    rows = np.arange(len(sheet.problems) + 1.0)
    rows[-1] += 0.5
    others = sheet.competing & ~np.isin(labels, own)
    figure, (panel,) = panels(1, 0.8 + 0.27 * len(rows) + 0.2 * len(own[:_MOST_NAMED]))
    dots = sheet.means[others]
    look_of_others = {"color": "#b5bcc3", "ms": 4, "label": f"each other {sheet.kind}"}
    panel.plot(dots.ravel(), np.tile(rows, len(dots)), "o", **look_of_others)
    merits = pd.DataFrame(sheet.metric.sign * dots, np.array(labels)[others]).dropna(
        axis=1, how="all"
    )
    best, heights = sheet.metric.sign * merits.max(), rows[merits.columns]
    panel.plot(
        best, heights, "o", color=INK, ms=4, zorder=3, label="the best of those, named on the right"
    )
    names = panel.secondary_yaxis("right")
    names.set_yticks(heights, map(short, merits.idxmax()))
    for label in own[:_MOST_NAMED]:
        means = sheet.means[labels.index(label)]
        panel.plot(means, rows, ls="", ms=7, label=short(label), **look[label])
    panel.set_yticks(rows, [*map(short, sheet.problems), AGGREGATE])
    panel.set(xlabel=sheet.metric.title, ylim=(rows[-1] + 0.6, -0.6))
    if (scale := sheet.metric.scale) and np.nanmax(abs(sheet.means)) > 2 * scale[1]:
        _compress_beyond(scale[1], panel)
    return add_legend(figure)


def _compress_beyond(reach: float, panel: Axes) -> None:
    """A few disastrous figures would leave no room to tell the others apart."""
    panel.set_xscale("symlog", linthresh=reach, linscale=2)
    panel.autoscale_view(scaley=False)
    panel.xaxis.set_major_formatter(ScalarFormatter())
    panel.set_xlabel(f"{panel.get_xlabel()}, on a logarithmic scale beyond ±{reach:g}")
