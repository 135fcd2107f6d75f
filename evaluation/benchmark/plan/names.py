"""What a cell's problem is called. No researcher's code is imported: a file may have named it."""

import functools
import json
from collections.abc import Iterable
from typing import Any

from stagewise.envs.contract.outside import is_outside
from stagewise.evaluation.benchmark.records.cell import (
    Cell,
    canonical,
    problem_of,
    scenario_changes,
    scenario_of,
)

_FORMS = {"scenario": "{}", "behavior": "{}", "horizon": "T={}", "patients": "n={}"}


def flat_cell(cell: Cell) -> dict[str, Any]:
    """Every setting of a cell, including the scenario fields that were left alone."""
    fields, options = _scenario_settings(canonical(cell))
    return fields | options | cell


def family_settings(cell: Cell) -> list[str]:
    """Those of a cell's keys that only its own family of problems has."""
    return [key for key in _scenario_settings(canonical(cell))[1] if key in cell]


@functools.lru_cache(maxsize=1024)
def _scenario_settings(text: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fields and the options of a cell's scenario."""
    cell = json.loads(text)
    if is_outside(cell["scenario"]) or is_outside(cell.get("family")):  # the cell states them all
        return {}, {k: v for k, v in scenario_changes(cell).items() if k != "horizon"}
    fields = dict(vars(scenario_of(cell)))
    return fields, fields.pop("options")


def problem_names(cells: list[Cell], given: dict[str, str]) -> dict[str, str]:
    """Each problem's name, by its `problem_of`. The `given` ones hold, unless two would be equal.

    Any other is its scenario, and whatever tells it from other cells of that scenario.
    """
    flats = {problem_of(cell): cell for cell in cells}
    if flats.keys() <= given.keys() and len({given[key] for key in flats}) == len(flats):
        return {key: given[key] for key in flats}
    flats = {key: flat_cell(cell | {"feedback": ""}) for key, cell in flats.items()}
    scenarios = {flat["scenario"] for flat in flats.values()}
    telling = {
        name: _differing([flat for flat in flats.values() if flat["scenario"] == name])
        for name in scenarios
    }
    derived = {key: describe(flat, telling[flat["scenario"]]) for key, flat in flats.items()}
    names = {key: given.get(key, name) for key, name in derived.items()}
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
