"""A study's grids, crossed into checked cells."""

import itertools
from typing import Any, Literal, NamedTuple

from stagewise.core.devices import CPU, in_float32
from stagewise.core.errors import MissingExtraError, StagewiseError, unknown
from stagewise.core.policy import fitted_to
from stagewise.core.utilities.naming import provided, resolve
from stagewise.core.utilities.options import Count, Feedback, check, converted
from stagewise.envs import RandomPolicy, Scenario, Simulator, check_dynamics
from stagewise.envs.contract.outside import is_outside
from stagewise.envs.scenario import setting_names
from stagewise.evaluation.benchmark.plan import shipping
from stagewise.evaluation.benchmark.plan.frozen_policies import frozen_policies
from stagewise.evaluation.benchmark.plan.plain import listed
from stagewise.evaluation.benchmark.records import cell as cells
from stagewise.evaluation.benchmark.records.briefs import Brief
from stagewise.evaluation.benchmark.records.cell import CELL, Cell
from stagewise.evaluation.benchmark.records.study import STUDY_KEYS, Settings, Table
from stagewise.evaluation.rollouts.interface import evaluate
from stagewise.offline_data import collect
from stagewise.offline_data.behaviors import default_behavior
from stagewise.offline_data.collection import check_log_size


class Problem(NamedTuple):
    """What checking a cell showed of its problem."""

    references: list[str]  # its own reference policies
    has_doses: bool
    covariates: list[str]  # their names


