"""A researcher's names: of their code, as `package.module:Class`, and of their columns."""

import contextlib
import functools
import importlib
import importlib.machinery
import importlib.util
import sys
from collections.abc import Container, Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path
from types import MappingProxyType
from typing import Any

from stagewise.core.errors import StagewiseError
from stagewise.core.utilities.tracebacks import own_line

_NAMED: set[str] = set()  # what this process has resolved
_PROVIDED: ContextVar[Mapping[str, Any]] = ContextVar("provided", default=MappingProxyType({}))


@contextlib.contextmanager
def provided(things: Mapping[str, Any]) -> Iterator[None]:
    """Within this, `resolve` finds these objects by their names, though no module has them."""
    token = _PROVIDED.set(things)
    try:
        yield
    finally:
        _PROVIDED.reset(token)


def resolve(kind: str, name: str) -> Any:
    """The object behind `name`, which the user gave. `kind` says what it should be.

    The current folder is searched last, and joins `sys.path` only if it has that module. Otherwise
    any library's optional imports could run the files of a folder that someone sent.
    """
    if name in _PROVIDED.get():
        return _PROVIDED.get()[name]
    module, _, path = name.partition(":")
    top, here = module.partition(".")[0], str(Path.cwd())
    try:
        unknown = top not in sys.modules and importlib.util.find_spec(top) is None
        if unknown and importlib.machinery.PathFinder.find_spec(top, [here]):
            sys.path.append(here)
        found = functools.reduce(getattr, path.split("."), importlib.import_module(module))
    except (Exception, SystemExit) as error:
        said = f"{type(error).__name__}: {error} ({line})" if (line := own_line(error)) else error
        raise StagewiseError(f"Cannot import the {kind} {name!r}: {said}.") from error
    _NAMED.add(name)
    return found


def was_named(name: str) -> bool:
    """Whether the user has given this `module:Class`. A file that names it is then believed."""
    return name in _NAMED


def unused_name(name: str, taken: Container[str]) -> str:
    """`name`, with as many trailing underscores as it takes to be none of `taken`."""
    while name in taken:
        name += "_"
    return name
