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
from stagewise.evaluation.benchmark.records import run as schemas
from stagewise.evaluation.benchmark.records.cell import canonical, problem_of, tracks_of
from stagewise.evaluation.benchmark.records.plans import CONTROLS, RunPlan
from stagewise.evaluation.benchmark.records.stored_runs import StoredRuns
from stagewise.evaluation.benchmark.store.headers import FORMAT_VERSION, Header, extended

_FILES = ("results.csv", "estimates.csv", "curves.csv", "report.html", "runs", "stored.json")


class Store:
    """Reads a result folder, and within `writing` adds to it."""

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder)
        self._header, self._runs = self.folder / "study.json", self.folder / "runs"
        self._stored = self.folder / "stored.json"

    def header(self) -> Header:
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
        own = list(filter(None, map(self._read, self._runs.glob("*.json"))))
        header = self.header()  # after the runs, so that it lists any that is submitted meanwhile
        stored = StoredRuns.read(self._stored).records() if self._stored.exists() else []
        if seeds is not None:
            own, stored = ([run for run in runs if run["seed"] in seeds] for runs in (own, stored))
        tracks = tracks_of(header["cells"])

        def entry(run: dict[str, Any]) -> tuple[str, str]:
            return run["agent"], tracks[run["cell"]["feedback"]]

        here = set(map(entry, own))
        stored = [run for run in stored if entry(run) not in here]
        cells = [problem_of(cell) for cell in header["cells"]]
        agents = [*header["agents"], *(run["agent"] for run in stored), *CONTROLS]
        agents = list(dict.fromkeys(agents))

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
            "reference": plan.reference or plan.label in CONTROLS,
        } | result
        write_text(path := self._path(plan), json.dumps(record))
        if "traceback" in result:
            write_text(self._traceback(path), result["traceback"])
        else:
            self._traceback(path).unlink(missing_ok=True)
        if plan.device == "auto" and "device" in result:  # a cluster's, which only a run can tell
            with self.updating():
                if (header := self.header())["device"] == "auto":
                    self.write_header(header | {"device": result["device"]})

    @contextlib.contextmanager
    def writing(self, header: Header) -> Iterator[None]:
        """Hold the folder for a study. The system releases the lock if this process is killed."""
        try:
            held = self._lock(".lock").acquire(blocking=False)
        except filelock.Timeout as error:
            raise StagewiseError(f"Another benchmark is writing to {self.folder}.") from error
        with held:
            with self.updating():
                if old := self.old_header():
                    own = [run for run in self.records() if not run.get("stored")]
                    finished = [run for run in own if run["status"] == "ok"]
                    header = extended(old, header, finished, self.folder)
                self.write_header(header)
            yield

    @contextlib.contextmanager
    def updating(self) -> Iterator[None]:
        """Wait until no other process is changing study.json, and keep them out meanwhile."""
        with self._lock(".update.lock"):
            yield

    def old_header(self) -> Header | None:
        """None for a new folder. One that holds another's files under our names is refused."""
        if self._header.exists():
            return self.header()
        for name in _FILES:
            if (self.folder / name).exists():
                raise StagewiseError(
                    f"{self.folder} holds {name} but no study.json. Choose another folder."
                )
        return None

    def write_header(self, header: Header) -> None:
        """Call it within `updating`."""
        write_text(self._header, json.dumps(header, indent=1))

    def _lock(self, name: str) -> filelock.BaseFileLock:
        if self.folder.is_file():
            raise StagewiseError(f"{self.folder} is a file, not a folder.")
        self.folder.mkdir(parents=True, exist_ok=True)
        return filelock.FileLock(self.folder / name)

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
