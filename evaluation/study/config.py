"""What a study runs: agents on a grid of settings, over seeds."""

import contextlib
import itertools
import json
from typing import Any, NamedTuple

from stagewise.agents.registry import AGENTS, agent_class, make_agent_with
from stagewise.core.devices import in_float32
from stagewise.core.errors import MissingExtraError, StagewiseError, unknown
from stagewise.core.files import PathLike, read_toml
from stagewise.core.options import Count, Feedback, Index, check
from stagewise.envs import Scenario, Simulator, check_dynamics
from stagewise.envs.outside import is_outside
from stagewise.envs.problems import PRESETS, PROBLEMS
from stagewise.envs.scenario import setting_names
from stagewise.evaluation.estimators.estimate import parse_estimator
from stagewise.evaluation.study import fingerprint, shipping
from stagewise.evaluation.study.catalogue import suite_settings
from stagewise.evaluation.study.labels import labelled, require_own_label
from stagewise.offline_data import collect
from stagewise.offline_data.behaviors import default_behavior
from stagewise.offline_data.collection import check_log_size

REFERENCES = {
    "oracle": "The rule that results are scored against",
    "lookahead": "The oracle, also counting a treatment's effect on later base rewards",
    "behavior": "The policy that made the log",
    "random": "Every allowed treatment alike",
}
PROBLEM_REFERENCES = {
    name: line for problem in PROBLEMS.values() for name, line in problem.references.items()
}
NOT_APPLICABLE = "not applicable"  # a run's status, beside "ok" and "failed"
TUNING_FROM = 500  # seeds from here up are for tuning, and those below for reporting
# A leaderboard's budget of steps: 100,000, rounded up to whole rollouts of Stable-Baselines3's PPO.
ONLINE_STEPS = 102_400
_CELL = {"scenario": "paper-tables", "patients": 800, "behavior": None, "feedback": "total"}
_STUDY: dict[str, Any] = {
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
}


class Task(NamedTuple):
    """One run, as JSON values."""

    cell: dict[str, Any]  # the scenario's name and changed fields, patients, behavior, feedback
    label: str
    agent: str
    options: dict[str, Any]
    seed: int
    eval_patients: int
    device: str
    estimators: list[str]
    payload: str = ""  # the agent itself, if the run's process cannot import it
    code: str = ""  # a fingerprint of the researcher's own code in the run, if there is any
    reference: bool = False  # whether `agent` names a reference policy, which is not fitted
    ranked: bool = False  # whether the run is for a leaderboard
    online_steps: int | None = None  # an online agent's budget


def scenario_of(cell: dict[str, Any]) -> Scenario:
    """The scenario that a cell describes."""
    return Scenario.preset(cell["scenario"], **{k: v for k, v in cell.items() if k not in _CELL})


def canonical(value: Any) -> str:
    """Text that is equal for equal JSON values."""
    return json.dumps(value, sort_keys=True)


