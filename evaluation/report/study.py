"""The report of a benchmark study."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from stagewise.evaluation.report import plots, statistics
from stagewise.evaluation.report.page import Section, plot_style, styles, write_page
from stagewise.evaluation.report.tables import write_table
from stagewise.evaluation.study.config import NOT_APPLICABLE

_TRACKS = {
    "total": "Agents saw only each patient's total outcome.",
    "stage": "Agents saw the reward of every stage.",
    "online": "Agents interacted with the environment; the log and its size played no part.",
}
_ORACLES = {
    "exact": "An exact oracle cannot be beaten.",
    "upper bound": "An upper bound is the optimum for someone who sees the hidden covariates too: "
    "no agent need be able to reach it.",
    "reference": "A reference oracle is the simulator's rule d*, which is near the optimum but can "
    "be beaten.",
}


def write_report(
    results: Any, header: dict[str, Any], folder: Path, stale: Sequence[str] = ()
) -> None:
    """Write report.html, tables/ and plots/. `stale` agents have runs of code that has changed."""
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
    if len(warned) or stale:
        points = [f"Some runs of {label} used code that has changed since." for label in stale]
        sections.append(Section("Warnings", points=points, warning=True))
        sections[-1].add_table("What the runs warned of", warned, folded=len(warned) > 8)
    if len(unfit := runs[runs["status"] == NOT_APPLICABLE]):
        sections.append(Section("Not applicable", "These agents cannot take these problems."))
        reasons = unfit[["agent", "setting", "error"]].rename(columns={"error": "reason"})
        sections[-1].add_table("Reasons", reasons.drop_duplicates())
    with plot_style():
        for track, own in runs.groupby("feedback", sort=False):
            parts = {
                k: v[v["track"] == track].drop(columns="track") for k, v in tables.items() if len(v)
            }
            look = styles(statistics.learners(runs)["agent"])
            sections += _track(track, own[own["status"] == "ok"], parts, look, folder / "plots")
    lead = (
        f"{header['description']} {len(runs):,} runs over {runs['seed'].nunique()} seeds, each "
        f"scored on {header['eval_patients']:,} new patients. Brackets and bands are 95% "
        "intervals over seeds: Student's for means, Wilson's for shares."
    )
    write_page(
        folder / "report.html",
        f"stagewise: {header['name']}",
        lead,
        [*sections, _record(header, runs)],
    )


def _track(track: str, runs: Any, tables: dict[str, Any], look: Any, folder: Path) -> list[Section]:
    oracles = " ".join(_ORACLES[kind] for kind in sorted(set(runs["oracle"])))
    section, summary = Section(f"Track: {track}", f"{_TRACKS[track]} {oracles}"), tables["summary"]
    if len(runs):
        published = summary.get("paper_value") is not None and summary["paper_value"].notna().any()
        section.add_plot(
            "Value in the true simulator."
            + " Hollow markers are the paper's figures." * bool(published),
            plots.values(runs, summary, look),
            folder / f"{track}-value",
        )
        section.add_plot(
            "Left: the performance profile over all settings and seeds. Right: cost against score, "
            "with a point for each setting.",
            plots.profiles_and_cost(runs, look),
            folder / f"{track}-profile",
        )
        caption = "Learned against true stage weights, with a point for each stage and run."
        section.add_plot(caption, plots.stage_weights(runs, look), folder / f"{track}-weights")
    section.add_table("Mean value, interquartile mean (iqm) and median fit time", summary)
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
    used = [*runs["versions"].dropna(), *header["versions"] * bool(runs["versions"].isna().any())]
    points += dict.fromkeys(", ".join(map(" ".join, versions.items())) for versions in used)
    return Section("Configuration", "All of it is in study.json, beside this page.", points=points)
