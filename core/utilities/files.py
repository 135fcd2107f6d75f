"""Writing files whole or not at all, and refusing those we cannot read."""

import contextlib
import csv
import json
import math
import os
import re
import tomllib
import uuid
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import filelock

from stagewise.core.errors import FormatError, MissingExtraError, StagewiseError
from stagewise.core.utilities.options import Count
from stagewise.core.utilities.records import Record

PathLike = str | os.PathLike[str]
_PLAIN_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")


@contextlib.contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path to write to. It replaces `path` only if the block succeeds."""
    target = Path(path)
    if target.is_dir():
        raise StagewiseError(f"Cannot write {target}: it is a folder.")
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a CSV file atomically, in which no text can run as a spreadsheet formula."""
    with atomic_path(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        write_rows(file, header, rows, "\r\n")


def write_rows(
    file: IO[str], header: Sequence[str], rows: Iterable[Sequence[Any]], end: str = "\n"
) -> None:
    """Write CSV to an open file. The default `end` suits one that translates line ends itself."""
    writer = csv.writer(file, lineterminator=end)
    writer.writerow(map(_inert, header))
    writer.writerows(map(_inert, row) for row in rows)


def _inert(cell: Any) -> Any:
    """A CSV cell: NaN is empty, and text that a spreadsheet would run gets a leading apostrophe."""
    if isinstance(cell, float):
        return "" if math.isnan(cell) else cell
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky and not _PLAIN_NUMBER.fullmatch(cell) else cell


def lock_in(folder: Path, name: str) -> filelock.BaseFileLock:
    """A lock by which processes take turns at a folder's shared files. It makes the folder."""
    if folder.is_file():
        raise StagewiseError(f"{folder} is a file, not a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    return filelock.FileLock(folder / name)


def existing_file(path: PathLike) -> Path:
    """`path`, if a file is there."""
    if not Path(path).is_file():
        raise StagewiseError(f"There is no file {path}.")
    return Path(path)


def read_toml(path: PathLike) -> dict[str, Any]:
    """Parse a TOML file, also as Windows editors save it."""
    raw = existing_file(path).read_bytes()
    try:
        utf16 = raw.startswith((b"\xff\xfe", b"\xfe\xff"))
        return tomllib.loads(raw.decode("utf-16" if utf16 else "utf-8-sig"))
    except ValueError as error:
        raise StagewiseError(f"{path} is not valid TOML: {error}.") from error


@contextlib.contextmanager
def reading(path: PathLike, kind: str) -> Iterator[None]:
    """Turn whatever goes wrong with the contents of a file into a `FormatError`."""
    try:
        yield
    except (FormatError, MissingExtraError, PermissionError):
        raise
    except Exception as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise FormatError(
            f"{path} is truncated, damaged or not a {kind} ({cause[:300]})."
        ) from error


class _Stamp(Record):
    kind: str
    format_version: Count


def read_header(text: str | bytes | None, path: PathLike, kind: str, newest: int) -> dict[str, Any]:
    """Parse the JSON header of one of our files, and check its kind and format version."""
    try:
        stamp = _Stamp.read(header := json.loads(text or ""))
    except (ValueError, RecursionError) as error:
        raise FormatError(f"{path} is not a stagewise {kind}, or is damaged.") from error
    if stamp.kind != kind:
        raise FormatError(f"{path} is a stagewise {stamp.kind}, not a {kind}.")
    if stamp.format_version > newest:
        raise FormatError(
            f"{path} has {kind} format {stamp.format_version}, but this stagewise reads up to "
            f"{newest}. Upgrade stagewise to a newer version."
        )
    return header
