"""What a study runs: agents on a grid of settings, over seeds."""

import itertools
from typing import Any, NamedTuple

from stagewise.agents.registry import AGENTS, agents_with, is_installed
from stagewise.core.devices import in_float32
from stagewise.core.errors import MissingExtraError, StagewiseError, unknown
from stagewise.core.utilities.docstrings import described_as
from stagewise.core.utilities.files import PathLike, read_toml
from stagewise.core.utilities.options import Count, Feedback, Index, check
from stagewise.envs import Scenario, Simulator, check_dynamics
from stagewise.envs.contract.outside import is_outside
from stagewise.evaluation.design import cells, fingerprint, shipping
from stagewise.evaluation.design.briefs import Brief
from stagewise.evaluation.design.cells import Cell, canonical, scenario_of
from stagewise.evaluation.design.entrants import Entrant, checked_agent, checked_estimator
from stagewise.evaluation.design.labels import labelled, labelled_estimators
from stagewise.evaluation.design.settings import (
    DEFAULTS,
    PROBLEM_REFERENCES,
    REFERENCES,
    USUAL_AGENTS,
    listed,
    override,
    tables,
    with_defaults,
)
from stagewise.evaluation.estimators.estimate import METHODS
from stagewise.evaluation.leaderboards.catalogue import suite_settings
from stagewise.offline_data import collect
from stagewise.offline_data.behaviors import default_behavior
from stagewise.offline_data.collection import check_log_size

NOT_APPLICABLE = "not applicable"  # a run's status, beside "ok" and "failed"
TUNING_FROM = 500  # seeds from here up are for tuning, and those below for reporting
# A leaderboard's budget of steps: 100,000, rounded up to whole rollouts of Stable-Baselines3's PPO.
ONLINE_STEPS = 102_400


class RunPlan(NamedTuple):
    """One run, as JSON values."""

    cell: dict[str, Any]  # the scenario's name and changed fields, patients, behavior, feedback
    label: str
    agent: str
    options: dict[str, Any]
    seed: int
    eval_patients: int
    device: str
    estimators: dict[str, dict[str, Any]]  # by label: the name, options and any payload
    payload: str = ""  # the agent itself, if the run's process cannot import it
    code: str = ""  # a fingerprint of the researcher's own code in the run, if there is any
    reference: bool = False  # whether `agent` names a reference policy, which is not fitted
    ranked: bool = False  # whether the run is for a leaderboard
    online_steps: int | None = None  # an online agent's budget
    curve_patients: int = 0  # that each checkpoint is scored on
    ladder: bool = False  # whether `agent` is an estimator, to be tried on the cell's ladder
    compile: bool = False  # whether true values are from the compiled path


