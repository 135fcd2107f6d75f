"""CSV, TSV and space-separated files, as people, R and spreadsheets save them."""

import csv
import io
import itertools
import re
from pathlib import Path
from typing import Any

import charset_normalizer
import numpy as np

from stagewise.core.errors import StagewiseError
from stagewise.core.parsing.raw import fold, header_position

# Among all encodings, a few Western accents are as likely to be taken for Polish or Korean.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_PREVIEW_ROWS = 60
_SAMPLE = 50_000  # the most characters from which the delimiter is told


def _as_utf8(path: Path, encoding: str | None, notes: list[str]) -> bytes:
    raw, among = path.read_bytes(), [encoding] if encoding else _ENCODINGS
    found = charset_normalizer.from_bytes(raw, cp_isolation=among, threshold=1.0).best()
    if found is None or "\0" in (text := str(found)):
        raise StagewiseError(
            f"{path} is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}. Give its "
            "encoding, or the suffix of its real format."
        )
    if found.encoding == "cp1252" and not encoding:
        if re.search(rb"\xc3[\x80-\xbf]", raw):  # an accented letter in UTF-8
            raise StagewiseError(f"{path} mixes UTF-8 with another encoding. Save it again.")
        notes.append(
            "Not UTF-8, so read as Windows-1252. If letters look wrong, give the encoding."
        )
    return text.encode()


def _find_header(preview: str, key: str) -> tuple[str, list[str], int, int]:
    """The delimiter, the header, its row number, and the number of lines up to its end."""
    import clevercsv  # it is slow to import

    sample = "".join(itertools.islice(io.StringIO(preview, newline=None), _PREVIEW_ROWS))
    dialect = clevercsv.Detector().detect(sample[:_SAMPLE], delimiters=list(",;\t| "))
    delimiter = (dialect and dialect.delimiter) or ","
    reader = csv.reader(
        io.StringIO(preview, newline=""), delimiter=delimiter, skipinitialspace=True
    )
    rows = [(row, reader.line_num) for row in itertools.islice(reader, _PREVIEW_ROWS)]
    position = header_position([row for row, _ in rows], key)
    header, lines = rows[position]
    return delimiter, header, position + 1, lines


def _with_tabs(text: str) -> bytes:
    lines = (line.strip() for line in text.splitlines())
    output = io.StringIO()
    rows = csv.reader(lines, delimiter=" ", skipinitialspace=True)
    csv.writer(output, delimiter="\t", lineterminator="\n").writerows(rows)
    return output.getvalue().encode()


def read_delimited(
    path: Path, key: str, encoding: str | None, notes: list[str]
) -> tuple[list[str], list[Any], Any, str]:
    """The header, the columns as text, their row numbers and the delimiter."""
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    content = _as_utf8(path, encoding, notes).rstrip(b"\x1a")
    preview = content[: 1 << 20].decode(errors="ignore")
    if not preview.strip():
        raise StagewiseError(f"{path} is empty.")
    try:
        delimiter, header, header_row, lines = _find_header(preview, key)
    except csv.Error as error:
        raise StagewiseError(f"{path} is not a delimited table: {error}.") from error
    if delimiter == " ":  # any number of spaces, as in aligned columns
        content, delimiter = _with_tabs(content.decode()), "\t"
        preview, header = (
            content[: 1 << 20].decode(errors="ignore"),
            [name for name in header if name],
        )
    remaining = io.StringIO(preview, newline="")
    start = len("".join(itertools.islice(remaining, lines)).encode())
    if not content[start : start + (1 << 20)].strip():
        raise StagewiseError(f"{path} has a header but no rows.")
    # R's write.table gives no name, not even an empty one, to its column of row names.
    widths = {
        len(row) for row in itertools.islice(csv.reader(remaining, delimiter=delimiter), 20) if row
    }
    if widths == {len(header) + 1}:
        trailing = content.rstrip(b"\r\n").endswith(delimiter.encode())
        header = (
            [*header, ""] if trailing and not preview[start:].startswith('"') else ["", *header]
        )
    irregular = []

    def skip_blank(row: Any) -> str:
        irregular.append(row)
        return "error" if fold(row.text.replace(delimiter, "").replace('"', "")) else "skip"

    names = [str(position) for position in range(len(header))]
    try:
        table = arrow_csv.read_csv(
            pa.py_buffer(content)[start:],
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 24),
            arrow_csv.ParseOptions(
                delimiter=delimiter,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=skip_blank,
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid as error:
        if not irregular:
            raise StagewiseError(f"{path} is not a delimited table: {error}") from error
        row = irregular[-1]
        raise StagewiseError(
            f"{path}, row {header_row + row.number}: it has {row.actual_columns} fields, but the "
            f"header has {row.expected_columns}. Quote any value that holds a {delimiter!r}, and "
            "remove any note below the table."
        ) from error
    numbers = np.delete(
        np.arange(len(table) + len(irregular)), [row.number - 1 for row in irregular]
    )
    import pandas as pd

    columns = [pd.Series(pd.arrays.ArrowExtensionArray(column)) for column in table.columns]
    return header, columns, numbers + header_row + 1, delimiter
