"""The keys of a study's file."""

from typing import Any, NamedTuple

from stagewise.core.utilities.options import Count, Index
from stagewise.core.utilities.records import Record
from stagewise.evaluation.benchmark.records.cell import Table
from stagewise.evaluation.benchmark.records.run import Kind

_USUAL_AGENTS = {"sal": "sal", "swl": "swl"}
BY_LABEL = ("options", "variants")  # the study's keys that a grid may add to


class Grid(NamedTuple):
    """One of a study's grids, with all that holds for it."""

    axes: Table  # the keys that make its cells
    agents: Table  # by label
    options: dict[str, Table]
    variants: dict[str, Table]

    def options_of(self, label: str, given: Any) -> Table:
        """An entrant's options. They start from a variant's, if it was given by that name alone."""
        is_named = isinstance(given, str) and given == label
        options = self.options.get(label, {})
        if is_named and not options.keys() & {"agent", "estimator"}:
            return self.variants.get(label, {}) | options
        return dict(options)


class Settings(Record):
    """A study's keys, as `Study` describes them. Agents and estimators are held by their labels.

    Nothing here builds a problem, so flags may change a file's settings before any is tried.
    """

    name: str = "benchmark"
    description: str = ""
    seeds: Count = 10
    first_seed: Index = 0
    trials: Count = 1
    eval_patients: Count = 10_000
    device: str = "auto"
    estimators: Table = {}
    options: dict[str, Table] = {}
    by_problem: dict[str, dict[str, Table]] = {}
    paper: list[dict[str, Table]] = []
    leaderboard: str = ""
    ranked_by: str = ""
    rivals: list[str] = []
    variants: dict[str, Table] = {}
    controls: bool | None = None
    online_steps: Count | None = None
    new_patients: Count | None = None
    curve_patients: Index = 2000
    compile: bool = False
    ladder: bool = False
    problems: list[str] = []
    grid: list[Table] = []
    common: Table = {}  # every other key, which all grids share

    @property
    def kind(self) -> Kind:
        """What it ranks."""
        return "estimator" if self.ladder else "agent"

    @property
    def seed_range(self) -> range:
        """The seeds that are run."""
        return range(self.first_seed, self.first_seed + self.seeds)

    @property
    def runs_controls(self) -> bool:
        """By default they are run, unless a leaderboard has them stored."""
        return not self.leaderboard if self.controls is None else self.controls

    @property
    def grids(self) -> list[Grid]:
        """A grid's own options for a label are added to the study's."""
        found = []
        for grid in self.grid or [{}]:
            axes = self.common | grid
            agents = axes.pop("agents", {} if self.ladder else _USUAL_AGENTS)
            tables = (by_label(getattr(self, key), axes.pop(key, {})) for key in BY_LABEL)
            found.append(Grid(axes, agents, *tables))
        return found

    @property
    def agents(self) -> Table:
        """Those of all grids."""
        return {label: agent for grid in self.grids for label, agent in grid.agents.items()}


STUDY_KEYS = [name for name in Settings.model_fields if name != "common"]


def by_label(options: dict[str, Table], added: dict[str, Table]) -> dict[str, Table]:
    """Each label's options from both tables. The second has the last word."""
    return {label: options.get(label, {}) | added.get(label, {}) for label in options | added}
