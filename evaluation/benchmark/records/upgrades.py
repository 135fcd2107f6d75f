"""Files of earlier formats, as the newest has them. Nothing else knows of those formats."""

import re
from typing import Any

from stagewise.evaluation.benchmark.records.cell import Table, canonical
from stagewise.evaluation.benchmark.records.header import Header
from stagewise.evaluation.benchmark.records.names import CONTROLS, ONLINE_STEPS, REFERENCES

_FIGURES_OF_1 = [
    *("value", "stderr", "accuracy", "regret", "score", "score_stderr", "oracle_value"),
    *("random_value", "forbidden", "fit_seconds", "steps", "oracle", "status", "error"),
]


def header(old: Table) -> Table:
    """A study.json."""
    if old["format_version"] < 5:
        old = old | {"estimator_settings": {name: {"agent": name} for name in old["estimators"]}}
    if old["format_version"] < 8 and old.get("compile"):
        why = "was scored with compile by an earlier stagewise, which drew other patients"
        old = old | {"closed": why}
    return _of_all_studies(old) if "first_seed" in old else old


def _of_all_studies(old: Table) -> Table:
    """Before format 9, a header had the seeds of the last study that wrote to its folder."""
    if not 0 < old["seeds"] <= 10**6:
        raise ValueError(f"seeds cannot be {old['seeds']}")
    new = old | {"seeds": list(range(old["first_seed"], old["first_seed"] + old["seeds"]))}
    briefs = {brief["problem"]: brief for brief in old.get("briefs", [])}
    names = old.get("problem_names", {})
    new["briefs"] = {key: briefs.get(name, {"problem": name}) for key, name in names.items()}
    return new | _leaderboard(old, new["seeds"]) if old.get("leaderboard") else new


def _leaderboard(old: Table, seeds: list[int]) -> Table:
    """What held only of the last study's seeds stood among the sentences that hold for all."""
    said = [*old.get("departures", []), *old.get("notes", [])]
    standard = re.search(r"asked for seeds .* has 0 to (\d{1,3})\.", " ".join(said))
    other_logs = [text for text in said if "draws another log" in text]
    return {
        "online_steps": old.get("online_steps", ONLINE_STEPS),
        "standard_seeds": list(range(int(standard[1]) + 1)) if standard else seeds,
        "departures": [text for text in old.get("departures", []) if "asked for seeds" not in text],
        "notes": [text for text in old.get("notes", []) if text in other_logs],
        "uses_stored": not any(text.startswith("The stored runs are not") for text in other_logs),
    }


def run(old: Table, folder: Header) -> Table:
    """A run's file, which has no version of its own: what an early one lacks is filled in."""
    usual: Table = {"device": folder.device, "versions": folder.versions[0]}
    usual |= {"reference": old["agent"] in (*REFERENCES, *CONTROLS)}
    usual |= {"estimators": list(old.get("estimates") or [])}
    if not isinstance(old.get("steps"), int | float):  # before format 4, whatever the policy said
        old = old | {"steps": None}
    return usual | old


def stored_runs(old: Table) -> Table:
    """A stored.json. Before format 3 each label had one origin, and format 1 had fixed figures."""
    if old["format_version"] >= 3:
        return old
    about, origins, rows = old["about"], dict[str, Table](), list[Any]()
    figures = about.get("figures", _FIGURES_OF_1)
    for cell, seed, label, *values in old["runs"]:
        origin = {"device": about["device"], "code": about["code"].get(label, "")}
        origin["versions"] = about.get("earlier", {}).get(label, about["versions"])
        origins.setdefault(key := canonical(origin), origin)
        is_reference = [] if "reference" in figures else [label in (*REFERENCES, *CONTROLS)]
        rows.append([cell, seed, label, list(origins).index(key), *values, *is_reference])
    return {
        "ranks": "estimator" if "ladder" in figures else "agent",
        "eval_patients": about["eval_patients"],
        "figures": list(dict.fromkeys([*figures, "reference"])),
        "origins": list(origins.values()),
        "cells": old["cells"],
        "logs": [{"cell": c, "seed": seed, "signature": found} for c, seed, found in old["logs"]],
        "runs": rows,
    }
