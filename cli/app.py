"""The commands, and how their errors reach the user."""

import atexit
import gc
import io
import sys
import tempfile
import traceback
import warnings
from typing import Annotated, Any, NoReturn

import typer

from stagewise import __version__
from stagewise.cli import (
    analyze,
    benchmark,
    catalogue,
    check,
    common,
    diagnose,
    doctor,
    freeze,
    generate,
    policies,
    report,
    results,
)

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command()(benchmark.benchmark)
app.command()(report.report)
app.command()(results.compare)
app.command()(check.check)
app.command()(freeze.freeze)
app.command()(generate.generate)
app.command()(policies.fit)
app.command()(policies.evaluate)
app.command()(diagnose.diagnose)
app.command()(policies.recommend)
app.command(cls=analyze.Command)(analyze.analyze)
app.command()(doctor.doctor)
app.command("list")(catalogue.show)


@app.callback(invoke_without_command=True)
def _overview(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Benchmark offline policy learners on dynamic treatment regimes with known ground truth.

    \b
    Examples:
      stagewise benchmark --agents sal,swl,joint --seeds 5 --out results/first
      stagewise list agents
    """
    if version:
        print(f"stagewise {__version__}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help())


def _stop(message: object, status: int) -> NoReturn:
    common.say(f"stagewise: {' '.join(str(message).split())}", file=sys.stderr)
    sys.exit(status)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    common.say(f"warning: {message}", file=sys.stderr)


def _take_any_text(stream: Any) -> None:
    """Redirected output is UTF-8 everywhere. A terminal escapes what it cannot show."""
    if isinstance(stream, io.TextIOWrapper):
        encoding = stream.encoding if stream.isatty() else "utf-8"
        stream.reconfigure(encoding=encoding, errors="backslashreplace")


def _collect_garbage_less() -> None:
    """Searching torch's objects for cycles slows its import, and then the exit."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def _own_error(error: Exception) -> str:
    """For an error in the user's own code: its message, its line and a traceback's file."""
    from stagewise.core import StagewiseError
    from stagewise.core.utilities.tracebacks import own_line

    if not (line := own_line(error)):
        return ""
    said = str(error) if isinstance(error, StagewiseError) else f"{type(error).__name__}: {error}"
    with tempfile.NamedTemporaryFile(
        "w", -1, "utf-8", suffix=".txt", prefix="stagewise-", delete=False, errors="replace"
    ) as file:
        traceback.print_exception(error, file=file)
    return f"{said}{'' if line in said else f' ({line}).'} The full traceback is in {file.name}"


def main(arguments: list[str] | None = None) -> NoReturn:
    """Run the command.

    Exit status: 0 done, 1 some runs failed, 2 a mistake, 3 an open question, 130 interrupted.
    """
    if arguments is None:  # the process is ours
        _collect_garbage_less()
    _take_any_text(sys.stdout)
    _take_any_text(sys.stderr)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            status = app(arguments, prog_name="stagewise", standalone_mode=False)
    except (KeyboardInterrupt, typer.Abort):
        status = 130
    except Exception as error:
        if hasattr(error, "format_message"):  # the argument parser's complaint
            _stop(error.format_message(), 2)
        if own := _own_error(error):
            _stop(own, 2)
        if isinstance(error, OSError):
            _stop(f"{error.strerror}: {error.filename}" if error.filename else error, 2)
        from stagewise.core import StagewiseError

        if isinstance(error, StagewiseError):
            _stop(error, 2)
        raise
    if status == 130:
        _stop("interrupted. A benchmark keeps its finished runs: run it again to resume.", 130)
    sys.exit(status or 0)
