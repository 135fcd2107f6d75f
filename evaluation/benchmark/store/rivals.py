"""Which stored runs a study may be ranked against, and making them."""

import functools
import hashlib
import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from stagewise.core.errors import StagewiseError
from stagewise.evaluation.benchmark.plan.criteria import criterion_of
from stagewise.evaluation.benchmark.plan.study import Study
from stagewise.evaluation.benchmark.plan.suites import leaderboard_settings
from stagewise.evaluation.benchmark.records.cell import canonical, cell_log, problem_of, tracks_of
from stagewise.evaluation.benchmark.records.plans import ONLINE_STEPS
from stagewise.evaluation.benchmark.records.stored_runs import (
    FIGURES,
    FURTHER_FIGURES,
    LADDER_FIGURES,
    StoredRuns,
)
from stagewise.evaluation.benchmark.records.study import REFERENCES, Settings
from stagewise.offline_data import Dataset

# Processors round differently, so the same log is not the same bytes everywhere. This share of a
# typical entry is far above that, and far below what other draws or other dynamics would change.
_TOLERANCE = 1e-4
_ROUGH = ("fit_seconds", "stderr", "score_stderr", "measure_stderrs")  # kept to three digits
_OFFER = "To run the built-in ones here instead, add --run-built-in (run_built_in=True)."


def signature(data: Dataset) -> list[Any]:
    """A digest of the whole numbers, then the size and a projection of each array of floats."""
    whole = (None if data.doses else data.actions, data.lengths, data.allowed)
    raw = b"".join(part.numpy().astype("<i8").tobytes() for part in whole if part is not None)
    found: list[Any] = [hashlib.sha256(raw).hexdigest()[:12]]
    doses = [data.actions] if data.doses else []
    for part in (data.covariates, data.rewards, data.propensities, *doses):
        assert part is not None
        values = part[data.mask].double().numpy().ravel()
        weights = (np.arange(len(values)) ** 2 % 8191) / 8191 - 0.5
        size, projection = np.sqrt(np.mean(values**2)), values @ weights / np.sqrt(len(values))
        found += [float(f"{size:.7g}"), float(f"{projection:.7g}")]
    return found


def same_log(first: list[Any], second: list[Any]) -> bool:
    """Whether two signatures differ by rounding at most."""
    ours, theirs = (np.reshape(one[1:], (-1, 2)) for one in (first, second))
    return first[0] == second[0] and bool((abs(ours - theirs) <= _TOLERANCE * ours[:, :1]).all())


def usable_runs(study: Study) -> tuple[StoredRuns | None, list[str]]:
    """The stored runs whose logs this installation makes again, and why any others are not used."""
    name, shipped = study.settings["leaderboard"], StoredRuns.shipped(study.settings["leaderboard"])
    cells, notes, tracks = [], [], tracks_of(study.cells)
    for track in dict.fromkeys(tracks[cell["feedback"]] for cell in study.cells):
        own = [cell for cell in study.cells if tracks[cell["feedback"]] == track]
        if all(cell in shipped.cells for cell in own):
            cells += own + _online(own)
        else:
            notes.append(f"No runs are stored for these settings on the {track} track. {_OFFER}")
    stored = shipped.only(cells, study.seeds)
    if cells and (seeds := {row[1] for row in stored.logs}) != set(study.seeds):
        known = [row[1] for row in shipped.logs]
        then = "so the ranking uses those" if seeds else "so none is used"
        notes.append(f"{name} stores seeds {min(known)} to {max(known)} only, {then}. {_OFFER}")
    if stored.runs and (tested := stored.about["eval_patients"]) != study.settings["eval_patients"]:
        notes.append(
            f"The stored runs were scored on {tested:,} patients, not on the same as yours."
        )
    if differs := other_log(stored):
        return None, [f"The stored runs are not used. {differs} {_OFFER}"]
    return stored if stored.runs else None, notes


def other_log(stored: StoredRuns) -> str:
    """A sentence on the first of their logs that this installation does not make again, if any."""
    for number, seed, expected in stored.logs:
        cell, made = stored.cells[number], stored.about["versions"]
        if not same_log(expected, _own_signature(canonical(cell), seed)):
            return (
                f"This installation draws another log of {cell['scenario']} (seed {seed}) than the "
                f"stored runs had, with torch {made['torch']} and numpy {made['numpy']}."
            )
    return ""


