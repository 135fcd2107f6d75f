"""What a problem's file declares about itself."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from stagewise.core.utilities.options import Options
from stagewise.envs.dynamics import Dynamics
from stagewise.envs.records import Visit

# The reference of every problem that has a hidden state and can filter it.
FILTER = {"filter": "On epicare and generated: the Bayes filter, which sees what agents see"}


@dataclasses.dataclass(frozen=True)
class Preset:
    """A named scenario. It gets a Gymnasium id, and with `patients` a standard dataset.

    Attributes:
        changes: how it differs from the family's defaults.
        patients: the size of the standard dataset, which the behaviour `source` logs.
        instance_seed: the instance that the standard dataset is of.
    """

    description: str
    changes: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    patients: int | None = None
    instance_seed: int = 0


@dataclasses.dataclass(frozen=True)
class Problem:
    """A built-in problem: its dynamics, its settings and its presets.

    Attributes:
        build: makes the dynamics from the settings and an instance seed.
        source: who designed the problem.
        settings: a dataclass of what can be changed, with its defaults.
        fixed: those of its fields that cannot be changed here. It or `settings` may also state
            `horizon` and `covariates`, which are otherwise found by building an instance.
        references: a line on each of the dynamics' `reference_policies`, by name.
        picture: draws an episode on a Matplotlib figure, from its visits and the horizon. Without
            it, the picture is of the covariates, treatments and rewards.
    """

    build: Callable[[Any, int], Dynamics]
    presets: Mapping[str, Preset]
    source: str
    settings: type[Options] = Options
    fixed: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    references: Mapping[str, str] = dataclasses.field(default_factory=dict)
    picture: Callable[[Any, list[Visit], int], None] | None = None

    def settle(self, changes: Mapping[str, Any]) -> Options:
        """The checked settings, with defaults for whatever `changes` leaves open."""
        names = {field.name for field in dataclasses.fields(self.settings)}
        return self.settings(**{k: v for k, v in {**changes, **self.fixed}.items() if k in names})

    @property
    def defaults(self) -> dict[str, Any]:
        """The settings that can be changed."""
        fields = dataclasses.fields(self.settings)
        return {field.name: field.default for field in fields if field.name not in self.fixed}