class Study:
    """A checked benchmark configuration. Its keywords are the keys of a study's TOML file.

    `Study(scenario="smooth", horizon=[5, 10], agents=["sal", "joint"], seeds=20)` runs every
    combination of the lists. docs/benchmarks.md lists the keys.
    """

    def __init__(self, **settings: Any) -> None:
        self._given = settings
        self.settings = {key: settings.get(key, default) for key, default in _STUDY.items()}
        for key, kind in {"seeds": Count, "first_seed": Index, "eval_patients": Count}.items():
            self.settings[key] = check(key, self.settings[key], kind)
        for key in ("name", "description", "device", "leaderboard"):
            check(key, self.settings[key], str)
        budget = check("online_steps", self.settings["online_steps"], Count | None)
        self.settings["online_steps"] = budget or (ONLINE_STEPS if self._is_ranked else None)
        for estimator in _listed(self.settings["estimators"]):
            parse_estimator(estimator)
        self.settings["estimators"] = _listed(self.settings["estimators"])
        self.agents: dict[str, dict[str, Any]] = {}  # by label: the agent's name and options
        self._objects: dict[str, Any] = {}  # by label: the agents that are sent by value
        self._runs: list[tuple[dict[str, Any], str]] = []
        self._cells: dict[str, dict[str, Any]] = {}
        self._left_out: dict[str, str] = {}  # a leaderboard's scenarios that lack their extra
        self._sound: list[Scenario] = []  # the researcher's own that have passed check_dynamics
        self._references = set(REFERENCES)  # and those of the study's problems
        common = {key: value for key, value in settings.items() if key not in (*_STUDY, "grid")}
        for grid in _tables("grid", settings.get("grid") or [{}]):
            _check_keys(grid, common)
            self._add(_CELL | common | grid)
        for label in _tables("options", [self.settings["options"]])[0]:
            if label not in self.agents:
                raise StagewiseError(f"There are options for {label!r}, which is not among agents.")
        for entry in _tables("paper", self.settings["paper"]):
            _tables("paper", list(entry.values()))
        if len(self._runs) * self.settings["seeds"] > 1_000_000:
            raise StagewiseError("A study is limited to a million runs.")

    @classmethod
    def load(cls, path: PathLike) -> "Study":
        """Read a TOML file."""
        return cls(**read_toml(path))

    @classmethod
    def suite(cls, name: str) -> "Study":
        """One of the built-in `suites()`."""
        return cls(**suite_settings(name))

    def replace(self, **changes: Any) -> "Study":
        """A copy with some keys changed, in every grid."""
        return Study(**override(self._given, changes))

    def _with_built_in(self) -> "Study":
        """A copy that also has the log's own policy, and each built-in agent that can take part."""
        if not self._is_ranked:
            raise StagewiseError("--run-built-in is for a leaderboard, such as --suite core.")
        kinds = {"doses" if Simulator(scenario_of(cell)).doses else "arms" for cell in self.cells}
        installed = []
        for name in sorted(AGENTS):
            with contextlib.suppress(MissingExtraError):
                if kinds & set(agent_class(name)._takes):
                    installed.append(name)
        agents = labelled([*installed, "behavior"]) | labelled(self._given.get("agents", []))
        return self.replace(agents=agents, options=self.settings["options"])

    @property
    def _is_ranked(self) -> bool:
        return bool(self.settings["leaderboard"])

    @property
    def seeds(self) -> range:
        """The seeds that are run."""
        first = self.settings["first_seed"]
        return range(first, first + self.settings["seeds"])

    @property
    def cells(self) -> list[dict[str, Any]]:
        """The settings that are compared."""
        return list(self._cells.values())

    def tasks(self) -> list[Task]:
        """Every run. Those that share a log are adjacent, and early seeds finish first."""
        common = {key: self.settings[key] for key in ("eval_patients", "device", "estimators")}
        common |= {"ranked": self._is_ranked, "online_steps": self.settings["online_steps"]}
        payloads = {label: shipping.pack(label, agent) for label, agent in self._objects.items()}
        codes, runs = {}, []
        for cell, label in self._runs:
            if (key := (label, cell["scenario"])) not in codes:
                agent = self._objects.get(label, self.agents[label]["agent"])
                codes[key] = own_code(agent, cell["scenario"])
            sent: dict[str, Any] = {"payload": payloads.get(label, ""), "code": codes[key]}
            sent["reference"] = self._is_reference(self.agents[label]["agent"])
            runs.append(Task(cell, label, seed=0, **self.agents[label], **common, **sent))
        return [run._replace(seed=seed) for seed in self.seeds for run in runs]

    def _add(self, grid: dict[str, Any]) -> None:
        agents = labelled(grid.pop("agents", ["sal", "swl"]))
        labels = list(agents)
        axes = {key: _listed(values) for key, values in grid.items()}
        ranked = self._is_ranked  # then stored runs may be all that is shown
        for key, values in (axes if ranked else {"agents": labels} | axes).items():
            if not values:
                raise StagewiseError(f"{key} is an empty list.")
        cells = []
        for values in itertools.product(*axes.values()):
            cell = dict(zip(axes, values, strict=True))
            try:
                cells.append(self._checked(cell))
            except MissingExtraError as error:
                if not ranked:
                    raise
                self._left_out[cell["scenario"]] = str(error)
        online = {label: self._add_agent(label, agent) for label, agent in agents.items()}
        for cell in cells:
            self._cells[canonical(cell)] = cell
            for label in labels:
                run = (cell | {"feedback": "online"} if online[label] else cell, label)
                if run not in self._runs:
                    self._runs.append(run)

    @in_float32()
    def _checked(self, cell: dict[str, Any]) -> dict[str, Any]:
        """The cell with its horizon, any version, and whatever differs from its preset."""
        if str(cell["scenario"]).startswith("__main__:"):
            raise StagewiseError(
                "A run cannot import a scenario from a script. Put it in a module."
            )
        scenario = scenario_of(cell)
        check("feedback", cell["feedback"], Feedback)
        simulator = Simulator(scenario, self.settings["first_seed"])
        check_log_size(simulator, cell["patients"])
        if is_outside(scenario.family) and scenario not in self._sound:
            check_dynamics(simulator)
            self._sound.append(scenario)
        self._references |= simulator.references.keys() - AGENTS.keys()
        if cell["behavior"] is None:
            cell = cell | {"behavior": default_behavior(simulator)}
        collect(simulator, 1, check("behavior", cell["behavior"], str))
        return {key: cell[key] for key in _CELL} | {"horizon": scenario.horizon} | _named(scenario)

    def _is_reference(self, name: str) -> bool:
        return name in self._references or name in PROBLEM_REFERENCES

    @in_float32()
    def _add_agent(self, label: str, agent: Any) -> bool:
        """Check an agent and its options, and say whether it learns online."""
        given = _tables("options", [self.settings["options"]])[0].get(label, {})
        options = dict(_tables(f"options.{label}", [given])[0])
        agent = options.pop("agent", agent)
        name = agent if isinstance(agent, str) else shipping.name_of(agent_class(agent))
        self.agents[label] = {"agent": name, "options": options}
        if self._is_reference(name):
            if options or label != name:
                raise StagewiseError(f"The reference {name} takes no options and no other label.")
            return False
        if label in self._references:
            raise StagewiseError(f"The label {label!r} is kept for the reference policy.")
        for key in options.keys() & {"feedback", "seed"}:
            raise StagewiseError(f"The study sets each run's {key}: it is no option of {label}.")
        try:
            canonical(options)
        except TypeError as error:
            raise StagewiseError(f"The options of {label} must be TOML values: {error}.") from error
        if (found := shipping.in_this_process("agent", agent)) is not None:
            self._objects[label] = found
            shipping.pack(label, found)
        found = agent_class(name if found is None else found)
        if isinstance(found, type):
            make_agent_with(
                name if label not in self._objects else found,
                options,
                seed=0,
                device="cpu",
                feedback="total",
            )
        elif options:
            raise StagewiseError(f"{label} is an instance already, so it takes no options.")
        else:
            options |= shipping.stated_options(found)
        if label in AGENTS or label in PROBLEM_REFERENCES:
            require_own_label(label, name, options, self._objects.get(label), self._is_ranked)
        return not hasattr(found, "fit")


