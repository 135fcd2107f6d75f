"""A data frame as CSV, Markdown and LaTeX files, and as cells for a page."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from stagewise.core.utilities.files import write_csv, write_text
from stagewise.core.utilities.text import one_line

_DIGITS = {
    "rank": 0,
    "correlation": 2,
    "score": 1,
    "worst_score": 1,
    "best_score": 1,
    "steps": 0,
    "forbidden": 1,
    "fit_seconds": 2,
    "effective_size": 1,
    "matched": 1,
    **dict.fromkeys(("absolute_error", "regret_at_1", "regret_at_3", "width"), 1),
    **dict.fromkeys(("cost", "cost_of_chance", "score_difference"), 1),
}
_LATEX: dict[str, str | int | None] = {
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"},
    **{character: "\\" + character for character in "&%$#_{}"},
}


class Table(NamedTuple):
    """Formatted cells."""

    header: list[str]
    rows: list[list[str]]
    numeric: list[bool]

    @classmethod
    def of(cls, frame: Any, digits: int = 3) -> "Table":
        """Columns `x`, `x_low` and `x_high` become one; empty columns are left out.

        `digits` is the decimals of any column that has no number of its own.
        """
        names = [n for n in frame if frame[n].notna().any() and not n.endswith(("_low", "_high"))]
        rows = [[_cell(row, name, digits) for name in names] for row in frame.to_dict("records")]
        numeric = [pd.api.types.is_numeric_dtype(frame[name]) for name in names]
        return cls([name.replace("_", " ") for name in names], rows, numeric)


def _cell(row: dict[str, Any], name: str, digits: int) -> str:
    value, digits = row[name], _DIGITS.get(name, digits)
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


def markdown(rows: Sequence[Sequence[str]], numeric: Sequence[bool] = ()) -> str:
    """A table whose first row is its header, from cells that are Markdown already."""
    rule = ["---:" if right else "---" for right in numeric or [False] * len(rows[0])]
    return "".join(f"| {' | '.join(row)} |\n" for row in [rows[0], rule, *rows[1:]])


def write_table(frame: Any, stem: Path, digits: int = 3) -> None:
    """Write `stem` with the suffixes .csv, .md and .tex. The LaTeX needs the booktabs package."""
    write_csv(stem.with_suffix(".csv"), list(frame), frame.itertuples(index=False))
    table = Table.of(frame, digits)
    cells = [table.header, *table.rows]

    lines = [[re.sub(r"([\\|<>*_`&]|\](?=\())", r"\\\1", cell) for cell in row] for row in cells]
    write_text(stem.with_suffix(".md"), markdown(lines, table.numeric))

    head, *body = (
        " & ".join(cell.translate(str.maketrans(_LATEX)) for cell in row) + r" \\" for row in cells
    )
    columns = "".join("r" if numeric else "l" for numeric in table.numeric)
    start = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", head, r"\midrule"]
    write_text(
        stem.with_suffix(".tex"), "\n".join([*start, *body, r"\bottomrule", r"\end{tabular}", ""])
    )
