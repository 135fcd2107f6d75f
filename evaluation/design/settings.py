"""The keys of a study's file: their defaults, their checks, and changing them."""

from typing import Any

from stagewise.agents.registry import agent_class
from stagewise.core.errors import StagewiseError, unknown
from stagewise.envs.problems import PROBLEMS
from stagewise.envs.scenario import setting_names
from stagewise.evaluation.design.briefs import Brief
from stagewise.evaluation.design.cells import CELL
from stagewise.evaluation.design.labels import labelled, labelled_estimators
from stagewise.evaluation.design.sweeps import takes

REFERENCES = {
    "oracle": "The rule that results are scored against",
    "lookahead": "The oracle, also counting a treatment's effect on later base rewards",
    "behavior": "The policy that made the log",
    "random": "Every allowed treatment alike",
}
PROBLEM_REFERENCES = {
    name: line for problem in PROBLEMS.values() for name, line in problem.references.items()
}
USUAL_AGENTS = ("sal", "swl")
DEFAULTS: dict[str, Any] = {
    "name": "benchmark",
    "description": "",
    "seeds": 10,
    "first_seed": 0,
    "eval_patients": 10_000,
    "device": "auto",
    "estimators": [],
    "options": {},
    "paper": [],
    "leaderboard": "",
    "online_steps": None,
    "curve_patients": 2000,
    "compile": False,
    "ladder": False,
    "problems": [],
}
# A grid's further keys, and what a cell calls them. A scenario that has such a setting keeps it.
_FURTHER = {"dataset": "standard_dataset"} | {key: f"_{key}" for key in Brief._fields}


def with_defaults(grid: dict[str, Any], common: dict[str, Any]) -> dict[str, Any]:
    """A grid with the study's common keys and the defaults, once its keys have been checked."""
    given = common | grid
    scenarios = listed((CELL | given)["scenario"])
    fields = [name for preset in scenarios or [None] for name in setting_names(preset)]
    for table, further in ((common, [*DEFAULTS, "grid"]), (grid, [])):
        known = [*CELL, "agents", "logged_propensities", *_FURTHER, *fields, *further]
        for key in table:
            if key not in known:
                raise unknown("study key", key, dict.fromkeys(known))
    given = {key if key in fields else _FURTHER.get(key, key): v for key, v in given.items()}
    fixed = [key for key in ("scenario", "patients", "behavior", *fields) if key in given]
    if "standard_dataset" in given and fixed:
        raise StagewiseError(
            f"A standard dataset fixes its scenario, size and behavior, so it takes no {fixed[0]}."
        )
    return CELL | given


def listed(value: Any) -> list[Any]:
    """A key's values, whether it was given one or several."""
    return list(value) if isinstance(value, list | tuple) else [value]


def tables(name: str, values: Any) -> list[dict[str, Any]]:
    """The values of a key that must hold TOML tables."""
    if not isinstance(values, list | tuple) or not all(isinstance(v, dict) for v in values):
        raise StagewiseError(f"{name} must be given as TOML tables. See docs/benchmarks.md.")
    return list(values)


def override(settings: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """`settings` with `changes` applied at the top and in every grid."""
    grids = tables("grid", settings.get("grid", []))
    kept = [{key: value for key, value in grid.items() if key not in changes} for grid in grids]
    result = settings | {"grid": kept} | changes
    if changes.keys() & {"agents", "estimators"} and "options" not in changes:
        options = tables("options", [settings.get("options", {})])[0]
        labels = {label for grid in [result, *kept] for label in labelled(grid.get("agents", []))}
        labels |= labelled_estimators(result.get("estimators", [])).keys()
        labels |= set() if "agents" in result else set(USUAL_AGENTS)
        result["options"] = {label: own for label, own in options.items() if label in labels}
    return result


def with_sweep(settings: dict[str, Any], sweep: dict[str, list[Any]]) -> dict[str, Any]:
    """`settings` with each of these options swept for every agent that has it."""
    if not sweep:
        return settings
    options, unused = dict(tables("options", [settings.get("options", {})])[0]), set(sweep)
    for grid in tables("grid", settings.get("grid") or [{}]):
        usual = [] if settings.get("ladder") else USUAL_AGENTS
        for label, agent in labelled((settings | grid).get("agents", usual)).items():
            own = tables(f"options.{label}", [options.get(label, {})])[0]
            if (agent := own.get("agent", agent)) in REFERENCES | PROBLEM_REFERENCES:
                continue
            if taken := {k: v for k, v in sweep.items() if takes(agent_class(agent), k)}:
                options[label], unused = own | {"sweep": taken}, unused - taken.keys()
    if unused:
        raise StagewiseError(f"No agent of this study has the option {min(unused)!r} to sweep.")
    return settings | {"options": options}
