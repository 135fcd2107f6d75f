"""A leaderboard's logs as files, for people who train in another environment."""

import hashlib
import json
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from stagewise.core.errors import StagewiseError
from stagewise.core.utilities.files import read_header, reading, write_text
from stagewise.core.utilities.json_values import require_fields
from stagewise.evaluation.benchmark.plan.fingerprint import versions
from stagewise.evaluation.benchmark.tasks import Task
from stagewise.offline_data import Dataset

FORMAT_VERSION = 1
_KIND = "manifest of logs"


def write_logs(
    tasks: Sequence[Task], folder: Path, suffix: str, save: Callable[[Dataset, Path], object]
) -> Path:
    """Write each task's log by `save`, and then the manifest, whose path it returns.

    The manifest goes on listing any logs that were written to the folder before.
    """
    if folder.is_file():
        raise StagewiseError(f"{folder} is a file, not a folder.")
    manifest = folder / "manifest.json"
    entries = _entries(manifest)
    for task in tasks:
        problem = re.sub(r"[^\w-]+", "_", task.problem)
        file = f"{task.suite}/{problem}/seed-{task.seed}{suffix}"
        save(task.data, folder / file)
        entries[file] = _entry(task, folder, file)
    head = {"kind": _KIND, "format_version": FORMAT_VERSION, "versions": versions()}
    write_text(manifest, json.dumps(head | {"logs": list(entries.values())}, indent=1))
    return manifest


def _entries(manifest: Path) -> dict[str, dict[str, Any]]:
    """By file, what an earlier manifest lists that is still there. Another's file is refused."""
    if not manifest.exists():
        return {}
    with reading(manifest, _KIND):
        found = read_header(manifest.read_bytes(), manifest, _KIND, FORMAT_VERSION)
        require_fields(found, {"logs": [{"file": str}]})
    return {one["file"]: one for one in found["logs"] if (manifest.parent / one["file"]).exists()}


def _entry(task: Task, folder: Path, file: str) -> dict[str, Any]:
    data = task.data
    doses = data.doses and {"low": list(data.doses.low), "high": list(data.doses.high)}
    return {
        "task": task.name,
        "seed": task.seed,
        "file": file,
        "sha256": hashlib.sha256((folder / file).read_bytes()).hexdigest(),
        "patients": len(data),
        "horizon": data.horizon,
        "covariates": data.covariates.shape[2],
        "arms": data.arms,
        "doses": doses,
        "feedback": task.feedback,
        "propensities": data.propensities is not None,
    }
