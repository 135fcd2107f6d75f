"""A study's grids, crossed into checked cells."""

import itertools
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from stagewise.agents.registry import AGENTS
from stagewise.core.devices import in_float32
from stagewise.core.errors import MissingExtraError, StagewiseError, unknown
from stagewise.core.utilities.naming import provided, resolve
from stagewise.core.utilities.options import Count, Feedback, check, converted
from stagewise.envs import RandomPolicy, Scenario, Simulator, check_dynamics
from stagewise.envs.contract.outside import is_outside
from stagewise.envs.problems import PRESETS
from stagewise.envs.scenario import setting_names
from stagewise.envs.twins.dynamics import Twin
from stagewise.envs.twins.storage import is_twin_file
from stagewise.evaluation.benchmark.plan import fingerprint, shipping
from stagewise.evaluation.benchmark.plan.plain import listed
from stagewise.evaluation.benchmark.plan.problems import own_names
from stagewise.evaluation.benchmark.records.briefs import Brief
from stagewise.evaluation.benchmark.records.cell import GRID_NAMES, KEYS, Cell, Table
from stagewise.evaluation.benchmark.records.names import REFERENCES
from stagewise.evaluation.benchmark.records.study import STUDY_KEYS, Settings
from stagewise.evaluation.rollouts.interface import evaluate
from stagewise.offline_data import collect
from stagewise.offline_data.behaviors import default_behavior
from stagewise.offline_data.collection import check_log_size
from stagewise.offline_data.standard import recipe_of

USUAL = {"scenario": "paper-tables", "patients": 800, "behavior": None, "feedback": "total"}
CellCheck = Callable[[Cell, Collection[str], Simulator], Cell]


class Problem(NamedTuple):
    """What checking a cell showed of its problem."""

    references: list[str]  # its own reference policies
    has_doses: bool
    covariates: list[str]  # their names


