"""A data frame as formatted cells, for a page, the terminal or a file."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from stagewise.core.errors import StagewiseError
from stagewise.core.utilities.text import one_line

_DIGITS = {
    **dict.fromkeys(("rank", "online_rank"), 0),
    **dict.fromkeys(("offline_score", "online_loss"), 1),
    "correlation": 2,
    **dict.fromkeys(("score", "best_score", "floor_score", "home_floor_score"), 1),
    **dict.fromkeys(("within_limit", "worse_than_log"), 2),
    "steps": 0,
    "forbidden": 1,
    "fit_seconds": 2,
    "effective_size": 1,
    "matched": 1,
    **dict.fromkeys(("cost", "cost_of_chance", "score_difference"), 1),
}
_MARKUP = re.compile(r"[\\|<>*_`&$~]|\](?=\()")
Digits = int | Mapping[str, int]


class Table(NamedTuple):
    """Formatted cells."""

    header: list[str]
    rows: list[list[str]]
    numeric: list[bool]
    bold: frozenset[tuple[int, int]] = frozenset()  # rows and columns
    summed_up: bool = False  # whether the last row sums up the others
    math: bool = False  # whether what stands between dollar signs is LaTeX

    @classmethod
    def of(cls, frame: Any, digits: Digits = 3) -> "Table":
        """Columns `x`, `x_low` and `x_high` become one; empty columns are left out.

        `digits` is the decimals of some columns by name, or of all that have no usual number.
        """
        ends = {f"{name}_{end}" for name in frame for end in ("low", "high")}
        names = [name for name in frame if frame[name].notna().any() and name not in ends]
        own, others = (digits, 3) if isinstance(digits, Mapping) else ({}, digits)
        places = {name: own.get(name, _DIGITS.get(name, others)) for name in names}
        return cls(
            header=[name.replace("_", " ") for name in names],
            rows=[
                [_cell(row, *pair) for pair in places.items()] for row in frame.to_dict("records")
            ],
            numeric=[pd.api.types.is_numeric_dtype(frame[name]) for name in names],
        )

    @property
    def naming_columns(self) -> int:
        """How many leading columns name a row: any rank, and the text that follows it."""
        first = self.numeric.index(False) if False in self.numeric else 0
        figures = [place for place in range(first, len(self.header)) if self.numeric[place]]
        return figures[0] if figures else first + 1

    def spelled(self, cell: str, escape: Callable[[str], str]) -> str:
        """A cell with `escape` applied to its text, and any mathematics as it stands."""
        if not self.math:
            return escape(cell)
        if cell.count("$") % 2:
            raise StagewiseError(f"{cell!r} has a dollar sign that no other one closes.")
        parts = cell.split("$")
        parts[::2] = map(escape, parts[::2])
        parts[1::2] = (
            part.replace("|", r"\vert ") for part in parts[1::2]
        )  # or it would end a cell
        return "$".join(parts)

    def markdown(self) -> str:
        """With its text kept as text."""
        head, *body = (
            [self.spelled(cell, escaped) for cell in row] for row in [self.header, *self.rows]
        )
        for row, column in self.bold:
            body[row][column] = f"**{body[row][column]}**"
        return markdown([head, *body], self.numeric)


def _cell(row: dict[str, Any], name: str, digits: int) -> str:
    value = row[name]
    if value is None:
        return ""
    if not isinstance(value, float):
        return one_line(value)
    if pd.isna(value):
        return ""
    if pd.isna(row.get(f"{name}_low")):
        return f"{value:z.{digits}f}"
    low, high = row[f"{name}_low"], row[f"{name}_high"]
    return f"{value:z.{digits}f} [{low:z.{digits}f}, {high:z.{digits}f}]"


def escaped(text: str) -> str:
    """Text that Markdown shows as it stands."""
    return _MARKUP.sub(r"\\\g<0>", text)


def markdown(rows: Sequence[Sequence[str]], numeric: Sequence[bool] = ()) -> str:
    """A table whose first row is its header, from cells that are Markdown already."""
    rule = ["---:" if right else "---" for right in numeric or [False] * len(rows[0])]
    return "".join(f"| {' | '.join(row)} |\n" for row in [rows[0], rule, *rows[1:]])