@described_as(Brief)
class Study:
    """A checked benchmark configuration. Its keywords are the keys of a study's TOML file.

    `Study(scenario="smooth", horizon=[5, 10], agents=["sal", "joint"], seeds=20)` runs every
    combination of the lists. Each combination of a scenario, its settings and its log is a cell.

    Args:
        settings: the keys that follow, and any setting of the scenario, such as `horizon`.
        scenario: presets, or your own `Dynamics` as `package.module:Class`. By default
            `paper-tables`.
        patients: the size of the training log. By default 800.
        behavior: the policy that makes the log, as `collect` names it. By default `match:0.5`, or
            for doses `source`.
        feedback: what agents are told of the rewards: `total`, the default, or `stage`.
        logged_propensities: False withholds the propensities from agents and estimators.
        dataset: standard datasets, in place of a scenario, size and behaviour. The instance and the
            log are then the same at every seed, tuning seeds too.
        agents: names, labels or `package.module:Class`. In Python they may also be classes,
            instances or `{label: agent}`. By default `sal` and `swl`.
        options: by label, an agent's or estimator's options. Among them, `agent` says which agent a
            label stands for.
        grid: a list of tables of the keys above. Each is added to those outside it, and the study
            has the cells of them all.
        seeds: how many seeds to run. By default 10.
        first_seed: the first of them. By default 0; seeds from 500 are for tuning.
        eval_patients: the number of test patients. By default 10,000.
        curve_patients: the number of test patients for each checkpoint. By default 2,000; 0 scores
            none.
        device: `auto`, the default, `cpu`, `cuda` or `mps`.
        compile: whether test patients are rolled out as compiled graphs.
        estimators: off-policy estimators, which value each agent's policy from a second log.
            `k-ipwe:M` allows M mismatches, and `dr:estimated` ignores logged propensities.
        ladder: whether to rank the estimators on ten fixed policies, with no agents.
        leaderboard: a name such as `core-2`. The agents are then ranked, among its stored runs.
        online_steps: an online agent's budget of steps. By default there is none, but on a
            leaderboard it is 102,400.
        problems: keeps the study to the cells with these names, tags or scenarios.
        name: the title of the report, and the command's default folder.
        description: a sentence for the report.
        paper: published figures to show beside ours, as the built-in suites have them.
    """

    def __init__(self, **settings: Any) -> None:
        self._given = settings
        self.settings = {key: settings.get(key, default) for key, default in DEFAULTS.items()}
        kinds: dict[str, Any] = {"seeds": Count, "first_seed": Index, "eval_patients": Count}
        kinds |= {
            "curve_patients": Index,
            "ladder": bool,
            "compile": bool,
            "online_steps": Count | None,
        }
        kinds |= dict.fromkeys(("name", "description", "device", "leaderboard"), str)
        for key, kind in kinds.items():
            self.settings[key] = check(key, self.settings[key], kind)
        if self._is_ranked:
            self.settings["online_steps"] = self.settings["online_steps"] or ONLINE_STEPS
        self.settings["problems"] = list(map(str, listed(self.settings["problems"])))
        self._options = tables("options", [self.settings["options"]])[0]
        self._estimators = {
            label: self._estimator(label, estimator)
            for label, estimator in labelled_estimators(self.settings["estimators"]).items()
        }
        self.settings["estimators"] = list(self._estimators)
        self._entrants: dict[str, Entrant] = {}  # the agents, or on a ladder the estimators
        self._runs: list[tuple[Cell, str]] = []
        self._cells: dict[str, Cell] = {}
        self._briefs: dict[str, Brief] = {}  # of the problems that have a name
        self._own: dict[str, list[str]] = {}  # each problem's own references
        self._offered: list[str] = []  # what `problems` may name
        self._left_out: dict[str, str] = {}  # a leaderboard's scenarios that lack their extra
        self._sound: list[Scenario] = []  # the researcher's own that have passed check_dynamics
        self._references = set(REFERENCES)  # and those of the study's problems
        common = {key: value for key, value in settings.items() if key not in (*DEFAULTS, "grid")}
        for grid in tables("grid", settings.get("grid") or [{}]):
            self._add(with_defaults(grid, common))
        self._runs = [run for run in self._runs if not self._is_out_of_place(*run)]
        for name in self.settings["problems"]:
            if name not in self._offered:
                raise unknown("problem", name, dict.fromkeys(self._offered))
        known = {*self._estimators, *(one.sweep or label for label, one in self._entrants.items())}
        for label in self._options.keys() - known:
            raise StagewiseError(f"There are options for {label!r}, which is not among agents.")
        # By label: the agent's name and options.
        self.agents = {label: one.describe() for label, one in self._entrants.items()}
        for entry in tables("paper", self.settings["paper"]):
            tables("paper", list(entry.values()))
        if len(self._runs) * self.settings["seeds"] > 1_000_000:
            raise StagewiseError("A study is limited to a million runs.")

    @classmethod
    def load(cls, path: PathLike) -> "Study":
        """Read a TOML file.

        Args:
            path: the study's file.
        """
        return cls(**read_toml(path))

    @classmethod
    def suite(cls, name: str) -> "Study":
        """One of the built-in `suites()`.

        Args:
            name: its name. Without a version, as in `core`, it means the newest.
        """
        return cls(**suite_settings(name))

    def replace(self, **changes: Any) -> "Study":
        """A copy with some keys changed, in every grid.

        Args:
            changes: keys of `Study`, by name.
        """
        return Study(**override(self._given, changes))

    def _with_built_in(self) -> "Study":
        """A copy that also has the log's own policy, and each built-in agent that can take part."""
        if not self._is_ranked:
            raise StagewiseError("--run-built-in is for a leaderboard, such as --suite core.")
        if self._is_ladder:
            ours = {name: name for name in METHODS if name != "k-ipwe"}  # by default it is ipw
            own = labelled_estimators(self._given.get("estimators", []))
            return self.replace(estimators=ours | own, options=self._options)
        kinds = {"doses" if Simulator(scenario_of(cell)).doses else "arms" for cell in self.cells}
        able = {name for kind in kinds for name in agents_with(**{kind: True})}
        installed = sorted(filter(is_installed, able))
        references = ["behavior", *sorted(self._reachable())]
        agents = labelled([*installed, *references]) | labelled(self._given.get("agents", []))
        return self.replace(agents=agents, options=self.settings["options"])

    def _reachable(self) -> set[str]:
        return {brief.reachable for brief in self._briefs.values()} - {""}

    @property
    def _is_ranked(self) -> bool:
        return bool(self.settings["leaderboard"])

    @property
    def _is_ladder(self) -> bool:
        return bool(self.settings["ladder"])

    @property
    def seeds(self) -> range:
        """The seeds that are run."""
        first = self.settings["first_seed"]
        return range(first, first + self.settings["seeds"])

    @property
    def cells(self) -> list[dict[str, Any]]:
        """The settings that are compared."""
        return list(self._cells.values())

    def tasks(self) -> list[RunPlan]:
        """Every run. Those that share a log are adjacent, and early seeds finish first."""
        shared = ("eval_patients", "device", "online_steps", "curve_patients", "ladder", "compile")
        common = {key: self.settings[key] for key in shared} | {"ranked": self._is_ranked}
        estimators = {} if self._is_ladder else self._estimators
        common["estimators"] = {label: _packed(label, one) for label, one in estimators.items()}
        packed = {label: _packed(label, one) for label, one in self._entrants.items()}
        codes, runs = {}, []
        for cell, label in self._runs:
            name, options, payload = packed[label].values()
            if (key := (label, *cells.own_names(cell))) not in codes:
                others = (one.code for one in estimators.values())
                codes[key] = fingerprint.of_own([self._entrants[label].code, *key[1:], *others])
            sent: dict[str, Any] = {"payload": payload, "code": codes[key]}
            sent["reference"] = not self._is_ladder and self._is_reference(name)
            runs.append(RunPlan(cell, label, name, options, seed=0, **common, **sent))
        return [run._replace(seed=seed) for seed in self.seeds for run in runs]

    def _add(self, grid: dict[str, Any]) -> None:
        agents = labelled(grid.pop("agents", [] if self._is_ladder else USUAL_AGENTS))
        if self._is_ladder and agents:
            raise StagewiseError(
                "This study ranks estimators on fixed policies, so it takes no agents. Name "
                "estimators instead, with --estimators."
            )
        brief = Brief.of({key: grid.pop(f"_{key}") for key in Brief._fields if f"_{key}" in grid})
        if brief != Brief() and not brief.problem:
            raise StagewiseError("A grid that describes its problem must name it, with `problem`.")
        axes = {key: listed(values) for key, values in grid.items()}
        entrants = {"estimators": self._estimators} if self._is_ladder else {"agents": agents}
        # A leaderboard's stored runs may be all that is shown.
        for key, values in (axes if self._is_ranked else entrants | axes).items():
            if not values:
                raise StagewiseError(f"{key} is an empty list.")
        rows = [
            dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())
        ]
        found = [cell for row in rows if (cell := self._cell(row, brief))]
        if brief.problem and len({cells.problem_of(cell) for cell in found}) == 1:
            self._briefs[cells.problem_of(found[0])] = brief
        own = dict(self._estimators) if self._is_ladder else {}
        for label, agent in agents.items():
            own |= self._agent(label, agent)
        self._entrants |= own
        for cell in found:
            self._cells[canonical(cell)] = cell
            for label, entrant in own.items():
                run = (cell | {"feedback": "online"} if entrant.online else cell, label)
                if run not in self._runs:
                    self._runs.append(run)

    def _cell(self, cell: Cell, brief: Brief) -> Cell | None:
        """The checked cell; None if the study is narrowed to others, or it lacks its extra."""
        if "standard_dataset" in cell:
            cell = cell | cells.of_dataset(cell["standard_dataset"])
        names = [
            brief.problem,
            *brief.tags,
            str(cell["scenario"]),
            cell.get("standard_dataset", ""),
        ]
        names = list(filter(None, names))
        self._offered += names
        if self.settings["problems"] and not set(names) & set(self.settings["problems"]):
            return None
        try:
            return self._checked(cell, brief)
        except MissingExtraError as error:
            if not self._is_ranked:
                raise
            self._left_out[cell["scenario"]] = str(error)
            return None

    @in_float32()
    def _checked(self, cell: Cell, brief: Brief) -> Cell:
        cells.require_importable(cell)
        scenario = scenario_of(cell)
        check("feedback", cell["feedback"], Feedback)
        check("logged_propensities", cell.get("logged_propensities", True), bool)
        simulator = Simulator(scenario, self.settings["first_seed"])
        check_log_size(simulator, cell["patients"])
        if is_outside(scenario.family) and scenario not in self._sound:
            check_dynamics(simulator)
            self._sound.append(scenario)
        self._references |= simulator.references.keys() - AGENTS.keys()
        if cell["behavior"] is None:
            cell = cell | {"behavior": default_behavior(simulator)}
        log = collect(simulator, 1, check("behavior", cell["behavior"], str))
        if brief.harm and brief.harm not in log.measures:
            raise unknown(f"measure of {brief.problem}", brief.harm, log.measures)
        if brief.reachable and brief.reachable not in simulator.references:
            raise unknown(f"reference of {brief.problem}", brief.reachable, simulator.references)
        self._own[cells.problem_of(cell := cells.stated(cell, scenario))] = [*simulator.references]
        return cell

    def _is_out_of_place(self, cell: Cell, label: str) -> bool:
        """Whether this is another problem's reachable reference, which the cell does not have."""
        return label in self._reachable() and label not in self._own[cells.problem_of(cell)]

    def _is_reference(self, name: object) -> bool:
        return isinstance(name, str) and (name in self._references or name in PROBLEM_REFERENCES)

    def _options_of(self, label: str) -> dict[str, Any]:
        return dict(tables(f"options.{label}", [self._options.get(label, {})])[0])

    def _agent(self, label: str, agent: Any) -> dict[str, Entrant]:
        """By label, each of an agent's settings."""
        options = self._options_of(label)
        if self._is_reference(agent := options.pop("agent", agent)):
            if options or label != agent:
                raise StagewiseError(f"The reference {agent} takes no options and no other label.")
            return {label: Entrant(agent, {})}
        if label in self._references:
            raise StagewiseError(f"The label {label!r} is kept for the reference policy.")
        return checked_agent(label, agent, options, label in PROBLEM_REFERENCES, self._is_ranked)

    def _estimator(self, label: str, estimator: Any) -> Entrant:
        options = self._options_of(label)
        estimator = options.pop("estimator", estimator)
        return checked_estimator(label, estimator, options, self._is_ranked and self._is_ladder)


def _packed(label: str, entrant: Entrant) -> dict[str, Any]:
    payload = "" if entrant.sent is None else shipping.pack(label, entrant.sent)
    return {"name": entrant.name, "options": entrant.options, "payload": payload}