@functools.cache
def _own_signature(cell: str, seed: int) -> list[Any]:
    """That of a stored cell's log as this installation draws it, which a process asks only once."""
    return signature(cell_log(json.loads(cell), seed))


def departures(study: Study) -> list[str]:
    """How a study's ranking differs from its leaderboard's standard one, apart from the track."""
    name, left_out, found = study.settings["leaderboard"], study._grids.left_out, []
    standard = Settings.read(leaderboard_settings(name))
    if study.seeds != range(standard.seeds):
        found.append(
            f"This is not the standard ranking: it was asked for seeds {study.seeds[0]} to "
            f"{study.seeds[-1]}, and {name} has 0 to {standard.seeds - 1}."
        )
    usual_cells = StoredRuns.shipped(name).cells or Study._of(standard).cells
    ours, theirs = (
        {problem_of(cell) for cell in cells if cell["scenario"] not in left_out}
        for cells in (study.cells, usual_cells)
    )
    changed = {
        "problems": ours != theirs,
        "eval_patients": study.settings["eval_patients"] != standard.eval_patients,
        "test patients": study.settings["compile"],
        "online_steps": study.settings["online_steps"] != ONLINE_STEPS,
        "criteria": study._criterion != criterion_of(vars(standard) | {"cells": usual_cells}),
    }
    if names := ", ".join(key for key, differs in changed.items() if differs):
        found.append(f"This is not the standard ranking: its {names} are not those of {name}.")
    return found + [
        f"{scenario} is left out, so this ranking is not the whole suite's. {reason}"
        for scenario, reason in left_out.items()
    ]


def gather(study: Study, records: list[dict[str, Any]]) -> StoredRuns:
    """The runs of a finished `study`, to be shipped. They must all come from one installation."""
    shared = [{key: run[key] for key in ("device", "versions")} for run in records]
    finished = sum(run["status"] != "failed" for run in records)
    if finished != len(study.tasks()) or shared.count(shared[0]) != len(shared):
        raise StagewiseError("Stored runs must be complete, and from one installation.")
    cells = study.cells + ([] if study.settings["ladder"] else _online(study.cells))
    about = {key: study.settings[key] for key in ("name", "eval_patients")} | shared[0]
    about["code"] = {run["agent"]: run["code"] for run in records if run["status"] == "ok"}
    further = [name for name in FURTHER_FIGURES if any(name in run for run in records)]
    figures = LADDER_FIGURES if study.settings["ladder"] else (*FIGURES, *further)
    about["figures"] = figures
    logs = [
        [number, seed, signature(cell_log(cell, seed))]
        for number, cell in enumerate(study.cells)
        for seed in study.seeds
    ]
    return StoredRuns(about, cells, logs, [_row(run, cells, figures) for run in records])


def merged(new: StoredRuns, kept: StoredRuns) -> StoredRuns:
    """`new`, with the runs in `kept` of any other agent. Both must be of the same logs."""
    logs = zip(new.logs, kept.logs, strict=True)
    if new.cells != kept.cells or not all(same_log(ours[2], theirs[2]) for ours, theirs in logs):
        raise StagewiseError("The stored runs are of other logs, so every agent must be run again.")
    others = [run for run in kept.records() if run["agent"] not in new.about["code"]]
    about = new.about | {"earlier": {run["agent"]: run["versions"] for run in others}}
    about["code"] = kept.about["code"] | new.about["code"]
    runs = new.runs + [_row(run, new.cells, new.figures) for run in others]
    return new._replace(about=about, runs=sorted(runs, key=lambda row: (row[0], row[2], row[1])))


def _online(cells: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The same problems as online agents have them. With no log, they stand or fall with these."""
    return [cell | {"feedback": "online"} for cell in cells]


def _row(run: dict[str, Any], cells: list[dict[str, Any]], figures: Sequence[str]) -> list[Any]:
    """A run as `StoredRuns.runs` has it."""
    absent = {"oracle": "", "error": "", "measures": {}, "measure_stderrs": {}}
    run = absent | {"reference": run["agent"] in REFERENCES} | run
    kept = (_rounded(run.get(name), 3 if name in _ROUGH else 6) for name in figures)
    return [cells.index(run["cell"]), run["seed"], run["agent"], *kept]


def _rounded(value: Any, digits: int) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(part, 3 if key == "size" else digits) for key, part in value.items()}
    if isinstance(value, list):
        return [_rounded(part, digits) for part in value]
    return float(f"{value:.{digits}g}") if isinstance(value, float) else value
