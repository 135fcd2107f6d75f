"""Named datasets, regenerated from their seeds. A released entry never changes."""

from typing import NamedTuple

from stagewise.core.errors import StagewiseError, task_hint, unknown
from stagewise.envs import Scenario, Simulator
from stagewise.envs.problems import PRESETS
from stagewise.offline_data.collection import collect
from stagewise.offline_data.dataset import Dataset


class Recipe(NamedTuple):
    """How a standard dataset is drawn."""

    scenario: str
    horizon: int | None  # None is the preset's
    patients: int
    behavior: str
    instance_seed: int = 0
    seed: int = 1

    @property
    def resolved(self) -> Scenario:
        scenario = Scenario.preset(self.scenario)
        return scenario.replace(horizon=self.horizon or scenario.horizon)

    @property
    def description(self) -> str:
        horizon = self.resolved.horizon or Simulator(self.resolved, self.instance_seed).horizon
        return f"{self.scenario}, horizon {horizon}, {self.patients} patients, {self.behavior}"


_ENTRIES = {
    "paper-short-v0": Recipe("paper-tables", 5, 800, "match:0.5"),
    "paper-small-v0": Recipe("paper-tables", 10, 400, "match:0.5"),
    "paper-medium-v0": Recipe("paper-tables", 10, 800, "match:0.5"),
    "paper-large-v0": Recipe("paper-tables", 10, 4000, "match:0.5"),
    "paper-expert-v0": Recipe("paper-tables", 10, 4000, "match:0.8"),
    "paper-long-v0": Recipe("paper-tables", 30, 800, "match:0.5"),
    "smooth-confounded-v0": Recipe("smooth", 5, 4000, "confounded:0.1"),
    "delayed-v0": Recipe("delayed", 10, 4000, "uniform"),
    "smart-v0": Recipe("smart", 2, 2000, "uniform"),
} | {
    f"{name}-v0": Recipe(name, None, preset.patients, "source", preset.instance_seed)
    for name, (_, preset) in PRESETS.items()
    if preset.patients
}


def standard_datasets() -> dict[str, str]:
    """The standard datasets' names, each with a one-line description."""
    return {name: entry.description for name, entry in _ENTRIES.items()}


def recipe_of(name: object) -> Recipe:
    """That of a standard dataset."""
    if not isinstance(name, str) or name not in _ENTRIES:
        if hint := task_hint(name):
            raise StagewiseError(f"Unknown standard dataset {name!r}.{hint}")
        error = unknown("standard dataset", name, _ENTRIES)
        raise StagewiseError(f"{error} A leaderboard's logs come from load_task instead.")
    return _ENTRIES[name]


def standard_dataset(name: str) -> tuple[Dataset, Simulator]:
    """A standard dataset, always drawn on the CPU, and the problem instance to evaluate on.

    Args:
        name: one of `standard_datasets()`. For a leaderboard's logs, see `load_task`.
    """
    entry = recipe_of(name)
    simulator = Simulator(entry.resolved, entry.instance_seed)
    data = collect(simulator, entry.patients, entry.behavior, entry.seed)
    data.metadata["name"] = name
    return data, simulator
