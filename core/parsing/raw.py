"""A user's table before anything is known about its columns."""

import dataclasses
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stagewise.core.errors import StagewiseError, unknown


def fold(text: object) -> str:
    """`text` without the differences that people do not mean: case, padding and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", str(text)).split()).casefold()


@dataclasses.dataclass
class RawTable:
    """Named pandas series, with the row numbers that the user sees in the file."""

    source: str
    columns: dict[str, Any]
    rows: NDArray[np.int64]
    delimiter: str = ""
    notes: list[str] = dataclasses.field(default_factory=list)  # how the file was read
    codes: dict[str, Any] = dataclasses.field(default_factory=dict)  # labelled columns' numbers
    kept: NDArray[np.int64] | None = None  # the rows' first positions, once some were left out

    @property
    def numbers(self) -> NDArray[np.int64]:
        """Of the rows, from 1. They name the patients of a table that has no ids."""
        return 1 + (np.arange(len(self.rows)) if self.kept is None else self.kept)

    def matches(self, name: str) -> list[str]:
        """The columns that `name` may mean: an exact match alone, or all that differ in case."""
        return (
            [name] if name in self.columns else [c for c in self.columns if fold(c) == fold(name)]
        )

    def find(self, name: str) -> str:
        """The column's name as the file spells it."""
        found = self.matches(name)
        if len(found) > 1:
            raise self.error(f"{name!r} could mean any of the columns {', '.join(found)}.")
        if not found:
            raise self.error(str(unknown("column", name, self.columns)))
        return found[0]

    def ensure(self, names: Iterable[str]) -> None:
        """Add an empty column for each of `names` that is absent."""
        import pandas as pd

        for name in names:
            if not self.matches(name):
                self.columns[name] = pd.Series(np.full(len(self.rows), np.nan))

    def take(self, keep: NDArray[np.bool_]) -> "RawTable":
        """Some of the rows, with notes of their own."""
        rows = slice(None) if keep.all() else keep
        return dataclasses.replace(
            self,
            columns={
                k: cells.iloc[rows].reset_index(drop=True) for k, cells in self.columns.items()
            },
            rows=self.rows[rows],
            kept=self.numbers[rows] - 1,
            notes=list(self.notes),
            codes={name: codes[rows] for name, codes in self.codes.items()},
        )

    def error(self, message: str, *positions: int) -> StagewiseError:
        """An error that names the file and the rows at these positions."""
        rows = " and ".join(str(self.rows[position]) for position in positions)
        where = f", row{'s' * (len(positions) > 1)} {rows}" if positions else ""
        return StagewiseError(f"{self.source}{where}: {message}")


def is_header(cells: Iterable[object], key: str) -> bool:
    """Whether a row names the column `key`, perhaps with a stage's suffix, among others."""
    names = [fold(cell) for cell in cells if fold(cell)]
    suffixes = (name.removeprefix(fold(key)) for name in names if name.startswith(fold(key)))
    return len(names) > 1 and any(not s or s.lstrip("_.- ").isdigit() for s in suffixes)


def header_position(rows: list[list[Any]], key: str) -> int:
    """The header, below any titles: the row that names `key`, or the first of full width."""
    counts = [sum(bool(fold(cell)) for cell in row) for row in rows]
    widest = max(counts, default=0)
    named = (i for i, row in enumerate(rows) if 2 * counts[i] >= widest and is_header(row, key))
    return next(
        named, next((i for i, count in enumerate(counts) if count >= max(2, widest - 1)), 0)
    )
