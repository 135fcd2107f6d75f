"""The running statistics that wrappers keep, of observations or rewards, in any process."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from stagewise.core.outside_models.layers import stacks_of
from stagewise.envs.wrappers import attribute_of, remote_call


def in_each_process(env: Any, function: Callable[[list[Any]], list[Any]]) -> list[Any]:
    """What `function` gives for the layers of `env` here, and for those in other processes."""
    stacks = stacks_of(env)
    layers = {id(layer): layer for stack in stacks for layer in stack}
    found = function(list(layers.values()))
    for *_, inner in stacks:
        if (call := remote_call(inner)) and attribute_of(inner, "observation_kind"):
            found += [item for own in call("_with_wrappers", function) for item in own]
    return found


@contextlib.contextmanager
def frozen(env: Any) -> Iterator[list[str]]:
    """Within it no statistics move. It yields the names of the layers that have some."""
    try:
        yield list(dict.fromkeys(in_each_process(env, _freeze)))
    finally:
        in_each_process(env, _thaw)


def _statistics(layers: list[Any]) -> Iterator[tuple[Any, Any]]:
    """Every library keeps them as OpenAI's baselines did: an object with `mean` and `update`."""
    for layer in layers:
        for held in vars(layer).values():
            for one in held.values() if isinstance(held, dict) else [held]:
                if callable(getattr(type(one), "update", None)) and "mean" in _fields(one):
                    yield layer, one


def _fields(thing: Any) -> dict[str, Any]:
    return getattr(thing, "__dict__", {}) | getattr(thing, "_buffers", {})


def _freeze(layers: list[Any]) -> list[str]:
    for _, statistics in (found := list(_statistics(layers))):
        vars(statistics)["update"] = lambda *arguments, **options: None
    return [type(layer).__name__ for layer, _ in found]


def _thaw(layers: list[Any]) -> list[str]:
    for _, statistics in _statistics(layers):
        vars(statistics).pop("update", None)
    return []