class Grids:
    """The cells of all the grids in some settings. Each also passes through `checked_cell`.

    Attributes:
        cells: for each grid, its cells.
        all_cells: those of all grids, each once.
        problems: by `Cell.problem`, each problem.
        briefs: likewise, those of the problems that have a name.
        controls: likewise, the key `control` of those that have one.
        left_out: a leaderboard's scenarios that lack their extra, each with how to install it.
        sent: by name, the scenarios and behaviours that a run's process cannot import.
    """

    def __init__(self, settings: Settings, checked_cell: CellCheck) -> None:
        self._settings, self._checked_cell = settings, checked_cell
        self.problems: dict[str, Problem] = {}
        self.briefs: dict[str, Brief] = {}
        self.controls: dict[str, Any] = {}
        self.left_out: dict[str, str] = {}
        self.sent: dict[str, Any] = {}
        self._offered: list[str] = []  # what the key `problems` may name
        self._sound: list[Scenario] = []  # the researcher's own that have passed check_dynamics
        with provided(self.sent):
            self.cells = [self._crossed(grid.axes) for grid in settings.grids]
        self.all_cells = list(dict.fromkeys(itertools.chain(*self.cells)))
        for name in settings.problems:
            if name not in self._offered:
                raise unknown("problem", name, dict.fromkeys(self._offered))

    @property
    def references(self) -> set[str]:
        """The names of the reference policies that every problem has, or one of these."""
        own = {name for problem in self.problems.values() for name in problem.references}
        return REFERENCES.keys() | (own - AGENTS.keys())

    @property
    def reachable(self) -> set[str]:
        """Those of them that some problem's entrants are measured against."""
        return {brief.reachable for brief in self.briefs.values()} - {""}

    def _crossed(self, grid: Table) -> list[Cell]:
        given = USUAL | grid
        scenarios = [self._scenario(one) for one in listed(given["scenario"])]
        fields = [name for one in scenarios for name in setting_names(one["scenario"])]
        _check_keys(grid, fields or setting_names(None))
        # A scenario that has a setting of the same name as one of these keys keeps it.
        described = {k: given.pop(k) for k in Brief.model_fields if k in given and k not in fields}
        brief = Brief.read(described | {"tags": listed(described.get("tags", []))})
        if any(described.values()) and not brief.problem:
            raise StagewiseError("A grid that describes its problem must name it, with `problem`.")
        control = None if "control" in fields else given.pop("control", None)
        for key, name in GRID_NAMES.items():
            if name in given and name not in fields:
                given[key] = given.pop(name)
        for key in given.keys() & {"behavior", "floor_policy"}:
            given[key] = [self._name("behavior", one) for one in listed(given[key])]
        for key in given.keys() & {"limit", "scored_on"}:
            given[key] = [one for table in listed(given[key]) for one in _each_table(table)]
        axes = {key: listed(values) for key, values in given.items()} | {"scenario": scenarios}
        for key, values in axes.items():
            if not values:
                raise StagewiseError(f"{key} is an empty list.")
        found, named = [], dict[str, dict[str, Brief]]()
        for chosen in itertools.product(*axes.values()):
            row = dict(zip(axes, chosen, strict=True))
            own = brief.at_limit(row["limit"]) if len(axes.get("limit", ())) > 1 else brief
            if cell := self._cell(row.pop("scenario") | row, own):
                found.append(cell)
                named.setdefault(own.problem, {})[cell.problem] = own
        for name, briefs in named.items():
            if name and len(briefs) == 1:
                self.briefs |= briefs
        if control is not None:
            self.controls |= {cell.problem: control for cell in found}
        return found

    def _scenario(self, given: Any) -> Table:
        """What one value of the key `scenario` settles of a cell."""
        if not isinstance(given, Scenario):
            return {"scenario": self._name("scenario", given)}
        presets = [name for name, (family, _) in PRESETS.items() if family == given.family]
        name = given.name if given.name in presets else next(iter(presets), given.family)
        return {"scenario": name} | given.settings

    def _name(self, kind: str, given: Any) -> Any:
        """The name of a scenario or behaviour, which may have been given as a class or object."""
        if given is None or isinstance(given, str):
            return given
        if isinstance(given, Twin):
            raise StagewiseError("A study names a twin by its file. Save it, and give that path.")
        name, sent = shipping.named(kind, given)
        if isinstance(sent, type) and self.sent.get(name, sent) is not sent:
            raise StagewiseError(f"Two {kind}s are called {name}. Rename one of the classes.")
        if sent is not None:
            self.sent[name] = sent
        return name

    def _cell(self, row: Table, brief: Brief) -> Cell | None:
        """The checked cell; None if the study is narrowed to others, or it lacks its extra."""
        if (dataset := row.get("standard_dataset")) is not None:
            recipe = recipe_of(dataset)
            row |= {key: getattr(recipe, key) for key in ("scenario", "patients", "behavior")}
            row |= {"horizon": recipe.horizon} if recipe.horizon else {}
        names = list(filter(None, [brief.problem, *brief.tags, dataset, str(row["scenario"])]))
        self._offered += names
        if self._settings.problems and not set(names) & set(self._settings.problems):
            return None
        try:
            return self._checked(row, brief)
        except MissingExtraError as error:
            if not self._settings.leaderboard:
                raise
            self.left_out[row["scenario"]] = str(error)
            return None

    @in_float32()
    def _checked(self, row: Table, brief: Brief) -> Cell:
        changes = {key: value for key, value in row.items() if key not in KEYS or key == "horizon"}
        keys = {key: row[key] for key in row.keys() - changes.keys() if row[key] is not None}
        scenario = Scenario.preset(row["scenario"], **changes)
        simulator = Simulator(scenario, self._settings.first_seed)
        check("feedback", row["feedback"], Feedback)
        keys["patients"] = converted("patients", row["patients"], Count)
        check_log_size(simulator, keys["patients"])
        if is_outside(scenario.family) and scenario not in self._sound:
            check_dynamics(simulator)
            self._sound.append(scenario)
        log = collect(simulator, 1, keys.setdefault("behavior", default_behavior(simulator)))
        if brief.harm and brief.harm not in log.measures:
            raise unknown(f"measure of {brief.problem}", brief.harm, log.measures)
        if brief.reachable and brief.reachable not in simulator.references:
            raise unknown(f"reference of {brief.problem}", brief.reachable, simulator.references)
        if keys.get("floor_policy") == "random":
            del keys["floor_policy"]
        cell = self._checked_cell(Cell.read(keys | _stated(scenario)), keys, simulator)
        if cell.scored_on:
            cell = cell.replace(scored_on=self._checked_change(cell, simulator))
        if simulator.limit or cell.floor not in (None, cell.behavior):
            _try_scoring(cell, simulator)
        for name, kind in own_names(cell).items():
            if name.startswith("__main__:"):
                self.sent[name] = resolve(kind, name)
        self.problems[cell.problem] = Problem(
            references=list(simulator.references),
            has_doses=simulator.doses is not None,
            covariates=list(log.covariate_names),
        )
        named = [cell.settings, cell.scored_on, is_twin_file(cell.scenario) and cell.scenario]
        return cell.replace(file_digests=fingerprint.of_files(named))

    def _checked_change(self, cell: Cell, logged: Simulator) -> Table:
        """`scored_on`, with each value as the scenario holds it."""
        if self._settings.estimators or self._settings.kind == "estimator":
            raise StagewiseError(
                "An off-policy estimate is of the log's own patients, so a study with estimators "
                "takes no scored_on."
            )
        assert logged.scenario
        scenario = logged.scenario.replace(**cell.scored_on)
        tested = Simulator(scenario, logged.seed)
        for name, size in logged.stepper.shape.items():
            if size != tested.stepper.shape[name]:
                raise StagewiseError(
                    f"A policy must fit both problems, but the log's {name} is {size}, and under "
                    f"scored_on it is {tested.stepper.shape[name]}."
                )
        if tested.limit or cell.floor:
            _try_scoring(cell, tested)
        return {key: scenario.settings.get(key, value) for key, value in cell.scored_on.items()}


