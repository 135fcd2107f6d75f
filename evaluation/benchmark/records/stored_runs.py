"""A leaderboard's runs, as one file in its suite's folder or in a result folder."""

import dataclasses
import functools
import json
import math
from collections.abc import Collection
from pathlib import Path
from typing import Any, Self

from stagewise.core.utilities.files import read_header, reading, write_text
from stagewise.core.utilities.records import Record, Whole
from stagewise.evaluation.benchmark.records import upgrades
from stagewise.evaluation.benchmark.records.cell import Cell, Table
from stagewise.evaluation.benchmark.records.run import RUN_OF, Kind, Run, Signature

FORMAT_VERSION = 3
_KIND = "set of stored runs"
_ORIGIN = {"device", "versions", "code", "trial", "drawn"}  # which many runs share
_LEFT_OUT = {
    *("cell", "seed", "agent", "stored", "log_signature", "file_digests", "warnings", "traceback"),
    *("info", "curve", "estimates", "estimators", "stage_accuracy", "stage_weights"),
    *("true_weights", *_ORIGIN),
}


class _Log(Record):
    cell: Whole
    seed: Whole
    signature: Signature


class _File(Record):
    """Cells and origins are named by their numbers."""

    ranks: Kind
    eval_patients: Whole
    figures: list[str]
    origins: list[Table]
    cells: list[Cell]
    logs: list[_Log]
    runs: list[list[Any]]  # a cell, a seed, a label, an origin, and then the figures


@dataclasses.dataclass(frozen=True)
class StoredRuns:
    """Runs, and by cell and seed what tells whether their logs can be made again."""

    kind: Kind = "agent"
    eval_patients: int = 0
    logs: dict[tuple[Cell, int], Signature] = dataclasses.field(default_factory=dict)
    runs: list[Run] = dataclasses.field(default_factory=list)

    @classmethod
    def read(cls, path: Path, trials: float = math.inf) -> Self:
        """What `write` wrote, within a budget of trials. There are none without such a file."""
        return cls._parsed(path.read_bytes(), path, trials) if path.exists() else cls()

    @classmethod
    @functools.lru_cache(maxsize=4)  # each submitted run asks again
    def _parsed(cls, text: bytes, path: Path, trials: float) -> Self:
        with reading(path, _KIND):
            found = read_header(text, path, _KIND, FORMAT_VERSION)
            file, runs = _File.read(upgrades.stored_runs(found)), {}
            for cell, seed, label, origin, *values in file.runs:
                if (trial := file.origins[origin].get("trial", 0)) >= trials:
                    continue
                pairs = zip(file.figures, values, strict=True)
                fields = {name: value for name, value in pairs if value is not None}
                fields |= {"cell": file.cells[cell], "seed": seed, "agent": label, "stored": True}
                run = RUN_OF[file.ranks].read(file.origins[origin] | fields)
                runs[cell, seed, label, trial] = run
            logs = {(file.cells[log.cell], log.seed): log.signature for log in file.logs}
        return cls(file.ranks, file.eval_patients, logs, list(runs.values()))

    def write(self, path: Path) -> None:
        """As JSON with a line for each row, so that two versions can be compared."""
        cells = list(dict.fromkeys([*(c for c, _ in self.logs), *(run.cell for run in self.runs)]))
        stated = [run.model_dump(exclude=_LEFT_OUT, exclude_unset=True) for run in self.runs]
        figures = list(dict.fromkeys(name for fields in stated for name in fields))
        origins, rows = dict[str, int](), []
        for run, fields in zip(self.runs, stated, strict=True):
            shared = run.model_dump(include=_ORIGIN, exclude_defaults=True)
            origin = origins.setdefault(json.dumps(shared), len(origins))
            place = [cells.index(run.cell), run.seed, run.agent, origin]
            rows.append([*place, *map(fields.get, figures)])
        head = {"kind": _KIND, "format_version": FORMAT_VERSION, "ranks": self.kind}
        head |= {"eval_patients": self.eval_patients, "figures": figures}
        lists: dict[str, list[Any]] = {
            "origins": list(map(json.loads, origins)),
            "cells": [cell.model_dump() for cell in cells],
            "logs": [
                {"cell": cells.index(cell), "seed": seed, "signature": signature}
                for (cell, seed), signature in self.logs.items()
            ],
            "runs": rows,
        }
        lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in head.items()]
        for key, items in lists.items():
            text = ",\n".join(json.dumps(item, separators=(",", ":")) for item in items)
            lines.append(f'"{key}": [\n{text}\n]')
        write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")

    def of(self, cells: Collection[Cell]) -> Self:
        """Those of these cells. Online agents have no log, so they stand or fall with the cell."""
        keys = {cell.key for cell in cells}
        logs = {(cell, seed): log for (cell, seed), log in self.logs.items() if cell.key in keys}
        keys |= {cell.replace(feedback="online").key for cell, _ in logs}
        runs = [run for run in self.runs if run.cell.key in keys]
        return dataclasses.replace(self, logs=logs, runs=runs)

    def plus(self, others: Self) -> Self:
        """With the runs that its own rivals have in `others`, on the tasks that it lacks.

        It gains their further trials too, wherever the same code ran the first one in both.
        """
        if not self.runs:
            return others
        tasks, labels = {run.task for run in self.runs}, {run.agent for run in self.runs}
        added = [run for run in others.runs if run.task not in tasks]
        added = [run for run in added if run.agent in labels or run.reference]
        kept = {(run.task, run.agent, run.trial): run for run in self.runs}
        firsts = (run for run in others.runs if not run.trial)
        alike = {(r.task, r.agent) for r in firsts if _same(kept.get((r.task, r.agent, 0)), r)}
        further = (run for run in others.runs if (run.task, run.agent, run.trial) not in kept)
        added += [run for run in further if (run.task, run.agent) in alike]
        return dataclasses.replace(self, logs=others.logs | self.logs, runs=self.runs + added)


def _same(first: Run | None, second: Run) -> bool:
    return first is not None and (first.code, first.versions) == (second.code, second.versions)
