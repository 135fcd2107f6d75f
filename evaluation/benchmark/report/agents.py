"""The details of a report on agents: each track's plots and tables, over settings and seeds."""

from pathlib import Path

import pandas as pd

from stagewise.core.pages.page import Section, Styles, styles, write_table
from stagewise.evaluation.benchmark.rank.standings import Standings
from stagewise.evaluation.benchmark.records.names import THEN_ONLINE
from stagewise.evaluation.benchmark.report import (
    curves,
    estimates,
    frame,
    limits,
    other_patients,
    plots,
    selection,
    statistics,
)
from stagewise.evaluation.benchmark.report.comparisons import compare
from stagewise.evaluation.benchmark.store.results import measure_columns

_MOST_UNFOLDED = 30  # rows
_TRACKS = {
    "total": "Agents saw only each patient's total outcome.",
    "stage": "Agents saw the reward of every stage.",
    "offline": "Agents learned from a log. Each problem gave them all the same feedback.",
    "online": "Agents interacted with the environment; the log and its size played no part.",
}
_TRACKS |= {
    name + THEN_ONLINE: f"{_TRACKS[name]} They then learned further, by treating new patients."
    for name in ("total", "stage", "offline")
}
_ORACLES = {
    "exact": "An exact oracle cannot be beaten.",
    "upper bound": "An upper bound is the optimum for someone who sees what is hidden too: "
    "no agent need be able to reach it.",
    "reference": "A heuristic oracle is a rule of the simulator's, which can be beaten.",
}


def tables_of(standings: Standings) -> dict[str, pd.DataFrame]:
    """The summaries that the terminal shows too, by the names of their files."""
    runs = statistics.name_settings(standings, standings.runs)
    chosen = selection.choices(standings)
    return {
        "summary": statistics.summarise(runs, standings.header.paper),
        "estimators": estimates.score_estimators(runs),
        "selection": selection.summarise(chosen),
        "choices": chosen,
    }


def sections(
    standings: Standings, shown: dict[str, list[str]], look: Styles
) -> tuple[list[Section], list[Section]]:
    """The result of each track in `shown`, and then their details. It saves the files.

    `shown` has the agents that each track's plots show.
    """
    runs, folder = statistics.name_settings(standings, standings.runs), standings.folder
    checkpoints = curves.points(runs)
    frame.write_runs(checkpoints, folder / "curves.csv")
    frame.write_runs(
        estimates.of_agents(statistics.name_settings(standings, standings.all_runs)),
        folder / "estimates.csv",
    )
    tables = tables_of(standings) | {"comparisons": compare(runs)}
    tables |= {"limits": limits.summarise(runs), "patients": other_patients.summarise(runs)}
    tables = {name: table for name, table in tables.items() if len(table)}
    for name, table in tables.items():
        write_table(table, folder / "tables" / name, limits.DIGITS if name == "limits" else 3)
    results, found = [], []
    for track, labels in shown.items():
        details = _Track(track, standings, runs, labels, look)
        own = {k: v[v["track"] == track].drop(columns="track") for k, v in tables.items()}
        if len(own.get("limits", ())):
            found.append(details.under_limits(own["limits"]))
        if len(own.get("patients", ())):
            found.append(details.on_other_patients(own["patients"]))
        if len(own.get("selection", ())):
            found.append(selection.section(track, own["selection"], own["choices"]))
        if len(checkpoints):
            found += details.learning_curves(checkpoints[checkpoints["track"] == track])
        if len(own.get("estimators", ())):
            found.append(details.estimators(own["estimators"], tables["estimators"]["estimator"]))
        results.append(details.result(own["summary"]))
        found.append(details.in_detail(own["summary"], own.get("comparisons", pd.DataFrame())))
    return results, found


