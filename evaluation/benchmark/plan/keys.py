"""Reading a study's keys in any of their forms, and changing them."""

from collections.abc import Mapping
from typing import Any

from stagewise.agents.registry import agent_class, takes
from stagewise.core.errors import StagewiseError, unknown
from stagewise.evaluation.benchmark.plan.labels import labelled, labelled_estimators
from stagewise.evaluation.benchmark.plan.plain import listed, plain
from stagewise.evaluation.benchmark.records.cell import Table
from stagewise.evaluation.benchmark.records.names import PROBLEM_REFERENCES, REFERENCES
from stagewise.evaluation.benchmark.records.study import BY_LABEL, STUDY_KEYS, Settings, by_label


def overridden(settings: Settings, changes: Mapping[str, Any]) -> Settings:
    """With `changes` at the top and in every grid. Agents that go take their options along."""
    given = _normalised(plain(changes))
    whole = {key: value for key, value in given.items() if key in STUDY_KEYS}
    common = {key: value for key, value in given.items() if key not in STUDY_KEYS}
    replaced = common.keys() | (given.keys() & BY_LABEL)
    grids = [{key: grid[key] for key in grid if key not in replaced} for grid in settings.grid]
    fields = dict(settings) | {"grid": grids} | whole | {"common": settings.common | common}
    changed = Settings.read(fields)
    if given.keys() & {"options", "grid"} or not given.keys() & {"agents", "estimators"}:
        return changed
    labels = changed.agents.keys() | changed.estimators.keys()

    def kept(options: dict[str, Table]) -> dict[str, Table]:
        return {label: table for label, table in options.items() if label in labels}

    grids = [grid | {"options": kept(grid.get("options", {}))} for grid in changed.grid]
    by_problem = {name: kept(options) for name, options in changed.by_problem.items()}
    return changed.replace(options=kept(changed.options), by_problem=by_problem, grid=grids)


def extended(suite: Settings, keys: Mapping[str, Any]) -> Settings:
    """A suite with a study's keys. A grid amends the suite's problem of its name, or is added."""
    given = _normalised(plain(keys))
    added, tables = given.pop("grid", []), {key: given.pop(key, {}) for key in BY_LABEL}
    settings = overridden(suite, given)
    grids = [dict(grid) for grid in settings.grid or [{}]]
    named = {grid["problem"]: grid for grid in grids if "problem" in grid}
    for grid in added:
        if amended := named.get(str(grid.get("problem"))):
            amended |= grid | {k: by_label(amended.get(k, {}), grid.get(k, {})) for k in BY_LABEL}
        elif grid.keys() <= {"problem", *BY_LABEL}:
            raise unknown(f"problem of {suite.name}", grid.get("problem"), named)
        else:
            grids.append(grid)
    tables = {key: by_label(getattr(settings, key), tables[key]) for key in BY_LABEL}
    return settings.replace(grid=grids, **tables)


def swept(settings: Settings, sweep: dict[str, list[Any]]) -> Settings:
    """With each of these options swept for every agent that has it."""
    options, unused = dict(settings.options), set(sweep)
    for grid in settings.grids if sweep else ():
        for label, given in grid.agents.items():
            agent = grid.options_of(label, given).get("agent", given)
            if agent in REFERENCES | PROBLEM_REFERENCES:
                continue
            if taken := {name: sweep[name] for name in sweep if takes(agent_class(agent), name)}:
                options[label] = options.get(label, {}) | {"sweep": taken}
                unused -= taken.keys()
    if unused:
        raise StagewiseError(f"No agent of this study has the option {min(unused)!r} to sweep.")
    return settings.replace(options=options)


def _normalised(given: Table) -> Table:
    """Each key in one form, of the several that it may be given in."""
    found = {}
    for key, value in given.items():
        match key:
            case "agents":
                value = labelled(value)
            case "estimators":
                value = labelled_estimators(value)
            case "problems" | "rivals":
                value = list(map(str, listed(value)))
            case "grid":
                value = list(map(_normalised, _tables(key, value or [])))
            case "options" | "variants":
                _tables(f"Each entry of {key}", list(_tables(key, [value])[0].values()))
            case _ if key in STUDY_KEYS and isinstance(value, float) and value.is_integer():
                value = int(value)
        found[key] = value
    return found


def _tables(name: str, values: Any) -> list[Table]:
    if not isinstance(values, list) or not all(isinstance(value, dict) for value in values):
        raise StagewiseError(f"{name} must be given as TOML tables. See docs/studies.md.")
    return values
