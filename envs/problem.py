"""What a problem's file declares about itself."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from stagewise.core.options import Options
from stagewise.envs.dynamics import Dynamics


@dataclasses.dataclass(frozen=True)
class Preset:
    """A named scenario. It gets a Gymnasium id, and with `patients` a standard dataset."""

    description: str
    changes: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # from the defaults
    patients: int | None = None  # in the standard dataset, which the behaviour `source` logs


@dataclasses.dataclass(frozen=True)
class Problem:
    """A family of scenarios."""

    build: Callable[[Any, int], Dynamics]  # from the settings and an instance seed
    presets: Mapping[str, Preset]
    source: str
    settings: type[Options] = Options  # a dataclass of what can be changed, with its defaults
    fixed: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # what cannot

    @property
    def defaults(self) -> dict[str, Any]:
        """The settings that can be changed."""
        fields = dataclasses.fields(self.settings)
        return {field.name: field.default for field in fields if field.name not in self.fixed}
