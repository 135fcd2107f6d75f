"""The report of a benchmark study."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from stagewise.evaluation.report import leaderboard, plots, statistics
from stagewise.evaluation.report.page import Section, plot_style, styles, write_page
from stagewise.evaluation.report.ranking import rankings
from stagewise.evaluation.report.tables import write_table
from stagewise.evaluation.study.config import NOT_APPLICABLE
from stagewise.evaluation.study.results import measure_columns

_TRACKS = {
    "total": "Agents saw only each patient's total outcome.",
    "stage": "Agents saw the reward of every stage.",
    "online": "Agents interacted with the environment; the log and its size played no part.",
}
_OUR_FILES = re.compile(
    r"(summary|comparisons|estimators|(total|stage|online)-"
    r"(value|measures|weights|profile|estimators|leaderboard|scores))\.(csv|md|tex|png|pdf)"
)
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
    """Write report.html, tables/ and plots/. `stale` agents have runs of code that has changed.

    `notes` say why a leaderboard lacks some problems or stored runs.
    """
    _clear(folder)
    runs = statistics.name_settings(results)
    tables = {
        "summary": statistics.summarise(runs, header["paper"]),
        "comparisons": statistics.compare(runs),
        "estimators": statistics.score_estimators(runs),
    }
    for name, table in tables.items():
        if len(table):
            write_table(table, folder / "tables" / name)
    sections, failed = [], runs[runs["status"] == "failed"]
    if len(failed):
        text = "They are left out of every figure below. The same command tries them again."
        sections.append(Section(f"{len(failed)} of {len(runs)} runs failed", text, warning=True))
        sections[0].add_table("Failures", failed[["agent", "feedback", "setting", "seed", "error"]])
    warned = statistics.count_warnings(runs)
    points = [f"Some runs of {label} used code that has changed since." for label in stale]
    points += [
        f"The policy of {label} is privileged: it saw the true state, and its rivals did not."
        for label in runs.loc[statistics.is_privileged(runs), "agent"].unique()
    ]
    if len(warned) or points:
        sections.append(Section("Warnings", points=points, warning=True))
        sections[-1].add_table("What the runs warned of", warned, folded=len(warned) > 8)
    if len(unfit := runs[runs["status"] == NOT_APPLICABLE]):
        sections.append(Section("Not applicable", "These agents cannot take these problems."))
        reasons = unfit[["agent", "setting", "error"]].rename(columns={"error": "reason"})
        sections[-1].add_table("Reasons", reasons.drop_duplicates(["agent", "setting"]))
    with plot_style():
        ranked = rankings(runs, header)
        title = "Not the standard ranking" if ranked else "Mind the seeds"
        opening = [Section(title, points=list(notes), warning=True)] if notes else []
        opening += [leaderboard.section(*pair, folder) for pair in ranked.items()]
        for track, own in runs.groupby("feedback", sort=False):
            parts = {
                k: v[v["track"] == track].drop(columns="track") for k, v in tables.items() if len(v)
            }
            own, look = own[own["status"] == "ok"], styles(statistics.learners(runs)["agent"])
            if track in ranked:  # a line for every agent would be a tangle
                table = ranked[track].table
                shown = table.loc[(table["rank"] <= _LEADERS) | (table["runs"] == "here"), "agent"]
                own, look = own[own["agent"].isin(shown[:_MOST_LINES])], styles(shown)
            sections += _track(
                track,
                own,
                parts,
                look,
                folder / "plots",
                track in ranked,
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
        [*opening, *sections, _record(header, runs)],
    )


def _clear(folder: Path) -> None:
    """Remove an earlier report's tables and plots, which may be of other seeds."""
    for path in [*folder.glob("tables/*"), *folder.glob("plots/*")]:
        if _OUR_FILES.fullmatch(path.name):
            path.unlink()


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
        caption = "Paired differences in value, and the probability of improvement"
        section.add_table(caption, tables["comparisons"], folded=len(tables["comparisons"]) > 15)
    if not len(scores := tables.get("estimators", ())):
        return [section]
    text = (
        "Estimates from a fresh log, with stage rewards, against true rollouts. Runs in which "
        "nobody matched have no estimate, which biases plain IPW's remaining ones upward."
    )
    estimates = Section(f"Off-policy estimates: {track}", text)
    figure = plots.estimators(scores, styles(tables["estimators"]["estimator"]))
    estimates.add_plot("The estimators in each setting.", figure, folder / f"{track}-estimators")
    estimates.add_table("Estimators against the truth", scores.drop(columns="horizon"))
    return [estimates, section]


def _record(header: dict[str, Any], runs: Any) -> Section:
    points = [
        f"{label}: {agent['agent']} {json.dumps(agent['options'])}"
        for label, agent in header["agents"].items()
        if agent["options"] or agent["agent"] != label
    ]
    first = header["cells"][0]
    common = [key for key in first if all(cell.get(key) == first[key] for cell in header["cells"])]
    devices = ", ".join(sorted(set(runs["device"])))
    points.append(f"Throughout: {statistics.describe(first, common)}; device {devices}.")
    for stored, own in runs.groupby("stored"):
        used = [*own["versions"].dropna(), *header["versions"] * bool(own["versions"].isna().any())]
        source = "Stored runs, whose fit times are another machine's: " * bool(stored)
        points += dict.fromkeys(source + ", ".join(map(" ".join, one.items())) for one in used)
    return Section("Configuration", "All of it is in study.json, beside this page.", points=points)
