"""A leaderboard's logs as files, for people who train in another environment."""

import hashlib
import json
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pydantic

from stagewise.core.costs import as_table
from stagewise.core.utilities.files import lock_in, read_header, reading, write_text
from stagewise.core.utilities.records import Record
from stagewise.evaluation.benchmark.plan.fingerprint import versions
from stagewise.evaluation.benchmark.tasks import Task
from stagewise.offline_data import Dataset

FORMAT_VERSION = 2  # 2 adds each log's limit
_KIND = "manifest of logs"


class _Listed(Record):
    model_config = pydantic.ConfigDict(extra="allow")

    file: str


class _Manifest(Record):
    logs: list[_Listed]


def write_logs(
    tasks: Sequence[Task], folder: Path, suffix: str, save: Callable[[Dataset, Path], object]
) -> Path:
    """Write each task's log by `save`, and then the manifest, whose path it returns.

    The manifest goes on listing any logs that were written to the folder before, or meanwhile.
    """
    manifest, written = folder / "manifest.json", {}
    _entries(manifest)  # another's file of that name is refused before anything is written
    lock = lock_in(folder, ".manifest.lock")
    for task in tasks:
        problem = re.sub(r"[^\w-]+", "_", task.problem)
        file = f"{task.suite}/{problem}/seed-{task.seed}{suffix}"
        save(task.data, folder / file)
        written[file] = _entry(task, folder, file)
    head = {"kind": _KIND, "format_version": FORMAT_VERSION, "versions": versions()}
    with lock:
        logs = list((_entries(manifest) | written).values())
        write_text(manifest, json.dumps(head | {"logs": logs}, indent=1))
    return manifest


def _entries(manifest: Path) -> dict[str, dict[str, Any]]:
    """By file, what an earlier manifest lists that is still there."""
    if not manifest.exists():
        return {}
    with reading(manifest, _KIND):
        found = _Manifest.read(read_header(manifest.read_bytes(), manifest, _KIND, FORMAT_VERSION))
    return {log.file: log.stated() for log in found.logs if (manifest.parent / log.file).exists()}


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
        "limit": data.limit and as_table(data.limit),
    }