class Grids:
    """The cells of all the grids in some settings.

    Attributes:
        cells: for each grid, its cells.
        problems: by its `problem_of`, each problem.
        briefs: likewise, those of the problems that have a name.
        controls: likewise, the key `control` of those that have one.
        left_out: a leaderboard's scenarios that lack their extra, each with how to install it.
        sent: by name, the scenarios and behaviours that a run's process cannot import.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.problems: dict[str, Problem] = {}
        self.briefs: dict[str, Brief] = {}
        self.controls: dict[str, Any] = {}
        self.left_out: dict[str, str] = {}
        self.sent: dict[str, Any] = {}
        self._offered: list[str] = []  # what the key `problems` may name
        self._sound: list[Scenario] = []  # the researcher's own that have passed check_dynamics
        with provided(self.sent):
            self.cells = [self._crossed(grid) for grid in settings.grids]
        for name in settings.problems:
            if name not in self._offered:
                raise unknown("problem", name, dict.fromkeys(self._offered))

    def _crossed(self, grid: Table) -> list[Cell]:
        given = {key: value for key, value in (CELL | grid).items() if key != "agents"}
        scenarios = [self._scenario(one) for one in listed(given["scenario"])]
        given["behavior"] = [self._name("behavior", one) for one in listed(given["behavior"])]
        fields = [name for one in scenarios for name in setting_names(one["scenario"])]
        _check_keys(grid, fields or setting_names(None))
        # A scenario that has a setting of the same name as one of these keys keeps it.
        described = [key for key in Brief._fields if key in given and key not in fields]
        brief = Brief.of({key: given.pop(key) for key in described})
        if brief != Brief() and not brief.problem:
            raise StagewiseError("A grid that describes its problem must name it, with `problem`.")
        control = None if "control" in fields else given.pop("control", None)
        if "dataset" in given and "dataset" not in fields:
            given["standard_dataset"] = given.pop("dataset")
        if "floor" in given and "floor" not in fields:
            floors = listed(given.pop("floor"))
            given["floor_policy"] = [self._name("behavior", one) for one in floors]
        for key in given.keys() & {"limit", "scored_on"}:
            given[key] = [one for table in listed(given[key]) for one in _each_table(table)]
        axes = {key: listed(values) for key, values in given.items()} | {"scenario": scenarios}
        for key, values in axes.items():
            if not values:
                raise StagewiseError(f"{key} is an empty list.")
        found, named = [], dict[Brief, set[str]]()
        for chosen in itertools.product(*axes.values()):
            row = dict(zip(axes, chosen, strict=True))
            scenario = row.pop("scenario")
            own = brief.at_limit(row["limit"]) if len(axes.get("limit", ())) > 1 else brief
            if cell := self._cell(scenario | row, own):
                found.append(cell)
                named.setdefault(own, set()).add(cells.problem_of(cell))
        for own, problems in named.items():
            if own.problem and len(problems) == 1:
                self.briefs[problems.pop()] = own
        if control is not None:
            self.controls |= dict.fromkeys(map(cells.problem_of, found), control)
        return found

    def _scenario(self, given: Any) -> Cell:
        """What one value of the key `scenario` settles of a cell."""
        if isinstance(given, Scenario):
            return cells.of_scenario(given)
        return {"scenario": self._name("scenario", given)}

    def _name(self, kind: str, given: Any) -> Any:
        """The name of a scenario or behaviour, which may have been given as a class or object."""
        if given is None or isinstance(given, str):
            return given
        name, sent = shipping.named(kind, given)
        if isinstance(sent, type) and self.sent.get(name, sent) is not sent:
            raise StagewiseError(f"Two {kind}s are called {name}. Rename one of the classes.")
        if sent is not None:
            self.sent[name] = sent
        return name

    def _cell(self, cell: Cell, brief: Brief) -> Cell | None:
        """The checked cell; None if the study is narrowed to others, or it lacks its extra."""
        names = [brief.problem, *brief.tags]
        idle: Table = {"floor_policy": (None, "random"), "scored_on": (None, {})}
        idle |= {"ladder_rungs": (None, "fixed"), "frozen_policies": (None, "")}
        cell = {key: value for key, value in cell.items() if value not in idle.get(key, ())}
        if "standard_dataset" in cell:
            cell = cell | cells.of_dataset(cell["standard_dataset"])
            names.append(cell["standard_dataset"])
        names = list(filter(None, [*names, str(cell["scenario"])]))
        self._offered += names
        if self._settings.problems and not set(names) & set(self._settings.problems):
            return None
        try:
            return self._checked(cell, brief)
        except MissingExtraError as error:
            if not self._settings.leaderboard:
                raise
            self.left_out[cell["scenario"]] = str(error)
            return None

    @in_float32()
    def _checked(self, cell: Cell, brief: Brief) -> Cell:
        for name, kind in cells.own_names(cell).items():
            if name.startswith("__main__:"):
                self.sent[name] = resolve(kind, name)
        scenario = cells.scenario_of(cell)
        check("feedback", cell["feedback"], Feedback)
        check("logged_propensities", cell.get("logged_propensities", True), bool)
        simulator = Simulator(scenario, self._settings.first_seed)
        cell = cell | {"patients": converted("patients", cell["patients"], Count)}
        check_log_size(simulator, cell["patients"])
        if is_outside(scenario.family) and scenario not in self._sound:
            check_dynamics(simulator)
            self._sound.append(scenario)
        if cell["behavior"] is None:
            cell["behavior"] = default_behavior(simulator)
        log = collect(simulator, 1, cell["behavior"])
        if brief.harm and brief.harm not in log.measures:
            raise unknown(f"measure of {brief.problem}", brief.harm, log.measures)
        if brief.reachable and brief.reachable not in simulator.references:
            raise unknown(f"reference of {brief.problem}", brief.reachable, simulator.references)
        if "scored_on" in cell:
            cell["scored_on"] = self._checked_change(cell, simulator)
        self._check_scoring(cell, simulator, tried=cell["behavior"])
        self._check_ladder(cell, simulator)
        cell = cells.stated(cell, scenario)
        self.problems[cells.problem_of(cell)] = Problem(
            references=list(simulator.references),
            has_doses=simulator.doses is not None,
            covariates=list(log.covariate_names),
        )
        return cell

    def _checked_change(self, cell: Cell, logged: Simulator) -> Table:
        """`scored_on`, with each value as the scenario holds it."""
        changes = cell["scored_on"]
        if not isinstance(changes, dict):
            raise StagewiseError(
                "scored_on must be a table of the scenario's settings, such as "
                f"{{'group': 'children'}}, not {changes!r}."
            )
        if self._settings.estimators or self._settings.ladder:
            raise StagewiseError(
                "An off-policy estimate is of the log's own patients, so a study with estimators "
                "takes no scored_on."
            )
        assert logged.scenario
        scenario = logged.scenario.replace(**changes)
        tested = Simulator(scenario, logged.seed)
        for name, size in logged.stepper.shape.items():
            if size != tested.stepper.shape[name]:
                raise StagewiseError(
                    f"A policy must fit both problems, but the log's {name} is {size}, and under "
                    f"scored_on it is {tested.stepper.shape[name]}."
                )
        self._check_scoring(cell, tested)
        return {key: scenario.settings.get(key, value) for key, value in changes.items()}

    def _check_scoring(self, cell: Cell, simulator: Simulator, tried: str | None = None) -> None:
        """Find the oracle under any limit, and try any floor but the behaviour that was `tried`."""
        if "floor_policy" in cell and self._settings.ladder:
            raise StagewiseError("A ladder's errors are measured from random treatment: no floor.")
        floor = cells.floor_of(cell)
        if simulator.limit or floor not in (None, tried):
            evaluate(RandomPolicy(), simulator, 2, device="cpu", floor=floor)

    def _check_ladder(self, cell: Cell, simulator: Simulator) -> None:
        for key in cell.keys() & cells.OF_LADDER if not self._settings.ladder else ():
            raise StagewiseError(f"{key} is for a study of estimators, which has ladder = true.")
        rungs = check(
            "ladder_rungs", cell.get("ladder_rungs", "fixed"), Literal["fixed", "matched"]
        )
        if "frozen_policies" in cell:
            if rungs != "matched":
                raise StagewiseError("frozen_policies needs ladder_rungs = 'matched'.")
            for policy in frozen_policies(cell["frozen_policies"]):
                fitted_to(policy, simulator, CPU)


def _each_table(table: Any) -> list[Any]:
    """Every combination of the lists in a table, such as `{"drugs": [2, 3]}`."""
    if not isinstance(table, dict):
        return [table]
    values = itertools.product(*map(listed, table.values()))
    return [dict(zip(table, chosen, strict=True)) for chosen in values]


def _check_keys(grid: Table, fields: list[str]) -> None:
    """Refuse a key that is neither a grid's nor one of its scenarios' `fields`."""
    known = [*CELL, "agents", "logged_propensities", "dataset", "floor", "scored_on", "control"]
    known += [*Brief._fields, *cells.OF_LADDER, *fields]
    for key in grid:
        if key in STUDY_KEYS and key not in known:
            raise StagewiseError(f"{key} holds for the whole study, so it cannot be in a grid.")
        if key not in known:
            raise unknown("study key", key, dict.fromkeys([*known, *STUDY_KEYS]))
    fixed = [key for key in ("scenario", "patients", "behavior", *fields) if key in grid]
    fixed = [key for key in fixed if key != "limit"]  # which changes no log
    if "dataset" in grid and "dataset" not in fields and fixed:
        raise StagewiseError(
            f"A standard dataset fixes its scenario, size and behavior, so it takes no {fixed[0]}."
        )
