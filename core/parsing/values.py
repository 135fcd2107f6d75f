"""Cells as numbers, labels and times. Whatever is ambiguous is refused, not guessed."""

import contextlib
import functools
import re
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stagewise.core.parsing.raw import RawTable, fold

Floats = NDArray[np.float64]
MISSING = [
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    "#n/a",
    "#na",
    "<na>",
    "nat",
    ".",
    "?",
    "missing",
    "\\n",
]
ANSWERS = {"yes": "no", "y": "n", "true": "false", "t": "f", "success": "failure"}
# Among labels these may be meant.
_MISSING_NUMBER = ["none", "nil", "-", "--", "\u2013", "\u2014", "unknown", "nd", "n.d."]
_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
_COMMA = r"[-+]?\d*,\d+([eE][-+]?\d+)?"
_GROUPED = r"[-+]?[1-9]\d{0,2}(%s\d{3})+"
_ISO_DATE = r"\d{4}[-/.]\d\d?[-/.]\d\d?.*"
_LOCAL_DATE = r"\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?(\s.*)?"
_NAMED_DATE = r"(\d\d?[- ]?[A-Za-z]{3,9}[- ]?|[A-Za-z]{3,9} \d\d?,? )\d{4}"  # 5 Mar 2024, 05MAR2024
_BAND = "[0-9.,]+ *([+]|(-|\u2013|to) *<?[0-9.,]+)"  # 65+, 40-65
_MOST_BANDS = 12
_DAY = 86_400e6  # microseconds


class Spelling(NamedTuple):
    """What the user said of how cells are written."""

    missing: Sequence[str] = ()
    decimal: str | None = None
    date_format: str | None = None


class Labels(NamedTuple):
    """A column of categories."""

    codes: NDArray[np.int64]  # -1 where missing
    names: list[str]


def _flags(series: Any) -> NDArray[np.bool_]:
    return series.to_numpy(dtype=np.bool_, na_value=False)


