"""The keys of a study's file, read once into a record."""

import dataclasses
from collections.abc import Mapping
from dataclasses import field
from typing import Any, Self

from stagewise.agents.registry import agent_class
from stagewise.core.errors import StagewiseError
from stagewise.core.utilities.options import Count, Index, Options
from stagewise.envs.problems import PROBLEMS
from stagewise.evaluation.benchmark.plan.labels import labelled, labelled_estimators
from stagewise.evaluation.benchmark.plan.plain import listed, plain
from stagewise.evaluation.benchmark.plan.sweeps import takes

REFERENCES = {
    "oracle": "The rule that results are scored against",
    "lookahead": "The oracle, also counting a treatment's effect on later base rewards",
    "behavior": "The policy that made the log",
    "random": "Every allowed treatment alike",
    "least-cost": "Under a limit: the policy with the least cost",
}
PROBLEM_REFERENCES = {
    name: line for problem in PROBLEMS.values() for name, line in problem.references.items()
}
_USUAL_AGENTS = {"sal": "sal", "swl": "swl"}
Table = dict[str, Any]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings(Options):
    """A study's keys, as `Study` describes them. Agents and estimators are held by their labels.

    Nothing here builds a problem, so flags may change a file's settings before any is tried.
    """

    name: str = "benchmark"
    description: str = ""
    seeds: Count = 10
    first_seed: Index = 0
    eval_patients: Count = 10_000
    device: str = "auto"
    estimators: Table = field(default_factory=dict)
    options: dict[str, Table] = field(default_factory=dict)
    paper: list[Table] = field(default_factory=list)
    leaderboard: str = ""
    ranked_by: str = ""
    rivals: list[str] = field(default_factory=list)
    variants: dict[str, Table] = field(default_factory=dict)
    controls: bool | None = None
    online_steps: Count | None = None
    curve_patients: Index = 2000
    compile: bool = False
    ladder: bool = False
    problems: list[str] = field(default_factory=list)
    grid: list[Table] = field(default_factory=list)
    common: Table = field(default_factory=dict)  # every other key, which all grids share

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> Self:
        """From a file's contents, or the keywords of `Study`."""
        return cls().overridden(given)

    def overridden(self, changes: Mapping[str, Any]) -> Self:
        """With `changes` at the top and in every grid. Agents that go take their options along."""
        given = _normalised(plain(changes))
        own = {key: value for key, value in given.items() if key in STUDY_KEYS}
        common = {key: value for key, value in given.items() if key not in STUDY_KEYS}
        grid = [{key: one[key] for key in one if key not in common} for one in self.grid]
        changed = dataclasses.replace(self, **{"grid": grid} | own, common=self.common | common)
        if "options" in given or not given.keys() & {"agents", "estimators"}:
            return changed
        labels = changed.agents.keys() | changed.estimators.keys()
        kept = {label: options for label, options in self.options.items() if label in labels}
        return dataclasses.replace(changed, options=kept)

    def swept(self, sweep: dict[str, list[Any]]) -> Self:
        """With each of these options swept for every agent that has it."""
        options, unused = dict(self.options), set(sweep)
        for label, given in self.agents.items() if sweep else ():
            own = self.options_of(label, given)
            agent = own.get("agent", given)
            if agent in REFERENCES | PROBLEM_REFERENCES:
                continue
            taken = {name: sweep[name] for name in sweep if takes(agent_class(agent), name)}
            if taken:
                options[label] = own | {"sweep": taken}
                unused -= taken.keys()
        if unused:
            raise StagewiseError(f"No agent of this study has the option {min(unused)!r} to sweep.")
        return dataclasses.replace(self, options=options)

    def options_of(self, label: str, agent: Any) -> Table:
        """Those under `options`, or else a variant's, if the agent was given by that name alone."""
        named = isinstance(agent, str) and agent == label
        return dict(self.options.get(label, self.variants.get(label, {}) if named else {}))

    @property
    def runs_controls(self) -> bool:
        """By default they are run, unless a leaderboard has them stored."""
        return not self.leaderboard if self.controls is None else self.controls

    @property
    def grids(self) -> list[Table]:
        """Each grid, with the common keys and its `agents`."""
        usual = {"agents": {} if self.ladder else _USUAL_AGENTS}
        return [usual | self.common | grid for grid in self.grid or [{}]]

    @property
    def agents(self) -> Table:
        """Those of all grids."""
        return {label: agent for grid in self.grids for label, agent in grid["agents"].items()}


STUDY_KEYS = [one.name for one in dataclasses.fields(Settings) if one.name != "common"]


def _normalised(given: Table) -> Table:
    """Each key in one form, of the several that it may be given in."""
    forms: dict[str, Any] = {
        "agents": labelled,
        "estimators": labelled_estimators,
        "problems": _names,
        "rivals": _names,
        "grid": lambda grids: list(map(_with_labels, _tables("grid", grids or []))),
        "options": lambda options: _table_of_tables("options", options),
        "variants": lambda variants: _table_of_tables("variants", variants),
        "paper": lambda entries: [_table_of_tables("paper", e) for e in _tables("paper", entries)],
    }
    return {key: forms[key](value) if key in forms else value for key, value in given.items()}


def _names(given: Any) -> list[str]:
    return list(map(str, listed(given)))


def _with_labels(grid: Table) -> Table:
    return grid | {"agents": labelled(grid["agents"])} if "agents" in grid else grid


def _tables(name: str, values: Any) -> list[Table]:
    if not isinstance(values, list) or not all(isinstance(value, dict) for value in values):
        raise StagewiseError(f"{name} must be given as TOML tables. See docs/benchmarks.md.")
    return values


def _table_of_tables(name: str, table: Any) -> dict[str, Table]:
    for key, inner in _tables(name, [table])[0].items():
        _tables(f"{name}.{key}", [inner])
    return table
