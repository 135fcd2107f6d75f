"""Options and output that the commands share."""

import contextlib
import json
import math
import tomllib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Device = Annotated[str, Option(help="auto, cpu, cuda or mps.")]
Compile = Annotated[
    bool,
    Option("--compile", help="Run each stage as one kernel. A seed then gives other patients."),
]
Preset = Annotated[
    str | None, Option("--scenario", help="A preset or module:Class (default: paper-tables).")
]
Problems = Annotated[
    str | None, Option(help="Keep to a suite's problems with these names or tags.")
]
FirstSeed = Annotated[int | None, Option(help="Default: 0. Tune from 500 up.")]
Ranking = Annotated[
    str | None, Option(help="After --trials: default, tuned or offline.", show_default=False)
]
Tuning = Annotated[bool, Option("--tuning", help="Use the tuning seeds, from 500.")]
Suite = Annotated[
    str | None, Option(help="A built-in study (see `list suites`), or a folder from `freeze`.")
]
Trust = Annotated[
    str | None, Option(metavar="MODULES", help="Your code that a suite's folder may import.")
]
Changes = Annotated[
    list[str] | None,
    Option("--set", metavar="FIELD=VALUE", help="Change a scenario field; may be repeated."),
]
Limit = Annotated[
    str | None,
    Option(metavar="MEASURE=BOUND", help="Bound a measure's expected sum over an episode."),
]


def split(text: str | None) -> list[str]:
    """The items of a comma-separated list."""
    return [item.strip() for item in (text or "").split(",") if item.strip()]


def parse_value(text: str) -> Any:
    """A number, boolean, list or table in TOML's spelling; anything else is text."""
    try:
        return tomllib.loads(f"value = {text.lower() if text in ('True', 'False') else text}")[
            "value"
        ]
    except tomllib.TOMLDecodeError:
        return text


def parse_pairs(pairs: list[str] | None) -> dict[str, Any]:
    """NAME=VALUE arguments."""
    for pair in pairs or []:
        if "=" not in pair:
            raise typer.BadParameter(f"expected NAME=VALUE, not {pair!r}.")
    parts = (pair.split("=", 1) for pair in pairs or [])
    return {name.strip().replace("-", "_"): parse_value(value.strip()) for name, value in parts}


def parse_lists(pairs: list[str] | None) -> dict[str, list[Any]]:
    """NAME=A,B arguments. The values may be lists themselves, as in hidden=[64],[64,64]."""
    found = {}
    for pair in pairs or []:
        (name,), text = parse_pairs([pair]), pair.partition("=")[2]
        values = parse_value(f"[{text}]")
        found[name] = values if isinstance(values, list) else list(map(parse_value, split(text)))
    return found


def parse_limit(text: str | None, several: bool = False) -> dict[str, Any] | None:
    """MEASURE=BOUND, or with `several` MEASURE=A,B too."""
    if text is None:
        return None
    measure, _, bounds = text.rpartition("=")
    if not measure.strip():
        raise typer.BadParameter(f"--limit takes MEASURE=BOUND, such as drugs=2, not {text!r}.")
    found = list(map(parse_value, split(bounds))) if several else parse_value(bounds.strip())
    return {measure.strip(): found}


def given(**values: Any) -> dict[str, Any]:
    """The options that were not left out."""
    return {name: value for name, value in values.items() if value is not None}


def first_seed(stated: int | None, tuning: bool) -> int | None:
    """What --first-seed and --tuning say, if either was given."""
    if not tuning:
        return stated
    if stated is not None:
        raise typer.BadParameter("give --tuning or --first-seed, not both.")
    from stagewise.evaluation.benchmark.records.names import TUNING_FROM

    return TUNING_FROM


def seed_range(first: int | None, count: int | None, usual_count: int) -> range | None:
    """The seeds from `first`; None if neither that nor a `count` was given."""
    if first is None and count is None:
        return None
    if count is not None and count < 1:
        raise typer.BadParameter(f"--seeds must be 1 or more, not {count}.")
    return range(first or 0, (first or 0) + (count or usual_count))


def study_of(file: Path | None, suite: str | None, flags: dict[str, Any], named: list[str]) -> Any:
    """The `Settings` of a file or a suite, under some flags. The user has `named` some code."""
    from stagewise.evaluation.benchmark.plan import keys, suites

    if suite:
        return keys.overridden(suites.Suite.open(suite).trusted(named), flags)
    table = {"name": file.stem} | suites.study_file(file) if file else {}
    return keys.overridden(suites.settings_of(table, named), flags)


def protect(out: Path | None, *inputs: Path | None) -> None:
    """Refuse to write over an input."""
    if out and any(path and path.resolve() == out.resolve() for path in inputs):
        raise typer.BadParameter(f"--out {out} would overwrite an input file.")


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on standard error. It appears with its first update, after any input checks."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    bar = Progress(
        *Progress.get_default_columns(), MofNCompleteColumn(), console=Console(stderr=True)
    )
    task = bar.add_task(label)
    with contextlib.ExitStack() as stack:

        def update(done: int, total: int) -> None:
            if not bar.live.is_started:
                stack.enter_context(bar)
            bar.update(task, completed=done, total=total)

        yield update


def say(*texts: object, **options: Any) -> None:
    """`print`, for text that may hold a file's labels. No control character gets through."""
    from stagewise.core.utilities.text import printable

    print(*map(printable, texts), **options)


def print_json(value: Any) -> None:
    """Strict JSON on standard output: NaN and infinity become null."""

    def finite(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: finite(inner) for key, inner in item.items()}
        if isinstance(item, list | tuple):
            return [finite(inner) for inner in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    print(json.dumps(finite(value), indent=1))


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Aligned columns that are never cut off, whatever the terminal's width."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    for row in [header, ["-" * len(name) for name in header], *rows]:
        say("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def print_frame(frame: Any, digits: int | dict[str, int] = 3) -> None:
    """A data frame, formatted as in the reports."""
    from stagewise.core.pages.tables import Table

    table = Table.of(frame, digits)
    print_table(table.header, table.rows)
