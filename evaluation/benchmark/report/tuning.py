"""The part of a report on trials and sweeps: three rankings from one pool of runs."""

import functools
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from stagewise.core.pages.page import (
    GREY,
    INK,
    Section,
    Styles,
    add_legend,
    panel_title,
    panels,
    short,
    styles,
    write_table,
)
from stagewise.evaluation.benchmark.plan.sweeps import in_words
from stagewise.evaluation.benchmark.rank import budgets
from stagewise.evaluation.benchmark.rank.standings import Standings
from stagewise.evaluation.benchmark.report import opening

EXPLANATION = (
    "An agent's default is its first trial. Tuned, a run has the setting that was best for its "
    "problem at the other seeds. Chosen offline, it has the one with the best estimate from its "
    "own log."
)
_NAMES = {"default": "default", "tuned": "tuned", "chosen_offline": "chosen offline"}
_MOST_LINES, _MOST_PANELS = 12, 6  # agents in the plot of budgets, and in that of effects
_MOST_NAMED = 5


@functools.lru_cache(maxsize=1)  # the page and the terminal show the same
def of(standings: Standings) -> list["Tuning"]:
    """One for each track on which some agent has several settings."""
    if not (pool := standings.pool):
        return []
    return [Tuning(standings, one) for one in standings.rankings if budgets.searched(pool, one)]


class Tuning:
    """The trials of one track. Its `table` has the rankings side by side."""

    def __init__(self, standings: Standings, track: str) -> None:
        assert standings.pool
        self.track, self._pool, self._folder = track, standings.pool, standings.folder
        self._rankings = {
            choice: standings.ranked(track, self._pool.chosen(choice)) for choice in budgets.COLUMNS
        }
        self.table = budgets.side_by_side(self._pool, track, self._rankings)
        self.digits = dict.fromkeys([*_NAMES, "mean", "effect"], standings.criterion.digits)
        self.digits |= {f"{name}_rank": 0 for name in _NAMES}
        self._title = standings.criterion.title
        own = standings.own_among(self._pool.runs)
        self._own = [label for label in self.table["agent"] if label in own]

    @property
    def points(self) -> list[str]:
        """Where the researcher's agents stand, and how far the rankings agree."""
        found, ranking = [], self._rankings["tuned"]
        if len(self._own) < len(self.table):
            for label in self._own[:_MOST_NAMED]:
                found.append(f"When tuned: {opening.verdict(ranking, label, self._own)}")
        several = self.table[self.table["trials"] > 1].dropna(subset=list(_NAMES))
        if len(several):
            gains = several[["tuned", "chosen_offline"]].sub(several["default"], axis=0).mean()
            whom = (
                several["agent"].iloc[0]
                if len(several) == 1
                else "the agents with trials, on average"
            )
            found.append(
                f"For {whom}, tuning changes the aggregate by {gains['tuned']:+z.1f}, and choosing "
                f"offline by {gains['chosen_offline']:+z.1f}."
            )
        runs = self._pool.on(self.track)
        runs = runs[runs["agent"].isin(several["agent"]) & (runs["status"] == "ok")]
        found += [
            f"{count} runs of {label} have no estimate from their own log. Offline, such a run is "
            "chosen only if it is the default and no other has one."
            for label, count in runs[runs["own_estimate"].isna()].groupby("agent").size().items()
        ]
        if len(ranking.seeds) == 1:
            found.append("With one seed there are no others to tune on, so tuned is the default.")
        return found

    def result(self) -> Section:
        """The rankings side by side."""
        found = Section(f"Three rankings: {self.track}", EXPLANATION, points=self.points)
        found.add_plot(
            f"The aggregate {self._title} in each ranking. An agent with one trial has the same in "
            "all three.",
            _three_ways(self.table, self._title),
            self._stem("plots"),
        )
        write_table(self.table, self._stem("tables"), self.digits)
        folded = len(self.table) > _MOST_LINES
        found.add_table("The ranks and the intervals", self.table, folded, self.digits)
        return found

    def details(self) -> Section:
        """What the budget and each option were worth."""
        curve = budgets.by_budget(self._pool, self.track, self._rankings["tuned"])
        trials = budgets.settings(self._pool, self.track)
        effects = budgets.effects(trials)
        trials["options"] = trials["options"].map(in_words)
        for name, table in {"-budget": curve, "-effects": effects, "-trials": trials}.items():
            write_table(table, self._stem("tables", name), self.digits)
        several = [label for label in self.table["agent"] if label in set(curve["agent"])]
        several.sort(key=lambda label: label not in self._own)

        found = Section(f"Trials and options: {self.track}")
        found.add_plot(
            "What each agent would have reached with only its first trials.",
            _budgets(curve, styles(several[:_MOST_LINES]), self._title),
            self._stem("plots", "-budget"),
        )
        found.add_plot(
            "Each option's effect: how far the trials with a value are from all that set the "
            "option, as a mean over the problems. Options vary together, so few trials tell it "
            "only roughly.",
            _effects(effects, several[:_MOST_PANELS]),
            self._stem("plots", "-effects"),
        )
        about = "The effects of all agents' options, and on how many problems each value was best"
        found.add_table(about, effects, True, self.digits)
        about = "Your trials on each problem, and at how many seeds each was chosen"
        found.add_table(about, trials[trials["agent"].isin(self._own)], True, self.digits)
        return found

    def _stem(self, kind: str, name: str = "") -> Path:
        return self._folder / kind / f"{self.track}-tuning{name}"


