"""A researcher's own dynamics, named as `package.module:Class`."""

import inspect
from collections.abc import Mapping
from typing import Any

from stagewise.core.errors import StagewiseError
from stagewise.core.utilities.naming import resolve
from stagewise.envs.dynamics import Dynamics
from stagewise.envs.twins.storage import is_twin_file


def is_outside(name: object) -> bool:
    """Whether `name` names code rather than a preset."""
    return isinstance(name, str) and ":" in name and not is_twin_file(name)


def parameters(name: str) -> list[str]:
    """The keywords that the class takes. A `seed` among them is given the instance seed."""
    found = _find(name)
    if isinstance(found, Dynamics):
        return []
    listed = inspect.signature(found).parameters.values()
    return [p.name for p in listed if p.kind in (p.KEYWORD_ONLY, p.POSITIONAL_OR_KEYWORD)]


def build(name: str, options: Mapping[str, Any], seed: int) -> Dynamics:
    """One instance."""
    found = _find(name)
    if isinstance(found, Dynamics):
        return found
    arguments = ({"seed": seed} if "seed" in parameters(name) else {}) | dict(options)
    try:
        inspect.signature(found).bind(**arguments)
    except TypeError as error:
        raise StagewiseError(f"Wrong settings for {name}: {error}.") from error
    return found(**arguments)


def _find(name: str) -> Any:
    found = resolve("scenario", name)
    if not issubclass(found if isinstance(found, type) else type(found), Dynamics):
        raise StagewiseError(f"{name} is no scenario: it must be a Dynamics class or instance.")
    return found
