"""A result folder: `study.json`, a file in `runs/` for each finished run, and `stored.json`."""

import contextlib
import hashlib
import json
from collections.abc import Callable, Container, Iterator
from pathlib import Path
from typing import Any

import filelock

from stagewise.core.errors import FormatError, StagewiseError
from stagewise.core.utilities.files import PathLike, existing_file, read_header, reading, write_text
from stagewise.core.utilities.json_values import require_fields
from stagewise.evaluation.design.cells import canonical, problem_of, tracks_of
from stagewise.evaluation.design.config import RunPlan, Study
from stagewise.evaluation.folders import schemas
from stagewise.evaluation.leaderboards.stored_runs import StoredRuns
from stagewise.evaluation.study.runs import versions

# 2 adds each run's provenance and warnings, and the status `not applicable`. 3 adds its measures,
# its own horizon and whether it is a reference. 4 adds its `info`, and `privileged`. 5 adds its
# `curve`, the runs of an estimator on a `ladder`, and the names of sweeps and problems. 6 adds the
# problems' `briefs`.
FORMAT_VERSION = 6

_FILES = ("results.csv", "estimates.csv", "curves.csv", "report.html", "runs", "stored.json")


class Store:
    """Reads a result folder, and within `writing` adds to it."""

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder)
        self._header, self._runs = self.folder / "study.json", self.folder / "runs"
        self._stored = self.folder / "stored.json"

    def header(self) -> dict[str, Any]:
        """The configuration and the package versions."""
        text = existing_file(self._header).read_bytes()
        with reading(self._header, "study"):
            header = read_header(text, self._header, "study", FORMAT_VERSION)
            require_fields(header, schemas.STUDY)
        return header

    def records(self, seeds: Container[int] | None = None) -> list[dict[str, Any]]:
        """Every run of these seeds, by setting, agent and seed. A damaged one counts as not run.

        A leaderboard's stored runs are among them, but for agents that were run here.
        """
        header, own = self.header(), list(filter(None, map(self._read, self._runs.glob("*.json"))))
        stored = StoredRuns.read(self._stored).records() if self._stored.exists() else []
        own, stored = (
            [r for r in runs if seeds is None or r["seed"] in seeds] for runs in (own, stored)
        )
        tracks = tracks_of(header["cells"])
        here = {(run["agent"], tracks[run["cell"]["feedback"]]) for run in own}
        stored = [r for r in stored if (r["agent"], tracks[r["cell"]["feedback"]]) not in here]
        cells = [problem_of(cell) for cell in header["cells"]]
        agents = list(dict.fromkeys([*header["agents"], *(run["agent"] for run in stored)]))

        def position(run: dict[str, Any]) -> tuple[Any, ...]:
            cell, track = problem_of(run["cell"]), run["cell"]["feedback"]
            order = ("total", "stage", "online").index(track)
            if cell not in cells or run["agent"] not in agents:
                raise FormatError(
                    f"{self.folder} has a run of {run['agent']} on {run['cell']['scenario']} that "
                    "study.json does not list. It may belong to another folder."
                )
            return order, cells.index(cell), agents.index(run["agent"]), run["seed"]

        return sorted(own + stored, key=position)

    def rank_against(self, stored: StoredRuns | None) -> None:
        """Keep a copy of the stored runs, so that the folder is whole without the package."""
        if stored is None:
            self._stored.unlink(missing_ok=True)
        else:
            stored.write(self._stored)

    def forget(self, outdated: Callable[[dict[str, Any]], bool]) -> None:
        """Delete the successful runs of which `outdated` is true, so that they are run again."""
        for path in self._runs.glob("*.json"):
            if (run := self._read(path)).get("status") == "ok" and outdated(run):
                path.unlink()

    def is_done(self, plan: RunPlan) -> bool:
        """Whether `plan` has succeeded, with all its estimators. A failed run is tried again."""
        run = self._read(self._path(plan))
        tried = run.get("estimators", run.get("estimates", []))
        return run.get("status") == "ok" and set(tried) >= plan.estimators.keys()

    def is_outdated(self, plan: RunPlan) -> bool:
        """Whether `plan` succeeded with other code of the researcher's than it has now."""
        stored = self._read(self._path(plan)) if plan.code else {}
        return stored.get("status") == "ok" and stored.get("code", plan.code) != plan.code

    def add(self, plan: RunPlan, result: dict[str, Any]) -> None:
        """Store one run, atomically."""
        record = {
            "cell": plan.cell,
            "agent": plan.label,
            "seed": plan.seed,
            "reference": plan.reference,
        } | result
        write_text(path := self._path(plan), json.dumps(record))
        if "traceback" in result:
            write_text(self._traceback(path), result["traceback"])
        else:
            self._traceback(path).unlink(missing_ok=True)
        if (
            plan.device == "auto"
            and "device" in result
            and (header := self.header())["device"] == "auto"
        ):
            header["device"] = result["device"]  # a cluster's, which only a run can tell
            write_text(self._header, json.dumps(header, indent=1))

    @contextlib.contextmanager
    def writing(self, study: Study, device: str, departures: list[str]) -> Iterator[None]:
        """Hold the folder for `study`. The system releases the lock if this process is killed."""
        if self.folder.is_file():
            raise StagewiseError(f"{self.folder} is a file, not a folder.")
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            held = filelock.FileLock(self.folder / ".lock").acquire(blocking=False)
        except filelock.Timeout as error:
            raise StagewiseError(f"Another benchmark is writing to {self.folder}.") from error
        with held:
            header = self._merged(study, device) | {"departures": departures}
            write_text(self._header, json.dumps(header, indent=1))
            yield

    def _merged(self, study: Study, device: str) -> dict[str, Any]:
        settings = {k: v for k, v in study.settings.items() if k != "options"} | {"device": device}
        new = {"kind": "study", "format_version": FORMAT_VERSION, **settings, "cells": study.cells}
        estimators = {} if study._is_ladder else study._estimators
        new["estimators"] = list(estimators)
        new["problem_names"] = {key: brief.problem for key, brief in study._briefs.items()}
        new["briefs"] = [brief._asdict() for brief in study._briefs.values()]
        new["estimator_settings"] = {label: one.describe() for label, one in estimators.items()}
        new = json.loads(json.dumps(new | {"agents": study.agents, "versions": [versions()]}))
        if not self._header.exists():
            for name in _FILES:
                if (self.folder / name).exists():
                    raise StagewiseError(
                        f"{self.folder} holds {name} but no study.json. Choose another folder."
                    )
            return new
        old = self.header()
        if "auto" in (old["device"], device):
            old["device"] = new["device"] = old["device"] if device == "auto" else device
        if new["leaderboard"] and all(cell in new["cells"] for cell in old["cells"]):
            old["cells"] = new["cells"]  # a problem's extra has been installed since
        compared = {key: (old[key], new[key]) for key in ("eval_patients", "device")}
        compared |= {key: (old.get(key, False), new[key]) for key in ("ladder", "compile")}
        for key in sorted({key for cell in old["cells"] + new["cells"] for key in cell}):
            before, now = ({str(c.get(key, "default")) for c in h["cells"]} for h in (old, new))
            compared[key] = (", ".join(sorted(before)), ", ".join(sorted(now)))
        compared["the grid"] = (
            sorted(map(canonical, old["cells"])),
            sorted(map(canonical, new["cells"])),
        )
        finished = [
            run for run in self.records() if run["status"] == "ok" and not run.get("stored")
        ]
        succeeded = {run["agent"] for run in finished}
        if "online_steps" in old and any(run["cell"]["feedback"] == "online" for run in finished):
            compared["online_steps"] = (old["online_steps"], new["online_steps"])
        if new["leaderboard"] and any(
            run.get("privileged") and not run.get("reference") for run in finished
        ):
            raise StagewiseError(f"{self.folder} has privileged runs, which no leaderboard takes.")
        for label in {label for run in finished for label in run.get("estimates", {})}:
            before = old.get("estimator_settings", {}).get(label, {"agent": label, "options": {}})
            compared[f"estimator {label}"] = (
                before,
                new["estimator_settings"].get(label, "left out"),
            )
        for label in succeeded & new["agents"].keys():
            compared[f"agent {label}"] = (old["agents"][label], new["agents"][label])
        for name, (before, now) in compared.items():
            if before != now:
                raise StagewiseError(
                    f"{self.folder} holds a different configuration: {name} was {before} and is "
                    f"now {now}. Only seeds, agents and estimators can be added; choose another "
                    "folder."
                )
        used = old["versions"] + [v for v in new["versions"] if v not in old["versions"]]
        return new | {"agents": old["agents"] | new["agents"], "versions": used}

    def _path(self, plan: RunPlan) -> Path:
        key = hashlib.sha256(canonical([plan.cell, plan.label, plan.seed]).encode()).hexdigest()
        return self._runs / f"{key[:24]}.json"

    def _traceback(self, run: Path) -> Path:
        return self.folder / "tracebacks" / f"{run.stem}.txt"

    def _read(self, path: Path) -> dict[str, Any]:
        """A run, with the path of any `traceback`; empty if there is none, or it is damaged."""
        try:
            require_fields(run := json.loads(path.read_bytes()), schemas.RUN)
            if run["status"] == "ok":
                require_fields(run, schemas.LADDER if "ladder" in run else schemas.SCORED)
            if run.get("measures", {}).keys() != run.get("measure_stderrs", {}).keys():
                return {}
        except (FileNotFoundError, IsADirectoryError, ValueError, RecursionError):
            return {}
        try:
            require_fields(run, {"steps?": schemas.FIGURE})
        except ValueError:  # formats before 4 took whatever the policy said
            run["steps"] = None
        if "traceback" in run:
            run["traceback"] = str(own if (own := self._traceback(path)).exists() else path)
        return run
