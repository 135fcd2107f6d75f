"""What a study writes in a new folder's study.json."""

import sys

from stagewise.evaluation.benchmark.plan.criteria import criterion_of
from stagewise.evaluation.benchmark.plan.design import Design
from stagewise.evaluation.benchmark.plan.fingerprint import versions
from stagewise.evaluation.benchmark.plan.suites import Suite
from stagewise.evaluation.benchmark.records.header import Header
from stagewise.evaluation.benchmark.records.names import ONLINE_STEPS


def header_of(design: Design, device: str) -> Header:
    """That of a folder which holds nothing else."""
    settings, suite, names = design.settings, design.suite, design.problem_names
    shared = {key: value for key, value in settings if key in Header.model_fields}
    own = {
        "leaderboard": suite.name if suite else "",
        "seeds": list(settings.seed_range),
        "standard_seeds": list(suite.settings.seed_range) if suite else [],
        "device": device,
        "cells": design.cells,
        "briefs": design.grids.briefs,
        "sent": [name for name, thing in design.grids.sent.items() if not _is_called(thing, name)],
        "agents": design.entries,
        "estimator_settings": {label: one.entry() for label, one in design.lineup.valuing.items()},
        "control_settings": {names[key]: one.pair() for key, one in design.controls.items()},
        "versions": [versions()],
        "departures": _departures(design, suite) if suite else [],
    }
    return Header.read(shared | own)


def _is_called(thing: object, name: str) -> bool:
    module, _, attribute = name.partition(":")
    return getattr(sys.modules.get(module), attribute, None) is thing


def _departures(design: Design, suite: Suite) -> list[str]:
    """How a study's settings differ from its leaderboard's, apart from seeds and the track."""
    settings, standard, left_out = design.settings, suite.settings, design.grids.left_out
    usual = [cell for cell, _ in suite.stored().logs] or design.cells
    ours, theirs = (
        {cell.problem for cell in cells if cell.scenario not in left_out}
        for cells in (design.cells, usual)
    )
    changed = {
        "problems": ours != theirs,
        "eval_patients": settings.eval_patients != standard.eval_patients,
        "test patients": settings.compile != standard.compile,
        "online_steps": settings.online_steps != (standard.online_steps or ONLINE_STEPS),
        "new_patients": settings.new_patients != standard.new_patients,
        "criteria": design.criterion != criterion_of(standard.kind, standard.ranked_by, usual),
    }
    found = []
    if names := ", ".join(key for key, differs in changed.items() if differs):
        found.append(
            f"This is not the standard ranking: its {names} are not those of {suite.name}."
        )
    return found + [
        f"{scenario} is left out, so this ranking is not the whole suite's. {reason}"
        for scenario, reason in left_out.items()
    ]