def _three_ways(table: pd.DataFrame, title: str) -> Figure | None:
    if (table := table.dropna(subset="tuned")).empty:
        return None
    rows = np.arange(len(table))
    figure, (panel,) = panels(1, 0.8 + 0.22 * len(rows))
    ends = table[list(_NAMES)]
    panel.hlines(rows, ends.min(axis=1), ends.max(axis=1), color=GREY, lw=1, alpha=0.5)
    looks = styles(["tuned", "chosen_offline"]) | {
        "default": {"color": INK, "marker": "|", "mew": 2}
    }
    for column, name in _NAMES.items():
        shown = table[column].where((table["trials"] > 1) | (column == "default"))
        panel.plot(
            shown, rows, ls="", ms=8 if column == "default" else 6, label=name, **looks[column]
        )
    panel.set_yticks(rows, map(short, table["agent"]))
    panel.set(xlabel=title, ylim=(len(rows) - 0.4, -0.6))
    return add_legend(figure)


def _budgets(curve: pd.DataFrame, look: Styles, title: str) -> Figure:
    figure, axes = panels(2, 3.4, sharey=True)
    for panel, column in zip(axes, ("tuned", "chosen_offline"), strict=True):
        for label, style in look.items():
            own = curve[curve["agent"] == label]
            panel.plot(own["trials"], own[column], ms=3, label=short(label), **style)
        panel.set(title=_NAMES[column], xlabel="trials")
        panel.locator_params(axis="x", integer=True)
    axes[0].set_ylabel(title)
    return add_legend(figure)


def _effects(effects: pd.DataFrame, labels: list[str]) -> Figure | None:
    groups = [(label, own) for label in labels if len(own := effects[effects["agent"] == label])]
    if not groups:
        return None
    most = max(len(own) + 0.5 * (own["option"].nunique() - 1) for _, own in groups)
    figure, axes = panels(len(groups), 0.7 + 0.17 * most, columns=2, sharex=True)
    for panel, (label, own) in zip(axes, groups, strict=True):
        rows = np.arange(len(own)) + 0.5 * own["option"].factorize()[0]  # a gap between options
        panel.barh(rows, own["effect"], color=GREY)
        panel.axvline(0, color=INK, lw=0.8)
        panel.set_yticks(rows, map(short, own["option"] + ": " + own["value"]))
        panel.set(title=panel_title(label), ylim=(most - 0.2, -0.8))
    figure.supxlabel("effect, in points", size="medium")
    return figure
