"""A study's cell: one problem with its log."""

import functools
import json
from typing import Any, Literal, Self

import pydantic

from stagewise.core.utilities.records import Record, Whole

Table = dict[str, Any]
# The keys that a grid calls otherwise, so that a researcher's scenario may keep those names.
GRID_NAMES = {"standard_dataset": "dataset", "floor_policy": "floor"}


def canonical(value: Any) -> str:
    """Text that is equal for equal JSON values."""
    return json.dumps(value, sort_keys=True)


class Cell(Record):
    """Each field is a key of a study, which `Study` describes. Any other is a scenario's setting.

    A field is stored only where it is not at its default. So a new one leaves the cells of stored
    runs as they were, and its default must mean what those runs did.
    """

    model_config = pydantic.ConfigDict(extra="allow")

    scenario: str
    patients: Whole
    behavior: str
    feedback: Literal["total", "stage", "online"]
    horizon: Whole | None
    logged_propensities: bool = True
    standard_dataset: str | None = None
    floor_policy: str | None = None
    scored_on: Table = {}
    ladder_rungs: Literal["fixed", "matched"] = "fixed"
    frozen_policies: str = ""
    file_digests: dict[str, str] = {}  # no key: by path, of the files that its settings name

    @functools.cached_property
    def table(self) -> Table:
        """Its keys and settings, as results show them."""
        fields = {name: field for name, field in type(self).model_fields.items() if name in KEYS}
        required = {name: getattr(self, name) for name in fields if fields[name].is_required()}
        further = {name: getattr(self, name) for name in fields if name not in required}
        changed = {name: value for name, value in further.items() if value != fields[name].default}
        return required | self.settings | changed

    @functools.cached_property
    def key(self) -> str:
        """What tells it from the other cells of a folder."""
        return canonical(self.table)

    @functools.cached_property
    def problem(self) -> str:
        """Text that is equal for cells that differ only in their feedback."""
        return canonical(self.table | {"feedback": ""})

    @property
    def settings(self) -> Table:
        """Those of its scenario."""
        return {"horizon": self.horizon} | (self.model_extra or {})

    @property
    def scored(self) -> Self:
        """The cell of its test patients."""
        return self.replace(scored_on={}, **self.scored_on) if self.scored_on else self

    @property
    def floor(self) -> str | None:
        """The policy that has 0, as `evaluate` names it; None for random treatment."""
        return self.behavior if self.floor_policy == "behavior" else self.floor_policy

    @property
    def limit(self) -> dict[str, float] | None:
        """That under which its policies are scored."""
        limit = (self.settings | self.scored_on).get("limit")
        return limit if isinstance(limit, dict) else None

    @pydantic.model_serializer
    def _as_stored(self) -> Table:
        return self.table | ({"file_digests": self.file_digests} if self.file_digests else {})

    def replace(self, /, **changes: Any) -> Self:
        """A copy with some keys or settings changed."""
        return self.read(self._as_stored() | changes)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Cell):
            return NotImplemented
        return (self.key, self.file_digests) == (other.key, other.file_digests)

    def __hash__(self) -> int:
        return hash(self.key)


KEYS = [name for name in Cell.model_fields if name != "file_digests"]


def tracks_of(cells: list[Cell]) -> dict[str, str]:
    """For each kind of feedback, the track on which a study of these cells ranks it.

    Each is a track of its own, unless every problem has just one and those differ. The problems
    are then ranked together, on the track `offline`.
    """
    kinds = {cell.feedback for cell in cells}
    is_mixed = len(kinds) > 1 and len({cell.problem for cell in cells}) == len(cells)
    offline = {kind: "offline" if is_mixed else kind for kind in ("total", "stage")}
    return offline | {"online": "online"}