def _try_scoring(cell: Cell, simulator: Simulator) -> None:
    """Find the oracle under any limit, and try the floor."""
    evaluate(RandomPolicy(), simulator, 2, device="cpu", floor=cell.floor)


def _stated(scenario: Scenario) -> Table:
    """What a cell says of it: its horizon, any version, and whatever differs from its preset."""
    stated = scenario.settings
    if scenario.name in PRESETS:
        usual = Scenario.preset(scenario.name)
        versions = PRESETS[scenario.name][1].changes.keys() & scenario._options.keys()
        same = {k for k, value in usual.settings.items() if stated.get(k) == value} - versions
        stated = {key: value for key, value in stated.items() if key not in same}
        if scenario.family != usual.family:
            stated = {"family": scenario.family} | stated
    return {"horizon": scenario.horizon} | stated


def _each_table(table: Any) -> list[Any]:
    """Every combination of the lists in a table, such as `{"drugs": [2, 3]}`."""
    if not isinstance(table, dict):
        return [table]
    values = itertools.product(*map(listed, table.values()))
    return [dict(zip(table, chosen, strict=True)) for chosen in values]


def _check_keys(grid: Table, fields: list[str]) -> None:
    """Refuse a key that is neither a grid's nor one of its scenarios' `fields`."""
    known = [*(GRID_NAMES.get(key, key) for key in KEYS), "agents", "control", *Brief.model_fields]
    for key in grid:
        if key in STUDY_KEYS and key not in fields:
            raise StagewiseError(f"{key} holds for the whole study, so it cannot be in a grid.")
        if key not in (*known, *fields):
            raise unknown("study key", key, dict.fromkeys([*known, *fields, *STUDY_KEYS]))
    fixed = [key for key in ("scenario", "patients", "behavior", *fields) if key in grid]
    fixed = [key for key in fixed if key != "limit"]  # which changes no log
    if "dataset" in grid and "dataset" not in fields and fixed:
        raise StagewiseError(
            f"A standard dataset fixes its scenario, size and behavior, so it takes no {fixed[0]}."
        )
