"""What every report of a study has: its files, troubles, problems and configuration."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from stagewise.core.pages.page import Section
from stagewise.core.utilities.files import write_csv
from stagewise.evaluation.benchmark.rank.standings import Standings
from stagewise.evaluation.benchmark.records.briefs import Brief
from stagewise.evaluation.benchmark.records.run import NOT_APPLICABLE
from stagewise.evaluation.benchmark.report import statistics
from stagewise.evaluation.benchmark.report.cautions import cautions

_OUR_FILES = re.compile(
    r"(summary|comparisons|estimators|selection|choices|limits|patients|controls|"
    r"(total|stage|offline|online)(-then-online)?-"
    r"(value|measures|weights|profile|estimators|leaderboard(-\w+)?|scores|results|pairs|curves"
    r"|own|questions|tags|headroom|harms|limits|patients|tuning(-\w+)?))"
    r"\.(csv|md|tex|png|pdf)"
)


def clear(folder: Path) -> None:
    """Remove an earlier report's tables and plots, which may be of other seeds."""
    for path in [*folder.glob("tables/*"), *folder.glob("plots/*")]:
        if _OUR_FILES.fullmatch(path.name):
            path.unlink(missing_ok=True)


def write_runs(table: Any, path: Path) -> None:
    """A CSV of details of the runs, if they have any. It replaces one of other seeds."""
    if len(table):
        write_csv(path, list(table), table.itertuples(index=False))
    elif path.is_file() and path.read_bytes().startswith((b"agent,", b"estimator,")):
        path.unlink()


def troubles(standings: Standings, stale: Sequence[str]) -> list[Section]:
    """What to know of the ranking, the failures and the warnings."""
    runs, kind, sections = standings.all_runs, standings.criterion.entrant, []
    named = {"agent": kind}
    if standings.notes:
        title = (
            "Not the standard ranking"
            if standings.header.leaderboard and standings.departures
            else "Notes"
        )
        sections.append(Section(title, points=standings.notes, warning=True))
    if len(failed := runs[runs["status"] == "failed"]):
        text = "They have no figures of their own. The same command tries them again."
        sections.append(Section(f"{len(failed)} of {len(runs)} runs failed", text, warning=True))
        shown = failed.filter(["agent", "track", "problem", "seed", "trial", "error"])
        sections[-1].add_table("Failures", shown.rename(columns=named))
    points = [
        f"Some runs of {label} used code that has changed since, or such a file." for label in stale
    ]
    points += cautions(standings)
    warned = statistics.count_warnings(runs).rename(columns=named)
    if len(warned) or points:
        sections.append(Section("Warnings", points=points, warning=True))
        sections[-1].add_table("What the runs warned of", warned, folded=len(warned) > 8)
    return sections


def refusals(standings: Standings) -> list[Section]:
    """Why some runs were not applicable, if any were."""
    runs, kind = standings.all_runs, standings.criterion.entrant
    if (unfit := runs[runs["status"] == NOT_APPLICABLE]).empty:
        return []
    section = Section("Not applicable", f"These {kind}s cannot take these problems.")
    reasons = unfit[["agent", "problem", "error"]].drop_duplicates(["agent", "problem"])
    reasons = reasons.rename(columns={"agent": kind, "error": "reason"})
    section.add_table("Reasons", reasons, folded=bool(unfit["stored"].all()))
    return [section]


def problems(standings: Standings) -> Section:
    """A row for each problem that was run: what it asks, its scenario and its log."""
    rows = []
    for problem, own in standings.runs.sort_values("order").groupby("problem", sort=False):
        cell, brief = own["cell"].iloc[0], standings.briefs.get(problem, Brief())
        horizons = own["horizon"].dropna().astype(int)
        feedback = [kind for kind in ("total", "stage") if kind in set(own["feedback"])]
        rows.append(
            {
                "problem": problem,
                "question": brief.question or None,
                "scenario": cell.scenario,
                "stages": cell.horizon or _span(horizons),
                "patients": cell.patients,
                "behavior": cell.behavior,
                "feedback": " and ".join(feedback) or None,
                "other settings": own["changes"].iloc[0] or None,
                "tags": ", ".join(brief.tags) or None,
            }
        )
    section = Section(
        "The problems",
        "Each is a scenario with a log of so many patients, which the behavior policy treated. The "
        "feedback says whether the log has each stage's reward, or only their total.",
    )
    section.add_table("Those that were run", pd.DataFrame(rows).astype({"stages": object}))
    return section


def _span(horizons: pd.Series) -> str | None:
    """For a problem whose instances have horizons of their own."""
    if horizons.empty:
        return "varies"
    return " to ".join(map(str, sorted({horizons.min(), horizons.max()})))


def configuration(standings: Standings) -> Section:
    """The options and versions."""
    header, runs = standings.header, standings.runs
    points = []
    for label, entry in [*header.agents.items(), *header.estimator_settings.items()]:
        if entry.options or entry.agent != label:
            points.append(
                f"{label}: {entry.agent} {json.dumps(entry.options) if entry.options else ''}"
            )
        points += [
            f"{label}, on {k}: {json.dumps(options)}" for k, options in entry.by_problem.items()
        ]
    points.append(f"Devices: {', '.join(sorted(set(runs['device'])))}.")
    for stored, own in runs.groupby("stored"):
        source = "Stored runs, whose fit times are another machine's: " if stored else ""
        points += dict.fromkeys(
            source + ", ".join(map(" ".join, one.items())) for one in own["versions"]
        )
    return Section("Configuration", "All of it is in study.json, beside this page.", points=points)
