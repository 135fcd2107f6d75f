"""What a cell's problem is called. No researcher's code is imported: a file may have named it."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

from stagewise.envs.contract.outside import is_outside
from stagewise.evaluation.benchmark.plan.problems import scenario_of
from stagewise.evaluation.benchmark.records.briefs import Brief
from stagewise.evaluation.benchmark.records.cell import Cell, Table

_FORMS = {"scenario": "{}", "behavior": "{}", "horizon": "T={}", "patients": "n={}"}


def flat_cell(cell: Cell) -> Table:
    """Every key and setting of a cell, including the scenario's that were left alone."""
    return _scenario_settings(cell)[0] | cell.table


def family_settings(cell: Cell) -> list[str]:
    """Those of a cell's settings that only its own problem has."""
    return [key for key in _scenario_settings(cell)[1] if key in cell.settings]


@functools.lru_cache(maxsize=1024)
def _scenario_settings(cell: Cell) -> tuple[Table, Table]:
    """All of them, and those that the paper's model does not have."""
    if is_outside(cell.scenario) or is_outside(cell.settings.get("family")):
        return {}, cell.model_extra or {}  # the cell states them all
    scenario = scenario_of(cell)
    return scenario.settings, scenario._options


def problem_names(cells: list[Cell], briefs: Mapping[str, Brief]) -> dict[str, str]:
    """Each problem's name, by `Cell.problem`. Those of its `briefs` hold, unless two are equal.

    Any other is its scenario, and whatever tells it from other cells of that scenario.
    """
    problems = {cell.problem: cell for cell in cells}
    given = {key: briefs[key].problem for key in problems if key in briefs}
    if len(set(given.values())) == len(problems):
        return given
    flats = {key: flat_cell(cell) | {"feedback": ""} for key, cell in problems.items()}
    scenarios = {flat["scenario"] for flat in flats.values()}
    telling = {
        name: _differing([flat for flat in flats.values() if flat["scenario"] == name])
        for name in scenarios
    }
    derived = {key: describe(flat, telling[flat["scenario"]]) for key, flat in flats.items()}
    names = derived | given
    return names if len(set(names.values())) == len(names) else derived


def _differing(alike: list[dict[str, Any]]) -> list[str]:
    """`scenario`, and then the keys in which these cells of one scenario differ, horizon first."""
    keys = dict.fromkeys(["horizon", *(key for flat in alike for key in flat)])
    first = alike[0]
    return ["scenario", *(k for k in keys if any(flat.get(k) != first.get(k) for flat in alike))]


def describe(cell: dict[str, Any], keys: Iterable[str]) -> str:
    """Some of a cell's settings, briefly."""
    stated = (key for key in keys if cell.get(key) is not None)
    return ", ".join(
        _FORMS[key].format(cell[key]) if key in _FORMS else assignment(key, cell[key])
        for key in stated
    )


def assignment(key: str, value: Any) -> str:
    """A setting as `key=value`. A limit is as in `limit.drugs=2`, which is TOML too."""
    if key in ("limit", "scored_on") and isinstance(value, dict):
        return " ".join(f"{key}.{assignment(*pair)}".removesuffix(".0") for pair in value.items())
    return f"{'floor' if key == 'floor_policy' else key}={value}"
