"""Statistics files, which say themselves what their numbers stand for."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from stagewise.core.errors import require

SUFFIXES = {".sas7bdat": "sas7bdat", ".xpt": "xport", ".sav": "sav", ".zsav": "sav", ".dta": "dta"}
_MISSING_LABEL = re.compile(
    r"missing.*|refus.*|unknown|do(n't| not) know|dk|n/?a|no (answer|data)|"
    r"not (applicable|available|known|recorded|measured|answered|done|assessed)",
    re.IGNORECASE,
)


def read_coded(path: Path, encoding: str | None, notes: list[str]) -> tuple[Any, dict[str, Any]]:
    """The frame with labels in place of codes, and those columns' numbers."""
    kind, numbers = SUFFIXES[path.suffix.lower()], {}
    reader = getattr(require("pyreadstat", "tables"), f"read_{kind}")
    frame, described = reader(
        path, encoding=encoding, **{"user_missing": True} if kind == "sav" else {}
    )
    for column in frame:
        values, labels = frame[column], described.variable_value_labels.get(column, {})
        declared = [(span["lo"], span["hi"]) for span in described.missing_ranges.get(column, ())]
        frame[column] = values = without_missing_codes(column, values, labels, declared, notes)
        if labels and values.dropna().isin(labels).all():  # a partly labelled scale stays a number
            if values.dtype.kind == "f":
                numbers[column] = values.to_numpy()
            frame[column] = values.map(labels)
    return frame, numbers


def without_missing_codes(
    column: str, values: Any, labels: dict[Any, str], declared: list[Any], notes: list[str]
) -> Any:
    """A pandas series without the codes that are no measurements. `declared` are their ranges."""
    absent = values.isin(
        [code for code, text in labels.items() if _MISSING_LABEL.fullmatch(text.strip())]
    )
    for low, high in declared:
        absent |= values.between(low, high).fillna(False)
    if absent.any():
        notes.append(f"{column}: {absent.sum():,} cells hold a code that the file calls missing.")
    values = values.mask(absent)
    numbers = values.dropna().to_numpy() if values.dtype.kind in "iuf" else np.zeros(0)
    for code in _off_the_scale(numbers, [code for code in labels if code in numbers]):
        notes.append(
            f"{column}: {(numbers == code).sum():,} cells hold {code:g}, labelled "
            f"{labels[code]!r}. That is outside the column's other numbers, so it was read as "
            "missing."
        )
        values = values.mask(values == code)
    return values


def _off_the_scale(numbers: Any, codes: list[float]) -> list[float]:
    """The labelled codes that stand apart from a column's unlabelled numbers.

    The labelled ends of a scale do not: they follow on from the rest, in steps like its own.
    """
    plain = numbers[~np.isin(numbers, codes)]
    scale = np.unique(plain)
    if not codes or not len(scale) or (len(scale) < 3 and 2 * len(plain) < len(numbers)):
        return []
    low, high, step = scale[0], scale[-1], max(np.diff(scale).max(initial=0), 1)
    for code in sorted(codes, key=lambda code: max(scale[0] - code, code - scale[-1])):
        negative_alone = code < 0 <= low and -code not in codes
        if low - step <= code <= high + step and not negative_alone:
            low, high = min(low, code), max(high, code)
    return [code for code in codes if not low <= code <= high]
