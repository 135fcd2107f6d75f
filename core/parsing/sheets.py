"""What people add around a table: a second header row above it, and notes below."""

import re
from collections import Counter
from typing import Any

import numpy as np

_NOTE_MARK = re.compile(r"[*†‡§#]|\(?[a-z1-9]\)|notes?\b|source\b|abbreviations?\b", re.IGNORECASE)


def merged_header(rows: list[list[str]], position: int) -> tuple[list[str], int]:
    """The names from the header at `position` and any second row of it, and its last row's place.

    A merged cell is read as its text followed by blanks.
    """
    header = rows[position]
    repeats = any(count > 1 for name, count in Counter(header).items() if name)
    if position and _pairs_with(rows[position - 1], header, repeats):
        return _joined(rows[position - 1], header), position
    below = rows[position + 1] if position + 1 < len(rows) else []
    gaps = [not top and bool(low) for top, low in zip(header, below, strict=False)]
    # The first column spans both rows, whereas no patient would lack an id.
    if (
        any(gaps[1:])
        and header[0]
        and not below[0]
        and all(map(any, zip(header[:2], below[:2], strict=True)))
    ):
        return _joined(header, below), position + 1
    return header, position


def _pairs_with(upper: list[str], lower: list[str], repeats: bool) -> bool:
    spans = any(top and not low for top, low in zip(upper, lower, strict=True))
    return sum(map(bool, upper)) > 1 and (spans or repeats)


def _joined(upper: list[str], lower: list[str]) -> list[str]:
    counts, names, group = Counter(lower), [], ""
    for top, low in zip(upper, lower, strict=True):
        group = top or (group if low else "")
        numbers = [re.search(r"\d+", text) for text in (group, low)]
        if not (low and group):
            names.append(low or top)
        elif numbers[0] and (counts[low] > 1 or not numbers[1]):  # "Stage 2" over "dose"
            names.append(f"{low}_{numbers[0][0]}")
        elif numbers[1] and (counts[low] > 1 or low.isdigit()):  # "dose" over "Stage 2"
            names.append(f"{group}_{numbers[1][0]}")
        else:
            names.append(low if counts[low] == 1 else f"{group} {low}")
    return names


def footnotes(columns: list[Any], rows: Any) -> int:
    """How many of the last rows are notes: one cell of text each, after a gap or behind a mark."""
    found = 0
    for back in range(1, min(len(rows), 30) if len(columns) > 2 else 0):
        cells = [cell for column in columns for cell in column.iloc[[-back]].dropna()]
        if len(cells) != 1 or not isinstance(cells[0], str) or np.char.isdigit(cells[0]):
            break
        after_gap = rows[-back] - rows[-back - 1] > 1
        if _NOTE_MARK.match(cells[0]) or (after_gap and " " in cells[0]):
            found = back
    return found
