"""The errors and warnings that name a user's mistake."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType

from stagewise.core.utilities.text import printable


class StagewiseError(ValueError):
    """Bad input. The message names the cause; the command prints it without a traceback."""

    def __str__(self) -> str:
        return printable(super().__str__())  # it may quote a file


class FormatError(StagewiseError):
    """A file is damaged, of another kind, or from a newer version."""


class NoMatchError(StagewiseError):
    """No logged patient was treated as the policy asks, so the estimate does not exist."""


class NotApplicableError(StagewiseError):
    """An agent cannot take this kind of problem. A study lists that apart from failures."""


class TooLargeError(StagewiseError):
    """Something was refused before it began, because it would not fit in memory."""


class DynamicsError(StagewiseError, AssertionError):
    """A researcher's own `Dynamics` breaks its contract, so its results could not be trusted."""


class UnknownKeywordError(StagewiseError, TypeError):
    """An environment was given a keyword that it does not take. Libraries probe for some."""


class MissingExtraError(StagewiseError, ImportError):
    """An optional dependency is not installed."""


class PositivityWarning(UserWarning):
    """The log holds too little of some treatment to say what it does."""


def unknown(kind: str, name: object, choices: Iterable[str]) -> StagewiseError:
    """The error for a name that is not among `choices`, with the nearest one suggested."""
    known = list(choices)
    close = difflib.get_close_matches(str(name), known, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    listed = ", ".join(known[:40]) + (", ..." if len(known) > 40 else "")
    return StagewiseError(f"Unknown {kind} {name!r}.{hint} Choose from: {listed}.")


def task_hint(name: object) -> str:
    """A sentence to add to an error, if `name` has the form of a leaderboard's task."""
    if not isinstance(name, str) or name.count("/") != 1:
        return ""
    return (
        f" If you mean a leaderboard's task, call stagewise.evaluation.load_task({name!r}), or "
        f"give --task {name} to stagewise generate or evaluate."
    )


def missing_extra(module: str, extra: str) -> MissingExtraError:
    """The error that says how to install `module`."""
    return MissingExtraError(
        f"{module} is not installed. It comes with the {extra!r} extra: "
        f'run pip install ".[{extra}]" in the stagewise checkout.'
    )


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise missing_extra(module, extra) from error