class _Track:
    """One track's sections."""

    def __init__(
        self, name: str, standings: Standings, runs: pd.DataFrame, shown: list[str], look: Styles
    ) -> None:
        self._name, self._standings, self._look = name, standings, look
        self._measures, self._scale = measure_columns(runs), statistics.scale_of(runs)
        own = runs[(runs["track"] == name) & (runs["status"] == "ok")]
        self._frontiers = limits.frontiers(own)
        self._runs = own[own["agent"].isin(shown) | own["reference"]]
        everyone = statistics.learners(own)["agent"].nunique()
        self._only = ""  # what each plot's caption says of the agents that it leaves out
        if len(shown) < everyone:
            whose = (
                "the leaders, and the best of yours"
                if set(shown) & set(standings.own)
                else "the leaders"
            )
            self._only = f" It shows only {len(shown)} of the {everyone} agents: {whose}."

    def _stem(self, plot: str) -> Path:
        return self._standings.folder / "plots" / f"{self._name}-{plot}"

    def _drawn(self, table: pd.DataFrame) -> pd.DataFrame:
        return table[table["agent"].isin(self._runs["agent"])]

    def _cut(self, table: pd.DataFrame) -> str:
        """What a plot with a panel for each setting leaves out."""
        return self._only + _first_of(plots.MOST_PANELS, table["setting"].nunique(), "settings")

    def under_limits(self, table: pd.DataFrame) -> Section:
        section = Section(f"Return against cost: {self._name}", limits.TEXT)
        figure = limits.plot(self._drawn(table), self._frontiers, self._look)
        caption = "Means over seeds. Higher and further left is better." + self._cut(table)
        section.add_plot(caption, figure, self._stem("limits"))
        folded = self._standings.is_ranked and len(table) > _MOST_UNFOLDED
        section.add_table("Each policy's cost and value", table, folded, limits.DIGITS)
        return section

    def on_other_patients(self, table: pd.DataFrame) -> Section:
        section = Section(f"Other patients than the log's: {self._name}", other_patients.TEXT)
        figure = other_patients.plot(self._drawn(table), self._look)
        section.add_plot("Mean values." + self._cut(table), figure, self._stem("patients"))
        section.add_table("Each policy on both kinds of patient", table)
        return section

    def learning_curves(self, checkpoints: pd.DataFrame) -> list[Section]:
        header = self._standings.header
        patients = min(header.curve_patients, header.eval_patients)
        section = Section(
            f"Learning curves: {self._name}",
            f"Each checkpoint was scored on {patients:,} new patients. The agents were not told "
            "those scores, and only their final policies count elsewhere on this page. curves.csv "
            "has every point.",
        )
        steps = "steps in the environment" if self._name == "online" else "gradient steps"
        if self._name.endswith(THEN_ONLINE):
            steps = "new patients"
        caption = f"Mean score against {steps}, for the agents that handed over checkpoints."
        drawn = self._drawn(checkpoints)
        if len(drawn) < len(checkpoints):
            caption += self._only
        caption += _first_of(curves.MOST_PANELS, drawn["setting"].nunique(), "settings")
        if drawn.empty:
            return []
        section.add_plot(caption, curves.plot(drawn, self._look, self._scale), self._stem("curves"))
        return [section]

    def estimators(self, scores: pd.DataFrame, everyone: pd.Series) -> Section:
        section = Section(
            f"Off-policy estimates: {self._name}",
            "Estimates from a fresh log, with stage rewards, against true rollouts. Runs in which "
            "nobody matched have no estimate, which biases plain IPW's remaining ones upward.",
        )
        figure = plots.estimators(scores, styles([*self._look, *everyone]))
        section.add_plot("The estimators in each setting.", figure, self._stem("estimators"))
        section.add_table("Estimators against the truth", scores.drop(columns="horizon"))
        return section

    def result(self, summary: pd.DataFrame) -> Section:
        oracles = " ".join(_ORACLES[kind] for kind in sorted(set(self._runs["oracle"])))
        section = Section(f"Track: {self._name}", f"{_TRACKS[self._name]} {oracles}")
        if "within_limit" in summary:
            section.text += " Under a limit, that holds only among the policies that keep it."
        if "floor_score" in summary:
            section.text += (
                " The score is from random treatment, and the floor score from the floor."
            )
        if len(self._runs) and not self._standings.header.leaderboard:
            figure = plots.values(self._runs, self._drawn(summary), self._look)
            caption = "Value in the true simulator." + self._only
            section.add_plot(caption, figure, self._stem("value"))
        section.add_table(
            "Mean value, interquartile mean (iqm), any measures and median fit time",
            summary,
            folded=self._standings.is_ranked or len(summary) > _MOST_UNFOLDED,
        )
        return section

    def in_detail(self, summary: pd.DataFrame, comparisons: pd.DataFrame) -> Section:
        section = Section(f"In detail: {self._name}")
        if len(self._runs):
            self._add_plots(section, summary)
        section.add_table(
            "Paired differences in value and score, with the t-test and probability of improvement",
            comparisons,
            folded=len(comparisons) > 15 or self._standings.is_ranked,
        )
        return section

    def _add_plots(self, section: Section, summary: pd.DataFrame) -> None:
        runs, look = self._runs, self._look
        measured = plots.measured(self._drawn(summary), self._measures)
        section.add_plot(
            "The problems' measures, as means for each episode, against the score."
            + self._only
            + _first_of(plots.MOST_PANELS, len(measured), "measures"),
            plots.measures(measured, look, self._scale),
            self._stem("measures"),
        )
        section.add_plot(
            "Learned and true stage weights, for the agents that were run here and learn them. "
            "Left: by stage, in the first run. Right: against each other, with a point for each "
            "stage and run.",
            plots.stage_weights(runs, look),
            self._stem("weights"),
        )
        caption = "The performance profile over all settings and seeds."
        if (runs["fit_seconds"] > 0).any():
            caption += " Beside it, fit time against score, with a point for each setting."
        if runs["submitted"].any():
            caption += " Runs that were trained outside a study were not timed."
        settings = statistics.learners(runs).groupby("agent")["setting"].nunique()
        if settings.min() < runs["setting"].nunique():
            caption += " Not every agent has a result in every setting."
        profile = plots.profiles_and_times(runs, look)
        section.add_plot(caption + self._only, profile, self._stem("profile"))


def _first_of(most: int, count: int, things: str) -> str:
    return f" Only the first {most} of the {count} {things} are drawn." if count > most else ""
