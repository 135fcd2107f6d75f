"""A result folder: `study.json`, a file in `runs/` for each finished run, and `stored.json`."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import filelock

from stagewise.core.errors import FormatError, StagewiseError
from stagewise.core.utilities.files import (
    PathLike,
    existing_file,
    lock_in,
    read_header,
    reading,
    write_text,
)
from stagewise.evaluation.benchmark.records import upgrades
from stagewise.evaluation.benchmark.records.header import FORMAT_VERSION, Header
from stagewise.evaluation.benchmark.records.names import CONTROLS, TUNING_FROM
from stagewise.evaluation.benchmark.records.run import RUN_OF, Run
from stagewise.evaluation.benchmark.records.stored_runs import StoredRuns

_FILES = ("results.csv", "estimates.csv", "curves.csv", "report.html", "runs", "stored.json")
_FEEDBACKS = ("total", "stage", "online")


class Contents(NamedTuple):
    """All that a folder holds."""

    header: Header
    own: list[Run]  # those that were run or submitted here
    stored: StoredRuns  # its copy of its leaderboard's
    faults: list[str]  # a sentence on each file in `runs/` that does not count

    @property
    def rivals(self) -> list[Run]:
        """The stored runs that count: those of its seeds, and of labels that were not run here."""
        seeds = {*self.header.seeds, *(run.seed for run in self.own)}
        here = {run.agent for run in self.own if run.seed < TUNING_FROM}
        return [run for run in self.stored.runs if run.seed in seeds and run.agent not in here]

    @property
    def runs(self) -> list[Run]:
        """Its own and its rivals', by feedback, problem, label, trial and seed."""
        header, rivals = self.header, self.rivals
        problems = {cell.problem: place for place, cell in enumerate(header.cells)}
        labels = dict.fromkeys([*header.agents, *(run.agent for run in rivals), *CONTROLS])
        places = {label: place for place, label in enumerate(labels)}

        def position(run: Run) -> tuple[int, ...]:
            feedback = _FEEDBACKS.index(run.cell.feedback)
            return feedback, problems[run.cell.problem], places[run.agent], run.trial, run.seed

        return sorted(
            [run for run in self.own + rivals if run.cell.problem in problems], key=position
        )


class Update(NamedTuple):
    """What a command is to write of the files that all of a folder's runs share."""

    header: Header
    stored: StoredRuns | None = None  # None leaves that file as it is


class Folder:
    """Reads a result folder, and adds to it."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self._header, self._runs = self.path / "study.json", self.path / "runs"

    def is_new(self) -> bool:
        """Whether it holds no study yet. One that holds another's files by our names is refused."""
        if self.path.is_file():
            raise StagewiseError(f"{self.path} is a file, not a folder.")
        taken = [name for name in _FILES if (self.path / name).exists()]
        if self._header.exists():  # which is written first, so it is looked for last
            return False
        if taken:
            raise StagewiseError(
                f"{self.path} holds {taken[0]} but no study.json. Choose another folder."
            )
        return True

    def header(self) -> Header:
        """The study that it holds."""
        text = existing_file(self._header).read_bytes()
        with reading(self._header, "study"):
            return Header.read(
                upgrades.header(read_header(text, self._header, "study", FORMAT_VERSION))
            )

    def stored(self) -> StoredRuns:
        """Its copy of the stored runs, by which it is whole without its leaderboard."""
        return StoredRuns.read(self.path / "stored.json")

    def read(self) -> Contents:
        """A damaged file counts as a run that is still to do."""
        paths = sorted(self._runs.glob("*.json"))
        header = self.header()  # after the runs, so that it lists any that is submitted meanwhile
        problems, labels = {cell.problem for cell in header.cells}, {*header.agents, *CONTROLS}
        found, faults = dict[str, tuple[Path, Run]](), []
        for path in paths:
            try:
                run = self._run(path, header)
            except FormatError as error:
                faults.append(f"{error} It counts as not run.")
                continue
            if run.cell.problem not in problems or run.agent not in labels:
                faults.append(f"{path} is left out: study.json has no {run.agent} on that problem.")
            elif (name := run.name) not in found:
                found[name] = (path, run)
            else:  # the file that bears the run's name is the one that was written for it
                copy = found[name][0] if path.stem == name else path
                faults.append(f"{copy} is left out: it repeats a run of {run.agent}.")
                found[name] = (path, run) if path.stem == name else found[name]
        return Contents(header, [run for _, run in found.values()], self.stored(), faults)

    def has(self, name: str) -> bool:
        """Whether there is a file for the run of this name."""
        return (self._runs / f"{name}.json").exists()

    def run(self, name: str, header: Header) -> Run | None:
        """The run of this name, unless its file is missing or damaged."""
        with contextlib.suppress(FormatError):
            return self._run(self._runs / f"{name}.json", header) if self.has(name) else None
        return None

    def add(self, run: Run) -> None:
        """Store one run, atomically."""
        write_text(self._runs / f"{run.name}.json", json.dumps(run.stated()))
        if run.traceback:
            write_text(self._traceback(run), run.traceback)
        else:
            self._traceback(run).unlink(missing_ok=True)

    def write(self, update: Update) -> None:
        """Call it within `updating`."""
        stamp = {"kind": "study", "format_version": FORMAT_VERSION}
        write_text(self._header, json.dumps(stamp | update.header.stated(), indent=1))
        if update.stored:
            update.stored.write(self.path / "stored.json")

    def updating(self) -> filelock.BaseFileLock:
        """A lock that waits until no other process is changing study.json or stored.json."""
        return lock_in(self.path, ".update.lock")

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Keep other studies out. The system releases the lock if this process is killed."""
        try:
            held = lock_in(self.path, ".lock").acquire(blocking=False)
        except filelock.Timeout as error:
            raise StagewiseError(f"Another benchmark is writing to {self.path}.") from error
        with held:
            yield

    def _traceback(self, run: Run) -> Path:
        return self.path / "tracebacks" / f"{run.name}.txt"

    def _run(self, path: Path, header: Header) -> Run:
        """With the path of its traceback, in place of the text."""
        with reading(path, "run"):
            run = RUN_OF[header.kind].read(upgrades.run(json.loads(path.read_bytes()), header))
        if run.traceback is None:
            return run
        return run.replace(traceback=str(text if (text := self._traceback(run)).exists() else path))
