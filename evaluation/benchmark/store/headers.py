"""A result folder's study.json: what a study writes there, and what may be added to it."""

import json
from pathlib import Path
from typing import Any

from stagewise.core.errors import StagewiseError
from stagewise.evaluation.benchmark.plan.fingerprint import versions
from stagewise.evaluation.benchmark.plan.study import Study
from stagewise.evaluation.benchmark.records.cell import canonical
from stagewise.evaluation.benchmark.records.plans import CONTROLS

# docs/formats.md says what each version adds.
FORMAT_VERSION = 8
_KERNELS_FROM = 8  # the version from which `compile` draws the patients that it does now
Header = dict[str, Any]
_DESCRIBED = ("options", "rivals", "variants")  # with each agent, and not under keys of their own
_SUBMITTED = {"agent": "trained outside a study", "options": {}, "submitted": True}


def of_study(study: Study, device: str) -> Header:
    """That of a new folder."""
    briefs, estimators, names = study._grids.briefs, study._valuing_estimators, study._problem_names
    header = {"kind": "study", "format_version": FORMAT_VERSION}
    header |= {key: value for key, value in study.settings.items() if key not in _DESCRIBED}
    header |= {
        "device": device,
        "cells": study.cells,
        "problem_names": {key: brief.problem for key, brief in briefs.items()},
        "briefs": [brief._asdict() for brief in briefs.values()],
        "estimators": list(estimators),
        "estimator_settings": {label: one.describe() for label, one in estimators.items()},
        "agents": study.agents,
        "control_settings": {names[key]: one.describe() for key, one in study._controls.items()},
        "versions": [versions()],
        "departures": [],
    }
    return json.loads(json.dumps(header))


def extended(old: Header, new: Header, finished: list[dict[str, Any]], folder: Path) -> Header:
    """`new` with the agents of `old`, if the runs `finished` under that are of the same study."""
    old, new = dict(old), dict(new)
    if "auto" in (old["device"], new["device"]):
        known = new["device"] if old["device"] == "auto" else old["device"]
        old["device"] = new["device"] = known
    if new["leaderboard"] and all(cell in new["cells"] for cell in old["cells"]):
        old["cells"] = new["cells"]  # a problem's extra has been installed since
    agents_runs = [run for run in finished if not run.get("reference")]
    if new["leaderboard"] and any(run.get("privileged") for run in agents_runs):
        raise StagewiseError(f"{folder} has privileged runs, which no leaderboard takes.")
    if old.get("compile") and old["format_version"] < _KERNELS_FROM and finished:
        raise StagewiseError(
            f"{folder} was scored with compile by an earlier stagewise, which drew other patients. "
            "Its results still open, but new runs need another folder."
        )
    for name, (before, now) in _fixed(old, new, finished).items():
        if before != now:
            raise StagewiseError(
                f"{folder} holds a different configuration: {name} was {before} and is now {now}. "
                "Only seeds, agents and estimators can be added; choose another folder."
            )
    return new | {"agents": old["agents"] | new["agents"], "versions": _used(old)}


def with_submission(old: Header | None, suite: Study, label: str, folder: Path) -> Header:
    """The header of a folder that takes a run of `suite` under this label."""
    new = of_study(suite, "auto")
    if old is None:
        return new | {"agents": {label: _SUBMITTED}}
    name = new["leaderboard"]
    if old.get("leaderboard") != name:
        held = old.get("leaderboard") or f"the study {old['name']!r}"
        raise StagewiseError(f"{folder} holds {held}, not {name}. Choose another folder.")
    if all(cell in old["cells"] for cell in new["cells"]):
        new["cells"] = old["cells"]  # one problem's extra is not installed here
    for key in ("cells", "eval_patients", "compile"):
        if old.get(key, False) != new[key]:
            raise StagewiseError(
                f"{folder} holds {name} with other {key} than its own. Choose another folder."
            )
    if not old["agents"].get(label, _SUBMITTED).get("submitted"):
        raise StagewiseError(f"A study ran {label!r} in {folder}. Give this agent another label.")
    added = {"agents": old["agents"] | {label: _SUBMITTED}, "versions": _used(old)}
    return new | old | added | {"format_version": FORMAT_VERSION}


def _fixed(old: Header, new: Header, finished: list[dict[str, Any]]) -> dict[str, tuple[Any, Any]]:
    """By name, the old and the new value of all that may not change."""
    both = (old, new)
    pairs = {key: (old[key], new[key]) for key in ("eval_patients", "device")}
    pairs |= {key: (old.get(key, False), new[key]) for key in ("ladder", "compile")}
    for key in sorted({key for cell in old["cells"] + new["cells"] for key in cell}):
        before, now = ({str(cell.get(key, "default")) for cell in one["cells"]} for one in both)
        pairs[key] = (", ".join(sorted(before)), ", ".join(sorted(now)))
    before_grid, grid = (sorted(map(canonical, one["cells"])) for one in both)
    pairs["the grid"] = (before_grid, grid)
    if "online_steps" in old and any(run["cell"]["feedback"] == "online" for run in finished):
        pairs["online_steps"] = (old["online_steps"], new["online_steps"])
    for label in {label for run in finished for label in run.get("estimates", {})}:
        was = old.get("estimator_settings", {}).get(label, {"agent": label, "options": {}})
        pairs[f"estimator {label}"] = (was, new["estimator_settings"].get(label, "left out"))
    for label in {run["agent"] for run in finished} & new["agents"].keys():
        pairs[f"agent {label}"] = (old["agents"][label], new["agents"][label])
    for problem, was in old.get("control_settings", {}).items():
        if any(run["agent"] in CONTROLS for run in finished):
            pairs[f"the control of {problem}"] = (was, new["control_settings"].get(problem))
    return pairs


def _used(old: Header) -> list[dict[str, str]]:
    """Every set of package versions that has written to the folder, with this installation's."""
    return old["versions"] if versions() in old["versions"] else [*old["versions"], versions()]
