"""A leaderboard's built-in runs, as one file in the package or a result folder."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

from stagewise.core.utilities.files import read_header, reading, write_text
from stagewise.core.utilities.json_values import require_fields
from stagewise.evaluation.benchmark.records import run as schemas

FORMAT_VERSION = 2  # 2 names its figures in `about`
SHIPPED = Path(__file__).parents[1] / "suites"
_FIGURES_OF_1 = (
    *("value", "stderr", "accuracy", "regret", "score", "score_stderr", "oracle_value"),
    *("random_value", "forbidden", "fit_seconds", "steps", "oracle", "status", "error"),
)
FIGURES = (*_FIGURES_OF_1, "distance", "reference", "measures", "measure_stderrs")
# Those that only some suites have.
FURTHER_FIGURES = (*schemas.UNDER_LIMIT, *schemas.OVER_FLOOR, "frontier", "at_home")
LADDER_FIGURES = (
    "oracle_value",
    "random_value",
    "fit_seconds",
    "oracle",
    "status",
    "error",
    "ladder",
)
_FIELDS = {
    "about": {"device": str, "versions": {"stagewise": str}, "code": {str: str}, "figures?": [str]},
    "cells": [schemas.CELL],
    "logs": [list],
    "runs": [list],
}


class StoredRuns(NamedTuple):
    """Runs, and what tells whether their logs can be made again."""

    # The name, eval_patients, device and versions; each agent's code; and under `earlier`, the
    # versions of the agents whose runs were kept from an earlier release.
    about: dict[str, Any]
    cells: list[dict[str, Any]]
    logs: list[list[Any]]  # rows of a cell's number, a seed and that log's signature
    runs: list[list[Any]]  # rows of a cell's number, a seed, an agent and then its figures

    @classmethod
    def shipped(cls, name: str) -> Self:
        """Those that come with the package. A new suite has none until `make leaderboard`."""
        if not (file := SHIPPED / name / "stored.json").is_file():
            return cls(about={}, cells=[], logs=[], runs=[])
        found = json.loads(file.read_bytes())  # the tests check these files, so users need not
        return cls(*(found[field] for field in cls._fields))

    @classmethod
    def read(cls, path: Path) -> Self:
        """What `write` wrote."""
        with reading(path, "set of stored runs"):
            found = read_header(path.read_bytes(), path, "set of stored runs", FORMAT_VERSION)
            require_fields(found, _FIELDS)
            stored = cls(*(found[name] for name in cls._fields))
            require_fields(stored.records(), [schemas.RUN | {"steps?": schemas.FIGURE}], "runs")
        return stored

    @property
    def figures(self) -> Sequence[str]:
        """What each row of `runs` has after its agent."""
        return self.about.get("figures", _FIGURES_OF_1)

    def write(self, path: Path) -> None:
        """As JSON with a line for each row, so that two versions can be compared."""
        version = FORMAT_VERSION if "figures" in self.about else 1
        head = {"kind": "set of stored runs", "format_version": version, "about": self.about}
        lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in head.items()]
        for key in ("cells", "logs", "runs"):
            rows = ",\n".join(json.dumps(row, separators=(",", ":")) for row in getattr(self, key))
            lines.append(f'"{key}": [\n{rows}\n]')
        write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")

    def only(self, cells: list[dict[str, Any]], seeds: Iterable[int]) -> Self:
        """Those of these cells and seeds."""
        kept = {(n, seed) for seed in seeds for n, cell in enumerate(self.cells) if cell in cells}
        logs, runs = (
            [row for row in rows if tuple(row[:2]) in kept] for rows in (self.logs, self.runs)
        )
        return self._replace(logs=logs, runs=runs)

    def records(self) -> list[dict[str, Any]]:
        """In the form of a result folder's own runs."""
        earlier = self.about.get("earlier", {})
        return [
            {"cell": self.cells[number], "seed": seed, "agent": agent, "stored": True}
            | {"code": self.about["code"].get(agent, "")}
            | {
                "device": self.about["device"],
                "versions": earlier.get(agent, self.about["versions"]),
            }
            | dict(zip(self.figures, figures, strict=True))
            for number, seed, agent, *figures in self.runs
        ]
