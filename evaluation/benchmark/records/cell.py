"""A study's cell: one problem with its log, as JSON values."""

import functools
import json
from typing import Any

from stagewise.core.devices import in_float32
from stagewise.core.seeding import borrowed_global_rng, derive_seed
from stagewise.envs import Scenario, Simulator
from stagewise.envs.contract.outside import is_outside
from stagewise.envs.problems import PRESETS
from stagewise.offline_data import Dataset, collect
from stagewise.offline_data.behaviors import names_code
from stagewise.offline_data.mixtures import terms
from stagewise.offline_data.standard import recipe_of

Cell = dict[str, Any]
CELL = {"scenario": "paper-tables", "patients": 800, "behavior": None, "feedback": "total"}
# A cell has these only where they are used, so the cells of stored runs stay as they were.
OF_LADDER = ("ladder_rungs", "frozen_policies")
FURTHER = ("logged_propensities", "standard_dataset", "floor_policy", "scored_on", *OF_LADDER)


def canonical(value: Any) -> str:
    """Text that is equal for equal JSON values."""
    return json.dumps(value, sort_keys=True)


def problem_of(cell: Cell) -> str:
    """Text that is equal for cells that differ only in their track."""
    return canonical(cell | {"feedback": ""})


def tracks_of(cells: list[Cell]) -> dict[str, str]:
    """For each kind of feedback, the track on which a leaderboard of these cells ranks it.

    Each is a track of its own, unless every problem has just one and those differ. The problems
    are then ranked together, on the track `offline`.
    """
    kinds = {cell["feedback"] for cell in cells}
    mixed = len(kinds) > 1 and len(set(map(problem_of, cells))) == len(cells)
    return {kind: "offline" if mixed else kind for kind in ("total", "stage")} | {
        "online": "online"
    }


def scenario_changes(cell: Cell) -> dict[str, Any]:
    """Those of a cell's keys that are settings of its scenario."""
    return {key: value for key, value in cell.items() if key not in (*CELL, *FURTHER)}


def scenario_of(cell: Cell) -> Scenario:
    """The scenario that a cell describes."""
    return Scenario.preset(cell["scenario"], **scenario_changes(cell))


def as_scored(cell: Cell) -> Cell:
    """The cell with the settings of its test patients, where those are not the log's."""
    return {key: cell[key] for key in cell if key != "scored_on"} | cell.get("scored_on", {})


def floor_of(cell: Cell) -> str | None:
    """The policy that has 0 in a cell, as `evaluate` names it; None for random treatment."""
    floor = cell.get("floor_policy")
    return cell["behavior"] if floor == "behavior" else floor


def has_limit(cell: Cell) -> bool:
    """Whether its policies are scored under a limit."""
    return isinstance(as_scored(cell).get("limit"), dict)


def of_scenario(scenario: Scenario) -> Cell:
    """What a `Scenario` settles of a cell: a preset of its family, and its settings."""
    presets = [name for name, (family, _) in PRESETS.items() if family == scenario.family]
    name = scenario.name if scenario.name in presets else next(iter(presets), scenario.family)
    return {"scenario": name} | scenario.settings


def of_dataset(name: Any) -> Cell:
    """What a standard dataset settles of a cell."""
    recipe = recipe_of(name)
    cell = {"scenario": recipe.scenario, "patients": recipe.patients, "behavior": recipe.behavior}
    return cell | ({"horizon": recipe.horizon} if recipe.horizon else {})


def stated(cell: Cell, scenario: Scenario) -> Cell:
    """The cell with its horizon, any version, and whatever differs from its preset."""
    named = settings = scenario.settings
    if scenario.name in PRESETS:
        usual = Scenario.preset(scenario.name)
        always = PRESETS[scenario.name][1].changes.keys() & scenario.options.keys()
        named = {"family": scenario.family} if scenario.family != usual.family else {}
        before = vars(usual) | usual.options
        named |= {k: v for k, v in settings.items() if v != before.get(k) or k in always}
    further = {key: cell[key] for key in FURTHER if cell.get(key, True) is not True}
    return {key: cell[key] for key in CELL} | {"horizon": scenario.horizon} | named | further


def own_names(cell: Cell) -> dict[str, str]:
    """The `module:Class` of a researcher's scenario and behaviours, each with what it is."""
    found = {cell["scenario"]: "scenario"} if is_outside(cell["scenario"]) else {}
    for policy in (cell["behavior"], cell.get("floor_policy")):
        if isinstance(policy, str):
            found |= {name: "behavior" for _, name in terms(policy) if names_code(name)}
    return found


def instance_seed(cell: Cell, seed: int) -> int:
    """What picks a cell's problem instance at a study's seed."""
    return recipe_of(cell["standard_dataset"]).instance_seed if "standard_dataset" in cell else seed


def simulator_of(cell: Cell, seed: int) -> Simulator:
    """A cell's instance at a seed. It is kept between runs, and with it the oracle's rollout."""
    return _simulator(canonical(cell), instance_seed(cell, seed))


@functools.lru_cache(maxsize=2)
def _simulator(cell: str, seed: int) -> Simulator:
    with in_float32():
        return Simulator(scenario_of(json.loads(cell)), seed)


def cell_log(cell: Cell, seed: int, purpose: str = "log") -> Dataset:
    """The log that a cell's agents learn from at a seed, or another one for another purpose."""
    simulator, patients = simulator_of(cell, seed), derive_seed(seed, purpose)
    if "standard_dataset" in cell and purpose == "log":
        patients = recipe_of(cell["standard_dataset"]).seed
    with in_float32(), borrowed_global_rng(patients):  # a researcher's behaviour may draw on it
        return collect(simulator, cell["patients"], cell["behavior"], patients)


def as_shown(log: Dataset, cell: Cell) -> Dataset:
    """What an agent or estimator gets. Without metadata, it cannot be traced to its simulator."""
    hidden: dict[str, Any] = {"metadata": None}
    if not cell.get("logged_propensities", True):
        hidden["propensities"] = None
    if cell["feedback"] == "total":
        last = log._arrays().last
        totals = {name: part.sum(dim=1, keepdim=True) * last for name, part in log.measures.items()}
        if log.limit:  # a policy may be shown its cost so far, so each stage's is known
            totals[log.limit.measure] = log.measures[log.limit.measure]
        hidden |= {"rewards": None, "measures": totals}
    return log.replace(**hidden)
