"""Agents by name."""

import dataclasses
import importlib.util
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from stagewise.agents.tags import Tags
from stagewise.agents.tuning import CrossValidated
from stagewise.core.devices import resolve_device
from stagewise.core.errors import StagewiseError, missing_extra, unknown
from stagewise.core.utilities.naming import resolve
from stagewise.core.utilities.options import check_names

AGENTS: dict[str, Any] = {}
C = TypeVar("C", bound=type)


def register(name: str) -> Callable[[C], C]:
    """Give a built-in agent its name. Importing its file in `stagewise.agents` then lists it."""

    def add(cls: C) -> C:
        if name in AGENTS:
            raise StagewiseError(f"The name {name!r} is a built-in agent's.")
        AGENTS[name] = cls
        return cls

    return add


def agent_names() -> dict[str, str]:
    """The built-in agents' names, each with a one-line description."""
    return {name: str(cls.__doc__).partition("\n")[0] for name, cls in sorted(AGENTS.items())}


def tags_of(name: str) -> Tags:
    """What a built-in agent declares about itself."""
    return AGENTS[name]._tags


def agents_with(**tags: object) -> list[str]:
    """The names of the built-in agents that have these tags, such as `doses=True`."""
    return [name for name in sorted(AGENTS) if tags.items() <= vars(tags_of(name)).items()]


def is_installed(name: str) -> bool:
    """Whether a built-in agent has the library that it needs."""
    library = tags_of(name).library
    return not library or importlib.util.find_spec(library) is not None


def agent_class(name: Any) -> Any:
    """The class behind a built-in name or `package.module:Class`; anything else, if it is one."""
    if isinstance(name, str) and ":" not in name:
        if name not in AGENTS:
            raise unknown("agent", name, AGENTS)
        if not is_installed(name):
            raise missing_extra(tags_of(name).library, "rl")
        return AGENTS[name]
    found = resolve("agent", name) if isinstance(name, str) else name
    if not (hasattr(found, "fit") or hasattr(found, "learn")):
        raise StagewiseError(f"{name} is no agent: it needs a method fit(data) or learn(env).")
    return found


def options_of(cls: Any) -> Mapping[str, inspect.Parameter]:
    """The named options of an agent's class. An agent that is no class has none left to set."""
    return inspect.signature(cls).parameters if isinstance(cls, type) else {}


def takes(cls: Any, option: str) -> bool:
    """Whether an agent's class takes an option, by its name or among any keywords."""
    named = options_of(cls)
    return option in named or any(one.kind is one.VAR_KEYWORD for one in named.values())


def make_agent(name: Any, /, **options: Any) -> Any:
    """An agent from its name and its options.

    Args:
        name: one of `agent_names()`, or `package.module:Class`.
        options: the agent's own. `tune={"ridge": [1, 10]}` also wraps it in `CrossValidated`, with
            `folds` if that is given.
    """
    cls, grid = agent_class(name), options.pop("tune", None)
    folds = {"folds": options.pop("folds")} if grid is not None and "folds" in options else {}
    if dataclasses.is_dataclass(cls):
        check_names(f"{getattr(name, '__name__', name)} option", options, cls)
    try:
        inspect.signature(cls).bind(**options)
    except TypeError as error:
        raise StagewiseError(f"Wrong options for {name}: {error}.") from error
    agent = cls(**options)
    return (
        agent if grid is None else CrossValidated(agent, grid, seed=options.get("seed", 0), **folds)
    )


def make_agent_with(name: Any, options: dict[str, Any], **context: Any) -> Any:
    """`make_agent`, adding each setting of `context` (such as a seed) that the agent takes."""
    named = options_of(agent_class(name))
    if "device" in named and (context | options).get("device") == "auto":
        options = options | {"device": str(resolve_device())}  # torch knows no "auto"
    return make_agent(name, **{key: context[key] for key in context if key in named} | options)


def make_offline_agent(name: Any, options: dict[str, Any], **context: Any) -> Any:
    """`make_agent_with`, refusing an agent that cannot learn from a log."""
    agent = make_agent_with(name, options, **context)
    if not hasattr(agent, "fit"):
        raise StagewiseError(f"{name} learns online, not from a log. Run it in a benchmark.")
    return agent