class Parser:
    """Reads the columns of one table."""

    def __init__(self, table: RawTable, spelling: Spelling) -> None:
        self.table, self._spelling = table, spelling
        self._codes: dict[str, list[str]] = {name: [] for name in table.columns}
        self.unmatched: list[str] = []  # columns that missing codes name, and the table lacks
        self._said: set[tuple[str, str]] = set()
        for entry in spelling.missing:
            name, _, code = entry.partition("=")
            columns = list(table.columns)
            if code and name.strip("<>"):
                stem = re.escape(fold(name)) + r"[-_. ]?\d+"
                columns = table.matches(name) or [c for c in columns if re.fullmatch(stem, fold(c))]
                self.unmatched += [] if columns else [name]
            else:
                code = entry
            for column in columns:
                self._codes[column].append(fold(code))

    def _missing(self, column: str) -> list[str]:
        return [*MISSING, *self._codes.get(column, ())]

    def _note(self, column: str, count: int, what: str) -> None:
        if count and (column, what) not in self._said:
            self._said.add((column, what))
            self.table.notes.append(f"{column}: {count:,} {what}.")

    def _count_blanked(self, column: str) -> None:
        if codes := self._codes.get(column):
            series = self.table.columns[column]
            if series.dtype.kind in "biuf":
                count = series.isin(_as_numbers(codes)).sum()
            else:
                counts = series.value_counts()
                spelled = (re.sub(r"[.,]0+$", "", fold(cell)) for cell in counts.index)
                count = sum(n for cell, n in zip(spelled, counts, strict=True) if cell in codes)
            self._note(column, int(count), f"cells of {' or '.join(codes)} were read as missing")

    def _text(self, column: str, missing: list[str]) -> Any | None:
        """The column with its missing cells masked; None if the file gave it a type of its own."""
        series = self.table.columns[column]
        if series.dtype.kind in "biufM":
            return None
        absent = _flags(series.str.lower().isin(missing))
        return series.mask(absent) if absent.any() else series

    def reject(self, column: str, wrong: NDArray[np.bool_], reason: str) -> None:
        """Raise an error that quotes the first `wrong` cell, if there is one."""
        if wrong.any():
            position = int(wrong.argmax())
            cells = self.table.columns[column].iloc[position:].head(1).dropna()
            cell = repr(str(cells.iloc[0])[:60]) if len(cells) else "the empty cell"
            raise self.table.error(f"{cell} in column {column!r} {reason}.", position)

    def labels(self, column: str, exact: bool = False) -> Labels:
        """Categories. Unless `exact`, spellings that differ in case or as numbers are one."""
        text = self._text(column, ["na", "nan"] if exact else self._missing(column))
        codes, uniques = (self.table.columns[column] if text is None else text).factorize()
        names = [str(name) for name in uniques.tolist()]
        if text is None or not exact:
            names = [re.sub(r"^([-+]?\d+)[.,]0+$", r"\1", name) for name in names]
        if exact:
            return Labels(codes, names)
        self._count_blanked(column)
        keys = [re.sub(r"^\+(?=\d)", "", fold(name).replace("\u2212", "-")) for name in names]
        first: dict[str, str] = {}
        for key, name in zip(keys, names, strict=True):
            if key not in self._missing(column):
                first.setdefault(key, name)
        order = {key: index for index, key in enumerate(first)}
        return Labels(
            np.array([*(order.get(key, -1) for key in keys), -1])[codes], [*first.values()]
        )

    def numbers(self, column: str, required: bool = True) -> Floats | None:
        """Floats, NaN where missing. Unless `required`, a column that is mostly text gives None."""
        series = self.table.columns[column]
        if required and column in self.table.codes:
            coded = self.table.codes[column]
            return np.where(np.isin(coded, _as_numbers(self._missing(column))), np.nan, coded)
        if series.dtype.kind == "M":
            self.reject(column, _flags(series.notna()) & required, "is a date, not a number")
            return None
        values = None
        if series.dtype.kind in "biuf" or self._decimal == ".":
            with contextlib.suppress(ValueError):
                values = _floats(series)
        if values is None and (values := self._parse(column, required)) is None:
            return None
        self._count_blanked(column)
        values = np.where(np.isin(values, _as_numbers(self._missing(column))), np.nan, values)
        self.reject(column, np.isinf(values), "is infinite")
        return values

    def _parse(self, column: str, required: bool) -> Floats | None:
        text = self._text(column, self._missing(column) + _MISSING_NUMBER)
        if self._decimal == ".":
            with contextlib.suppress(ValueError):
                return _floats(text)
        assert text is not None
        text = text.str.replace("\u2212", "-").str.replace("[\u00a0\u202f]", " ", regex=True)
        below, above = (
            _flags(text.str.fullmatch(rf"{sign}\s*[-+]?[\d.,]+")) for sign in ("(<=?|≤)", "(>=?|≥)")
        )
        if below.any() or above.any():
            text = text.mask(below | above, text.str.replace(r"^[<>≤≥]=?\s*", "", regex=True))
        numeric = _flags(text.str.fullmatch(r"[-+<>$€£]?\s?[.,]?\d[\d.,' ]*([eE][-+]?\d+)?\s?%?"))
        if not required:
            exact = ~(below | above)  # limits alone are bands, and no measurements
            if 2 * (numeric & exact).sum() <= (_flags(text.notna()) & exact).sum():
                return None
            if text.nunique() <= _MOST_BANDS and _flags(text.str.fullmatch(_BAND)).any():
                return None
        if self._decimal is None:
            reason = "could hold a decimal comma or a thousands separator. Give the decimal mark"
            self.reject(column, _flags(text.str.fullmatch(_COMMA)), reason)
        decimal, grouping = (",", ".") if self._decimal == "," else (".", ",")
        grouped = _flags(text.str.fullmatch(_GROUPED % f"[{grouping}' ]" + rf"(\{decimal}\d+)?"))
        pointed = _flags(text.str.contains(grouping, regex=False))
        reason = f"does not fit the file's decimal mark {decimal!r}"
        self.reject(column, pointed & ~grouped & numeric, reason)
        if (
            not self._spelling.decimal
            and grouping == "."
            and not _flags(text.str.contains(",")).any()
        ):
            reason = "could hold a decimal point or a thousands separator. Give the decimal mark"
            self.reject(column, pointed & grouped, reason)
        if grouped.any():
            text = text.mask(grouped, text.str.replace(f"[{grouping}' ]", "", regex=True))
        text = text.str.replace(decimal, ".", regex=False)
        reason = "is not a number. Correct it, or declare it missing or the column categorical"
        self.reject(column, _flags(text.notna()) & ~_flags(text.str.fullmatch(_NUMBER)), reason)
        self._note(column, int(below.sum()), "values below a limit were read as half that limit")
        self._note(column, int(above.sum()), "values above a limit were read as that limit")
        values = _floats(text)
        return np.where(below & (values > 0), values / 2, values)

    @functools.cached_property
    def _decimal(self) -> str | None:
        """The decimal mark that the file's numbers show; None if they leave it open."""
        if self._spelling.decimal:
            return self._spelling.decimal
        commas = points = clear_commas = 0
        for series in self.table.columns.values():
            if series.dtype.kind not in "biufM":
                text = series.iloc[:: 1 + len(series) // 20_000]
                comma, point = (_flags(text.str.fullmatch(p)) for p in (_COMMA, r"[-+]?\d*\.\d+"))
                commas += comma.sum()
                clear_commas += (comma & ~_flags(text.str.fullmatch(_GROUPED % ","))).sum()
                points += (point & ~_flags(text.str.fullmatch(_GROUPED % r"\."))).sum()
        if clear_commas > points:
            self.table.notes.append("Numbers were read with decimal commas.")
            return ","
        return "." if points or not commas else None

    def is_dates(self, column: str) -> bool:
        """Whether the column holds dates."""
        text = self._text(column, self._missing(column))
        if text is None:
            return self.table.columns[column].dtype.kind == "M"
        sample = text.dropna().head(100)
        if self._spelling.date_format and len(sample):
            with contextlib.suppress(ValueError):
                return bool(datetime.strptime(sample.iloc[0], self._spelling.date_format))
        return bool(
            len(sample)
            and sample.str.fullmatch(f"({_ISO_DATE}|{_LOCAL_DATE}|{_NAMED_DATE})").mean() > 0.5
        )

    def times(self, column: str) -> Floats:
        """Numbers as they are, dates as days, and labels such as `visit 2` as their number."""
        if self.is_dates(column):
            times = self._days(column)
        elif (numbers := self.numbers(column, required=column in self.table.codes)) is not None:
            times = numbers
        else:
            codes, names = self.labels(column)
            parts = [re.fullmatch(r"(\D*?)\s*(\d+)", fold(name)) for name in names]
            stem = next((part[1] for part in parts if part), None)
            found = [float(part[2]) if part and part[1] == stem else np.nan for part in parts]
            times = np.array([*found, np.nan])[codes]
        reason = "is no stage or time: write a number or a date, or give the date format"
        self.reject(column, np.isnan(times), reason)
        return times

    def _days(self, column: str) -> Floats:
        import pandas as pd

        if (text := self._text(column, self._missing(column))) is None:
            return _as_days(pd.to_datetime(self.table.columns[column], utc=True))
        codes, uniques = text.factorize()
        cells = pd.Series(uniques.tolist(), dtype=object)
        forms = [
            self._spelling.date_format
            or ("mixed" if re.fullmatch(_NAMED_DATE, cells[0]) else "ISO8601")
        ]
        if not self._spelling.date_format and re.fullmatch(_LOCAL_DATE, cells[0]):
            cells = cells.str.replace(r"^(\d+)[-.](\d+)[-.]", r"\1/\2/", regex=True)
            day, _, clock = cells[0].partition(" ")
            rest = "%Y" if len(day.rpartition("/")[2]) == 4 else "%y"
            rest += ("", " %H:%M", " %H:%M:%S")[min(clock.count(":"), 2)]
            forms = [f"%d/%m/{rest}", f"%m/%d/{rest}"]
        parsed = (pd.to_datetime(cells, format=form, errors="coerce", utc=True) for form in forms)
        readings = [np.append(_as_days(dates), np.nan)[codes] for dates in parsed]
        best = min(readings, key=lambda days: np.isnan(days).sum())
        for other in readings:
            if not np.isnan(other).any():
                reason = "could be day/month or month/day. Give the date format, such as %d/%m/%Y"
                self.reject(column, other != best, reason)
        return best


def _as_numbers(codes: list[str]) -> list[float]:
    return [float(code) for code in codes if re.fullmatch(_NUMBER, code)]


def _floats(series: Any) -> Floats:
    import pandas as pd
    import pyarrow as pa

    if series.dtype.kind not in "biuf":
        series = series.astype(pd.ArrowDtype(pa.float64()))
    values = series.to_numpy(dtype=np.float64, na_value=np.nan)
    return np.where(np.isnan(values), np.nan, values)  # NumPy's fmax would not skip R's own NaN


def _as_days(dates: Any) -> Floats:
    stamps = dates.dt.tz_localize(None).to_numpy(dtype="datetime64[us]")
    return np.where(np.isnat(stamps), np.nan, stamps.astype(np.int64) / _DAY)
