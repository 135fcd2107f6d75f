"""A researcher's names: of their code, as `package.module:Class`, and of their columns."""

import functools
import importlib
from collections.abc import Container
from typing import Any

from stagewise.core.errors import StagewiseError


def resolve(kind: str, name: str) -> Any:
    """The object behind `name`. `kind` says what it should be, for the error."""
    module, _, path = name.partition(":")
    try:
        return functools.reduce(getattr, path.split("."), importlib.import_module(module))
    except Exception as error:
        raise StagewiseError(f"Cannot import the {kind} {name!r}: {error}.") from error


def unused_name(name: str, taken: Container[str]) -> str:
    """`name`, with as many trailing underscores as it takes to be none of `taken`."""
    while name in taken:
        name += "_"
    return name
