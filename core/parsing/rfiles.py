"""R's files, whose data frames may stand inside lists and have columns of any class."""

import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from stagewise.core.errors import StagewiseError, require
from stagewise.core.parsing.coded import without_missing_codes

_NO_INTEGER64 = np.iinfo(np.int64).min  # the bit64 package's NA


class _Frame(dict[str, Any]):
    """A data frame's columns, as rdata converted them."""


class _Labelled:
    """A column from the haven package."""

    def __init__(self, values: Any, attributes: Mapping[str, Any]) -> None:
        self.values, self.attributes = values, attributes


def read_frames(path: Path) -> dict[str, Any]:
    """Each data frame by its name, which inside a list is `list$name`. See `as_table`."""
    rdata = require("rdata", "tables")
    with warnings.catch_warnings(action="ignore"):  # of classes that it reads as their base
        parsed = rdata.parser.parse_file(path, extension=path.suffix.lower())
        try:
            found = rdata.conversion.convert(parsed, _constructors())
        except Exception as error:
            raise StagewiseError(
                f"{path} is an R file, but holds an object that cannot be read here: {error}. Save "
                "the data frame alone, with saveRDS."
            ) from error
    if not (frames := dict(_frames(found, ""))):
        names = f" It has {', '.join(map(str, found))}." if isinstance(found, Mapping) else ""
        raise StagewiseError(
            f"{path} holds no data frame.{names} Convert the table in R, with as.data.frame."
        )
    return frames


def as_table(frame: Mapping[str, Any], notes: list[str]) -> Any:
    """A pandas frame, in which every kind of NA is missing. A matrix gives one column for each."""
    import pandas as pd

    columns = [one for name, value in frame.items() for one in _columns(str(name), value, notes)]
    table = pd.DataFrame({number: values for number, (_, values) in enumerate(columns)})
    return table.set_axis([name for name, _ in columns], axis=1)


def _constructors() -> dict[str, Any]:
    import pandas as pd

    def frame(columns: Any, _: Any) -> _Frame:
        return _Frame(columns if isinstance(columns, Mapping) else {})

    def factor(codes: Any, attributes: Any) -> Any:
        levels = np.array([None, *attributes["levels"]], dtype=object)
        return levels[np.nan_to_num(_floats(codes)).astype(int)]

    def broken_down(parts: Any, _: Any) -> Any:
        fields = {"year": _floats(parts["year"]) + 1900, "month": _floats(parts["mon"]) + 1}
        others = {"day": "mday", "hour": "hour", "minute": "min", "second": "sec"}
        return pd.to_datetime(fields | {k: _floats(parts[v]) for k, v in others.items()}, "coerce")

    def long_integers(bits: Any, _: Any) -> Any:
        whole = np.ascontiguousarray(bits).view(np.int64)
        return pd.arrays.IntegerArray(whole, whole == _NO_INTEGER64)

    return {
        "data.frame": frame,
        "factor": factor,
        "Date": lambda days, _: pd.to_datetime(_floats(days), unit="D"),
        "POSIXct": lambda seconds, _: pd.to_datetime(_floats(seconds), unit="s"),
        "POSIXlt": broken_down,
        "integer64": long_integers,
        **dict.fromkeys(("haven_labelled", "haven_labelled_spss", "labelled"), _Labelled),
    }


def _frames(found: Any, name: str) -> Iterator[tuple[str, _Frame]]:
    if isinstance(found, _Frame):
        yield name, found
    elif isinstance(found, dict | list):
        for key, inner in found.items() if isinstance(found, dict) else enumerate(found, start=1):
            yield from _frames(inner, f"{name}${key}".removeprefix("$"))


def _columns(name: str, value: Any, notes: list[str]) -> Iterator[tuple[str, Any]]:
    import pandas as pd

    if isinstance(value, _Frame):
        for inner, values in value.items():
            yield from _columns(f"{name}.{inner}", values, notes)
    elif isinstance(value, _Labelled):
        for own, values in _columns(name, value.values, notes):
            yield own, _unlabelled(own, pd.Series(values), value.attributes, notes)
    elif not hasattr(value, "ndim") or value.ndim > 2:
        notes.append(f"{name} is a list or an array, not a column, so it is not used.")
    elif value.ndim == 2:
        heads = value.coords.get(value.dims[1]) if hasattr(value, "coords") else None
        heads = range(1, value.shape[1] + 1) if heads is None else heads.to_numpy()
        for number, head in enumerate(heads):
            own = f"{name}.{head}" if value.shape[1] > 1 else name
            yield from _columns(own, value[:, number], notes)
    elif isinstance(value, pd.Index | pd.Series | pd.api.extensions.ExtensionArray):
        yield name, pd.Series(value).array
    elif value.dtype.kind == "f":
        yield name, _floats(value)
    elif value.dtype.kind in "bi":
        yield (
            name,
            pd.Series(_floats(value))
            .astype("boolean" if value.dtype.kind == "b" else "Int64")
            .array,
        )
    else:
        yield name, np.asarray(value).astype(object)


def _floats(values: Any) -> Any:
    """R's missing number is a signalling NaN, and its missing integer is masked."""
    values = np.ma.filled(np.ma.asanyarray(values).astype(np.float64), np.nan)
    return np.where(np.isnan(values), np.nan, values)


def _unlabelled(name: str, values: Any, attributes: Mapping[str, Any], notes: list[str]) -> Any:
    codes = attributes.get("labels", np.zeros(0))
    names = codes.coords[codes.dims[0]].to_numpy() if hasattr(codes, "coords") else codes
    labels = dict(zip(np.asarray(codes).tolist(), map(str, names), strict=True))
    declared = [(code, code) for code in np.asarray(attributes.get("na_values", ())).tolist()]
    declared += [tuple(attributes["na_range"])] if "na_range" in attributes else []
    values = values.astype(float) if values.dtype.kind == "i" else values
    return without_missing_codes(name, values, labels, declared, notes).array
