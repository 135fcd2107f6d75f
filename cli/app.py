"""The commands, and how their errors reach the user."""

import atexit
import gc
import io
import os
import sys
import warnings
from typing import Annotated, Any, NoReturn

import typer

from stagewise import __version__
from stagewise.cli import analyze, benchmark, catalogue, policies

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command()(benchmark.benchmark)
app.command()(policies.generate)
app.command()(policies.fit)
app.command()(policies.evaluate)
app.command()(policies.recommend)
app.command(cls=analyze.Command)(analyze.analyze)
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
    print(f"stagewise: {' '.join(str(message).split())}", file=sys.stderr)
    sys.exit(status)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _take_any_text(stream: Any) -> None:
    """Redirected output is UTF-8 everywhere. A terminal escapes what it cannot show."""
    if isinstance(stream, io.TextIOWrapper):
        encoding = stream.encoding if stream.isatty() else "utf-8"
        stream.reconfigure(encoding=encoding, errors="backslashreplace")


def _collect_garbage_less() -> None:
    """Searching torch's objects for cycles slows its import, and then the exit."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def main(arguments: list[str] | None = None) -> NoReturn:
    """Run the command. Exit status: 0 done, 1 some runs failed, 2 a mistake, 130 interrupted."""
    if arguments is None:  # the process is ours
        _collect_garbage_less()
    _take_any_text(sys.stdout)
    _take_any_text(sys.stderr)
    if os.curdir not in sys.path:
        sys.path.append(os.curdir)  # for --agents my_module:MyAgent; last, so it shadows nothing
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            status = app(arguments, prog_name="stagewise", standalone_mode=False)
    except (KeyboardInterrupt, typer.Abort):
        status = 130
    except OSError as error:
        _stop(f"{error.strerror}: {error.filename}" if error.filename else error, 2)
    except Exception as error:
        if hasattr(error, "format_message"):  # the argument parser's complaint
            _stop(error.format_message(), 2)
        from stagewise.core import StagewiseError

        if isinstance(error, StagewiseError):
            _stop(error, 2)
        raise
    if status == 130:
        _stop("interrupted. A benchmark keeps its finished runs: run it again to resume.", 130)
    sys.exit(status or 0)
