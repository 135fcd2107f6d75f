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
        absent = values.isin(
            [code for code, label in labels.items() if _MISSING_LABEL.fullmatch(label.strip())]
        )
        for span in described.missing_ranges.get(column, ()):
            absent |= values.between(span["lo"], span["hi"])
        if absent.any():
            notes.append(
                f"{column}: {absent.sum():,} cells hold a code that the file calls missing."
            )
            frame[column] = values = values.mask(absent)
        if labels and values.dropna().isin(labels).all():  # a partly labelled scale stays a number
            if values.dtype.kind == "f":
                numbers[column] = values.to_numpy()
            frame[column] = values.map(labels)
    return frame, numbers


def from_haven(values: Any, attributes: Any) -> Any:
    """An R column from the haven package, without the codes that it declares missing."""
    values = np.asarray(values)
    if values.dtype.kind not in "if":
        return values
    low, high = attributes.get("na_range", (np.inf, np.inf))
    absent = np.isin(values, attributes.get("na_values", ())) | ((values >= low) & (values <= high))
    return np.where(absent, np.nan, values)
