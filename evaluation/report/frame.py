"""What the reports on agents and on estimators share: their files, troubles and configuration."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from stagewise.core.utilities.files import write_csv
from stagewise.evaluation.design.config import NOT_APPLICABLE
from stagewise.evaluation.report import statistics
from stagewise.evaluation.report.page import Section

_OUR_FILES = re.compile(
    r"(summary|comparisons|estimators|selection|choices|(total|stage|offline|online)-"
    r"(value|measures|weights|profile|estimators|leaderboard|scores|pairs|curves"
    r"|questions|tags|headroom|harms))"
    r"\.(csv|md|tex|png|pdf)"
)


def clear(folder: Path) -> None:
    """Remove an earlier report's tables and plots, which may be of other seeds."""
    for path in [*folder.glob("tables/*"), *folder.glob("plots/*")]:
        if _OUR_FILES.fullmatch(path.name):
            path.unlink()


def write_runs(table: Any, path: Path) -> None:
    """A CSV of details of the runs, if they have any. It replaces one of other seeds."""
    if len(table):
        write_csv(path, list(table), table.itertuples(index=False))
    elif path.is_file() and path.read_bytes().startswith((b"agent,", b"estimator,")):
        path.unlink()


def troubles(
    runs: Any, stale: Sequence[str], warned: Any, kind: str = "agent", more: Sequence[str] = ()
) -> list[Section]:
    """The failures, the warnings with `more` of them, and the refusals."""
    sections, failed, named = [], runs[runs["status"] == "failed"], {"agent": kind}
    if len(failed):
        text = "They have no figures of their own. The same command tries them again."
        sections.append(Section(f"{len(failed)} of {len(runs)} runs failed", text, warning=True))
        shown = failed[["agent", "feedback", "setting", "seed", "error"]]
        sections[0].add_table("Failures", shown.rename(columns=named))
    points = [f"Some runs of {label} used code that has changed since." for label in stale]
    if len(warned) or points or more:
        sections.append(Section("Warnings", points=[*points, *more], warning=True))
        shown = warned.rename(columns=named)
        sections[-1].add_table("What the runs warned of", shown, folded=len(warned) > 8)
    if len(unfit := runs[runs["status"] == NOT_APPLICABLE]):
        sections.append(Section("Not applicable", f"These {kind}s cannot take these problems."))
        reasons = unfit[["agent", "setting", "error"]].drop_duplicates(["agent", "setting"])
        sections[-1].add_table("Reasons", reasons.rename(columns=named | {"error": "reason"}))
    return sections


def configuration(header: dict[str, Any], runs: Any) -> Section:
    """The options and versions."""
    entrants = [*header["agents"].items(), *header.get("estimator_settings", {}).items()]
    points = [
        f"{label}: {one['agent']} {json.dumps(one['options'])}"
        for label, one in entrants
        if one["options"] or one["agent"] != label
    ]
    for cell, name in header.get("problem_names", {}).items():
        cell = json.loads(cell) | {"feedback": None}
        points.append(f"{name}: {statistics.describe(cell, sorted(cell, key='scenario'.__ne__))}.")
    first = header["cells"][0]
    common = [key for key in first if all(cell.get(key) == first[key] for cell in header["cells"])]
    devices = ", ".join(sorted(set(runs["device"])))
    points.append(f"Throughout: {statistics.describe(first, common)}; device {devices}.")
    for stored, own in runs.groupby("stored"):
        used = [*own["versions"].dropna(), *header["versions"] * bool(own["versions"].isna().any())]
        source = "Stored runs, whose fit times are another machine's: " * bool(stored)
        points += dict.fromkeys(source + ", ".join(map(" ".join, one.items())) for one in used)
    return Section("Configuration", "All of it is in study.json, beside this page.", points=points)
