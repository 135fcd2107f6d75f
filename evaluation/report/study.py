"""The report of a benchmark study."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from stagewise.evaluation.design.config import TUNING_FROM
from stagewise.evaluation.folders.results import measure_columns
from stagewise.evaluation.leaderboards.ranking import rankings, track_of
from stagewise.evaluation.report import (
    curves,
    estimates,
    frame,
    leaderboard,
    plots,
    selection,
    statistics,
)
from stagewise.evaluation.report.comparisons import compare
from stagewise.evaluation.report.ladder import write_ladder_report
from stagewise.evaluation.report.page import Section, plot_style, styles, write_page
from stagewise.evaluation.report.tables import write_table

_TRACKS = {
    "total": "Agents saw only each patient's total outcome.",
    "stage": "Agents saw the reward of every stage.",
    "online": "Agents interacted with the environment; the log and its size played no part.",
}
_LEADERS, _MOST_LINES = 5, 9  # a leaderboard's plots show so many leaders, and agents in all
_ORACLES = {
    "exact": "An exact oracle cannot be beaten.",
    "upper bound": "An upper bound is the optimum for someone who sees what is hidden too: "
    "no agent need be able to reach it.",
    "reference": "A reference oracle is the simulator's rule d*, which is near the optimum but can "
    "be beaten.",
}


def write_report(
    results: Any,
    header: dict[str, Any],
    folder: Path,
    stale: Sequence[str] = (),
    notes: Sequence[str] = (),
) -> None:
    """Write report.html, tables/, plots/, and any estimates.csv and curves.csv.

    `stale` agents have runs of code that has changed. `notes` say why a leaderboard lacks some
    problems or stored runs.
    """
    if header.get("ladder"):
        write_ladder_report(results, header, folder, stale, notes)
        return
    frame.clear(folder)
    runs = statistics.name_settings(results, header)
    checkpoints, chosen = curves.points(runs), selection.choices(runs, header)
    frame.write_runs(checkpoints, folder / "curves.csv")
    frame.write_runs(estimates.of_agents(runs), folder / "estimates.csv")
    tables = {
        "summary": statistics.summarise(runs, header["paper"]),
        "comparisons": compare(runs),
        "estimators": estimates.score_estimators(runs),
        "selection": selection.summarise(chosen),
        "choices": chosen,
    }
    for name, table in tables.items():
        if len(table):
            write_table(table, folder / "tables" / name)
    sections = frame.troubles(
        runs, stale, statistics.count_warnings(runs), more=_unfair(runs, header)
    )
    with plot_style():
        ranked = rankings(runs, header)
        title = "Not the standard ranking" if ranked else "Mind the seeds"
        opening = [Section(title, points=list(notes), warning=True)] if notes else []
        opening += [leaderboard.section(*pair, folder) for pair in ranked.items()]
        for track, own in runs.groupby("feedback", sort=False):
            parts = {
                k: v[v["track"] == track].drop(columns="track") for k, v in tables.items() if len(v)
            }
            board = ranked.get(track_of(own, header).iloc[0])
            own, look = own[own["status"] == "ok"], styles(statistics.learners(runs)["agent"])
            if board:  # a line for every agent would be a tangle
                table = board.table
                shown = table.loc[(table["rank"] <= _LEADERS) | (table["runs"] == "here"), "agent"]
                own, look = own[own["agent"].isin(shown[:_MOST_LINES])], styles(shown)
            if len(parts.get("selection", ())):
                sections.append(selection.section(track, parts["selection"], parts["choices"]))
            if len(checkpoints):
                sections += _curves(track, checkpoints, look, header, folder / "plots")
            sections += _track(
                track,
                own,
                parts,
                look,
                folder / "plots",
                board is not None,
                measure_columns(runs["measures"]),
            )
    lead = (
        f"{header['description']} {len(runs):,} runs over seeds {runs['seed'].min()} to "
        f"{runs['seed'].max()}, each scored on {header['eval_patients']:,} new patients. Brackets "
        "and bands are 95% intervals over seeds: Student's for means, Wilson's for shares."
    )
    if stored := runs["stored"].sum():
        lead += f" {stored:,} of the runs came with the package, and are marked as stored."
    write_page(
        folder / "report.html",
        f"stagewise: {header['name']}",
        lead,
        [*opening, *sections, frame.configuration(header, runs)],
    )


def _unfair(runs: Any, header: dict[str, Any]) -> list[str]:
    """What would flatter an agent beside its rivals."""
    points = [
        f"The policy of {label} is privileged: it saw the true state, and its rivals did not."
        for label in runs.loc[statistics.is_privileged(runs), "agent"].unique()
    ]
    swept = {header["agents"].get(label, {}).get("sweep") for label in runs["agent"].unique()}
    if header.get("leaderboard") and header["first_seed"] < TUNING_FROM:
        points += [
            f"{label} was swept on reporting seeds, so its best setting's rank is flattered. "
            "Choose a setting with --tuning, and then rank that one alone."
            for label in sorted(swept - {None})
        ]
    return points


def _curves(
    track: str, checkpoints: Any, look: Any, header: dict[str, Any], folder: Path
) -> list[Section]:
    text = (
        f"Each checkpoint was scored on {min(header['curve_patients'], header['eval_patients']):,} "
        "new patients. The agents were not told those scores, and only their final policies count "
        "elsewhere on this page. curves.csv has every point."
    )
    section = Section(f"Learning curves: {track}", text)
    steps = "steps in the environment" if track == "online" else "gradient steps"
    figure = curves.plot(checkpoints[checkpoints["feedback"] == track], look)
    section.add_plot(f"Mean score against {steps}.", figure, folder / f"{track}-curves")
    return [section] if section.images else []


def _track(
    track: str,
    runs: Any,
    tables: dict[str, Any],
    look: Any,
    folder: Path,
    ranked: bool,
    measures: dict[str, str],
) -> list[Section]:
    oracles = " ".join(_ORACLES[kind] for kind in sorted(set(runs["oracle"])))
    section, summary = Section(f"Track: {track}", f"{_TRACKS[track]} {oracles}"), tables["summary"]
    if len(runs):
        published = summary.get("paper_value") is not None and summary["paper_value"].notna().any()
        section.add_plot(
            "Value in the true simulator."
            + " Hollow markers are the paper's figures." * bool(published),
            None if ranked else plots.values(runs, summary, look),
            folder / f"{track}-value",
        )
        section.add_plot(
            "The problem's measures, as means for each episode, against the score.",
            plots.measures(summary[summary["agent"].isin(runs["agent"])], measures, look),
            folder / f"{track}-measures",
        )
        caption = (
            "Learned and true stage weights. Left: by stage, in the first run. Right: against each "
            "other, with a point for each stage and run."
        )
        section.add_plot(caption, plots.stage_weights(runs, look), folder / f"{track}-weights")
        uneven = runs.groupby("agent")["setting"].nunique().min() < runs["setting"].nunique()
        section.add_plot(
            "Left: the performance profile over all settings and seeds. Right: cost against score, "
            "with a point for each setting."
            + " Not every agent was run in every setting."
            * bool(uneven),
            plots.profiles_and_cost(runs, look),
            folder / f"{track}-profile",
        )
    section.add_table(
        "Mean value, interquartile mean (iqm), any measures and median fit time",
        summary,
        folded=ranked,
    )
    if "comparisons" in tables:
        caption = (
            "Paired differences in value and score, with the t-test and probability of improvement"
        )
        section.add_table(caption, tables["comparisons"], folded=len(tables["comparisons"]) > 15)
    if not len(scores := tables.get("estimators", ())):
        return [section]
    text = (
        "Estimates from a fresh log, with stage rewards, against true rollouts. Runs in which "
        "nobody matched have no estimate, which biases plain IPW's remaining ones upward."
    )
    judged = Section(f"Off-policy estimates: {track}", text)
    figure = plots.estimators(scores, styles(tables["estimators"]["estimator"]))
    judged.add_plot("The estimators in each setting.", figure, folder / f"{track}-estimators")
    judged.add_table("Estimators against the truth", scores.drop(columns="horizon"))
    return [judged, section]
