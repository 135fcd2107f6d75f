"""Any supported file as a `RawTable`."""

import os
import zipfile
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from stagewise.core.devices import require_memory
from stagewise.core.errors import StagewiseError, require
from stagewise.core.parsing import coded, rfiles, sheets
from stagewise.core.parsing.delimited import read_delimited
from stagewise.core.parsing.raw import RawTable, header_position
from stagewise.core.utilities.files import existing_file

MOST_BYTES, MOST_COLUMNS = 4 * 2**30, 10_000
_EXCEL = {".xlsx": "openpyxl", ".xlsm": "openpyxl", ".xls": "xlrd"}
_R = (".rds", ".rda", ".rdata")
_PARQUET = (".parquet", ".pq")


def read_raw(
    source: Any, key: str, encoding: str | None = None, sheet: str | None = None
) -> RawTable:
    """Read a path or a data frame. `key` is a column's name, by which the header is recognised."""
    import pandas as pd

    if isinstance(source, pd.DataFrame):
        return _tidy("the data frame", *_split(source, 1), "", [])
    path, notes = existing_file(source), list[str]()
    suffix = path.suffix.lower()
    if suffix in (".pkl", ".pickle"):
        raise StagewiseError(f"{path} is a pickle, which can run code. Save it as Parquet or CSV.")
    _check_size(path, path.stat().st_size)
    if suffix not in (*coded.SUFFIXES, *_EXCEL, *_R, *_PARQUET):
        return _tidy(str(path), *read_delimited(path, key, encoding, notes), notes)
    try:
        if suffix in _EXCEL:
            return _tidy(str(path), *_read_excel(path, key, sheet), "", notes)
        if suffix in coded.SUFFIXES:
            frame, codes = coded.read_coded(path, encoding, notes)
            table = _tidy(str(path), *_split(frame, 1), "", notes)
            table.codes = {name: values[table.rows - 1] for name, values in codes.items()}
            return table
        frame = _read_frame(path, sheet, notes)
    except StagewiseError:
        raise
    except Exception as error:  # each reader has errors of its own
        raise StagewiseError(f"{path} is damaged or not a {suffix} file: {error}") from error
    return _tidy(str(path), *_split(frame, 1), "", notes)


def unused_options(source: Any, encoding: str | None, sheet: str | None) -> list[str]:
    """Those of the two that this kind of source has no use for."""
    suffix = Path(source).suffix.lower() if isinstance(source, str | os.PathLike) else _PARQUET[0]
    unused = {"sheet": sheet and suffix not in (*_EXCEL, *_R)}
    unused["encoding"] = encoding and suffix in (*_EXCEL, *_R, *_PARQUET)
    return [name for name, found in unused.items() if found]


def _check_size(path: Path, size: int) -> None:
    if size > MOST_BYTES:
        raise StagewiseError(
            f"{path} holds {size / 2**30:.1f} GiB; the limit for a table is 4 GiB."
        )
    require_memory(8 * size, f"Reading {path}")


def _choose(path: Path, tables: dict[str, Any], name: str | None) -> Any:
    if name is None and len(tables) == 1:
        return next(iter(tables.values()))
    if name not in tables:
        raise StagewiseError(f"{path} holds the tables {list(tables)}. Name one as the sheet.")
    return tables[name]


def _read_frame(path: Path, name: str | None, notes: list[str]) -> Any:
    import pandas as pd
    import pyarrow.parquet as pq

    suffix = path.suffix.lower()
    if suffix in _PARQUET:
        described = pq.read_metadata(path)
        _check_size(path, 8 * described.num_rows * described.num_columns)
        return pd.read_parquet(path)
    return rfiles.as_table(_choose(path, rfiles.read_frames(path), name), notes)


def _read_excel(path: Path, key: str, sheet: str | None) -> tuple[list[str], list[Any], Any]:
    import pandas as pd

    engine = _EXCEL[path.suffix.lower()]
    require(engine, "tables")
    if engine == "openpyxl":
        with zipfile.ZipFile(path) as archive:
            _check_size(path, sum(member.file_size for member in archive.infolist()))
    book = pd.read_excel(
        path, None, header=None, engine=engine, dtype=object, keep_default_na=False
    )
    cells = _choose(path, {name: cells for name, cells in book.items() if len(cells)}, sheet)
    top = [[str(cell).strip() for cell in row] for row in cells.head(60).fillna("").to_numpy()]
    header, position = sheets.merged_header(top, header_position(top, key))
    body = cells.iloc[position + 1 :].set_axis(header, axis=1)
    return _split(body.mask(body == "").infer_objects(), position + 2)


def _split(frame: Any, first_row: int) -> tuple[list[str], list[Any], Any]:
    if any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    columns = [frame.iloc[:, index].reset_index(drop=True) for index in range(frame.shape[1])]
    return list(map(str, frame.columns)), columns, np.arange(len(frame)) + first_row


def _tidy(
    source: str, header: list[str], columns: list[Any], rows: Any, delimiter: str, notes: list[str]
) -> RawTable:
    """Trim text, and drop empty rows and unnamed columns."""
    import pandas as pd
    import pyarrow as pa

    if len(header) > MOST_COLUMNS:
        raise StagewiseError(
            f"{source} has {len(header):,} columns; the limit is {MOST_COLUMNS:,}."
        )
    names = [" ".join(name.split()) for name in header]
    for name, count in Counter(filter(None, names)).items():
        if count > 1:
            raise StagewiseError(f"{source} has {count} columns named {name!r}.")
    named, filled = {}, np.zeros(len(rows), dtype=np.bool_)
    for position, (name, column) in enumerate(zip(names, columns, strict=True), start=1):
        if not (pd.api.types.is_numeric_dtype(column) or column.dtype.kind == "M"):
            if not isinstance(column.dtype, pd.ArrowDtype):
                column = column.astype(object).map(str, na_action="ignore")
            column = column.astype(pd.ArrowDtype(pa.string())).str.strip()
            column = column.mask(column == "") if (column == "").any() else column
        if name and not name.startswith("Unnamed: "):
            named[name] = column
            filled |= column.notna().to_numpy()
        elif column.notna().any():
            notes.append(f"Column {position} has no name, as R's row names do, so it is not used.")
    if not filled.any():
        raise StagewiseError(f"{source} has no rows.")
    last = np.flatnonzero(filled)[-31:]
    if below := sheets.footnotes([column.iloc[last] for column in named.values()], rows[last]):
        notes.append(
            f"From row {rows[last[-below]]} on, the rows were read as notes, not patients."
        )
        filled[last[-below:]] = False
    if not filled.all():
        named = {name: column[filled].reset_index(drop=True) for name, column in named.items()}
    return RawTable(source, named, rows[filled], delimiter, notes)
