"""A researcher's own code, named as `package.module:Class`."""

import functools
import importlib
from typing import Any

from stagewise.core.errors import StagewiseError


def resolve(kind: str, name: str) -> Any:
    """The object behind `name`. `kind` says what it should be, for the error."""
    module, _, path = name.partition(":")
    try:
        return functools.reduce(getattr, path.split("."), importlib.import_module(module))
    except Exception as error:
        raise StagewiseError(f"Cannot import the {kind} {name!r}: {error}.") from error
