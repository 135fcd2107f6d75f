"""Rows that describe a table's columns and are no patients: units above, and totals below."""

import re
from typing import Any

import numpy as np

from stagewise.core.parsing.raw import RawTable, fold
from stagewise.core.parsing.values import MISSING

_MOST = 4  # such rows at either end
_SUMMARY = re.compile(r"(grand )?(totals?|sum|means?|average):?")


def margins(table: RawTable, keys: list[str]) -> dict[int, str]:
    """What each such row holds, by position.

    `keys` are the columns of ids and treatments. A patient's row shares one with another row.
    """
    count, found = len(table.rows), dict[int, str]()
    if count <= 2 * _MOST:
        return found

    def is_patient(row: int) -> bool:
        cells = (table.columns[key] for key in keys)
        return any(own.isin(own.iloc[[row]].dropna()).sum() > 1 for own in cells)

    for row in range(_MOST):
        if is_patient(row) or not _holds_units(table, row):
            break
        found[row] = "units"
    for row in range(count - 1, count - 1 - _MOST, -1):
        if is_patient(row):
            break
        if _sums_up(table, row):
            found |= dict.fromkeys(range(row, count), "totals")
    return found


def _holds_units(table: RawTable, row: int) -> bool:
    """Whether it has no number, and has text in a column of numbers."""
    filled = [
        cells
        for cells in table.columns.values()
        if cells.iloc[[row]].notna().all() and fold(cells.iloc[row]) not in MISSING
    ]
    if any(_numbers(cells.iloc[[row]]).notna().all() for cells in filled):
        return False
    return any(_numbers(cells.iloc[row + 1 :].dropna()).notna().mean() > 0.5 for cells in filled)


def _sums_up(table: RawTable, row: int) -> bool:
    """Whether it says so, or most of its numbers are the sums or means of those above them."""
    agreeing = []
    for cells in table.columns.values():
        if _SUMMARY.fullmatch(fold(cells.iloc[row])):
            return True
        own, above = _numbers(cells.iloc[[row]]).iloc[0], _numbers(cells.iloc[:row])
        if not np.isnan(own) and above.nunique() > 1:
            agreeing.append(np.isclose(own, [above.sum(), above.mean()], 0.005, 0.005).any())
    return 2 * sum(agreeing) > len(agreeing)


def _numbers(cells: Any) -> Any:
    import pandas as pd

    text = cells.astype(object).map(str).str.replace(",", ".")
    return pd.to_numeric(text, errors="coerce").astype(float)
