"""Code that a run's process cannot import, such as the agents of a script or notebook.

It goes there by value, through a pipe or the Dask connection. No file is read or written.
"""

import base64
import copy
import dataclasses
import inspect
import sys
import types
from typing import Any

import cloudpickle

from stagewise.agents.registry import AGENTS
from stagewise.agents.tuning import CrossValidated
from stagewise.core.errors import StagewiseError
from stagewise.core.policy import Policy
from stagewise.core.utilities.naming import resolve
from stagewise.envs import Dynamics
from stagewise.evaluation.benchmark.plan import fingerprint


def name_of(agent: Any) -> str:
    """A built-in name, or `module:Class`, for a class or an instance."""
    cls = agent if isinstance(agent, type) else type(agent)
    built_in = {known: name for name, known in AGENTS.items()}
    return built_in.get(cls, f"{cls.__module__}:{cls.__qualname__}")


def named(kind: str, given: Any) -> tuple[str, Any]:
    """A scenario's or behaviour's `module:name`, and what must be sent if that cannot be imported.

    Only a class is known by its name alone. Anything else also has a digest of what it holds.
    """
    if not (callable(given) or isinstance(given, Dynamics | Policy) or hasattr(given, "predict")):
        raise StagewiseError(
            f"A study's {kind} is a name, a class or an instance of your own, or module:Class; "
            f"not {given!r}."
        )
    if is_importable(given):
        return f"{given.__module__}:{given.__qualname__}", None
    pack(f"The {kind}", given)  # to find out now whether it can be sent
    if isinstance(given, type):
        return f"{given.__module__}:{given.__name__}", given
    called = getattr(given, "__name__", type(given).__name__).strip("<>")
    module = getattr(given, "__module__", type(given).__module__)
    return f"{module}:{called}_{fingerprint.of_object(given)[:6]}", copy.deepcopy(given)


def in_this_process(kind: str, given: Any) -> Any:
    """The object that must be sent for a name, class or instance; None if a name will do."""
    if isinstance(given, str):
        return resolve(kind, given) if given.startswith("__main__:") else None
    return None if isinstance(given, type) and is_importable(given) else given


def is_importable(thing: Any) -> bool:
    """Whether a run's process can find a class or function by its module and name."""
    if not isinstance(thing, type | types.FunctionType):
        return False
    has_file = getattr(sys.modules.get(thing.__module__), "__file__", None)
    return bool(has_file) and thing.__module__ != "__main__" and "<" not in thing.__qualname__


def pack(label: str, thing: Any) -> str:
    """`thing` as text."""
    try:
        return base64.b64encode(cloudpickle.dumps(thing)).decode()
    except Exception as error:
        raise StagewiseError(
            f"{label} cannot be sent to the process that runs it: {error}. Define it in a module, "
            "and name it as 'module:Class'."
        ) from error


def unpack(text: str) -> Any:
    """What this study's own process packed."""
    return cloudpickle.loads(base64.b64decode(text))


def stated_options(agent: Any) -> dict[str, Any]:
    """For the record: a dataclass instance's plain fields that are not at their defaults."""
    fields = dataclasses.fields(agent) if dataclasses.is_dataclass(agent) else ()
    pairs = [(field, getattr(agent, field.name)) for field in fields]
    return {f.name: v for f, v in pairs if isinstance(v, str | int | float) and v != f.default}


def set_for_run(agent: Any, context: dict[str, Any]) -> None:
    """Give an unpacked instance the run's seed and feedback, where its constructor takes them."""
    takes = inspect.signature(type(agent)).parameters
    for key in ("seed", "feedback"):
        if key in context and key in takes and hasattr(agent, key):
            object.__setattr__(agent, key, context[key])
    if isinstance(agent, CrossValidated):
        set_for_run(agent.agent, context)