def own_code(agent: Any, scenario: str) -> str:
    """A fingerprint of whichever of an agent and a scenario is the researcher's own."""
    parts = [] if isinstance(agent, str) else [fingerprint.of_object(agent)]
    names = [name for name in (agent, scenario) if is_outside(name)]
    parts += [fingerprint.of_module(name.partition(":")[0]) for name in names]
    return fingerprint.digest(parts) if parts else ""


def _named(scenario: Scenario) -> dict[str, Any]:
    """The settings that a cell states."""
    named = settings = scenario.settings
    if scenario.name in PRESETS:
        usual = Scenario.preset(scenario.name)
        stated = PRESETS[scenario.name][1].changes.keys() & scenario.options.keys()
        named = {"family": scenario.family} if scenario.family != usual.family else {}
        before = vars(usual) | usual.options
        named |= {k: v for k, v in settings.items() if v != before.get(k) or k in stated}
    return named


def _check_keys(grid: dict[str, Any], common: dict[str, Any]) -> None:
    scenarios = _listed((_CELL | common | grid)["scenario"])
    fields = [name for preset in scenarios or [None] for name in setting_names(preset)]
    for table, further in ((common, [*_STUDY, "grid"]), (grid, [])):
        known = list(dict.fromkeys([*_CELL, "agents", *fields, *further]))
        for key in table:
            if key not in known:
                raise unknown("study key", key, known)


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _tables(name: str, values: Any) -> list[dict[str, Any]]:
    if not isinstance(values, list | tuple) or not all(isinstance(v, dict) for v in values):
        raise StagewiseError(f"{name} must be given as TOML tables. See docs/benchmarks.md.")
    return list(values)


def override(settings: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """`settings` with `changes` applied at the top and in every grid."""
    grids = _tables("grid", settings.get("grid", []))
    kept = [{key: value for key, value in grid.items() if key not in changes} for grid in grids]
    result = settings | {"grid": kept} | changes
    if "agents" in changes and "options" not in changes:
        options = _tables("options", [settings.get("options", {})])[0]
        result["options"] = {k: v for k, v in options.items() if k in labelled(changes["agents"])}
    return result
