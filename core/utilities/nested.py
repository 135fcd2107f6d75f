"""Tensors inside dictionaries, lists, tuples and dataclasses, nested to any depth."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

from torch import Tensor


def map_tensors(
    function: Callable[[Any], Any], value: Any, kinds: Any = Tensor, once: bool = True
) -> Any:
    """A copy of `value` with `function` applied to each tensor, or to each instance of `kinds`.

    With `once`, a tensor that stands in two places is mapped once, and its result stands in both.
    """
    done: dict[int, Any] = {}

    def mapped(item: Any) -> Any:
        if isinstance(item, kinds):
            if not once or id(item) not in done:
                done[id(item)] = function(item)
            return done[id(item)]
        if type(item) in (list, tuple):
            return type(item)(map(mapped, item))
        if isinstance(item, dict):
            clone: Any = copy.copy(item)
            clone.update({key: mapped(item[key]) for key in sorted(item, key=str)})
            return clone
        if isinstance(item, tuple) and hasattr(item, "_make"):
            clone, names = item._make(map(mapped, item)), list(getattr(item, "__dict__", ()))
        elif dataclasses.is_dataclass(item) and not isinstance(item, type):
            clone, names = copy.copy(item), [field.name for field in dataclasses.fields(item)]
        else:
            return item
        for name in names:
            object.__setattr__(clone, name, mapped(getattr(item, name)))
        return clone

    return mapped(value)


def tensors_in(value: Any, once: bool = False) -> list[Tensor]:
    """The tensors in `value`, in an order that depends on its structure alone.

    With `once`, one that stands in two places is listed only at the first.
    """
    found: list[Tensor] = []
    map_tensors(found.append, value, once=once)
    return found


def outline_of(value: Any, tensors: dict[int, Tensor] | None = None) -> Any:
    """All of `value` but its tensors' numbers and their first axis, in a form that can be compared.

    Given `tensors`, it adds each tensor to them by its id, and also tells which are one object.
    """
    if isinstance(value, Tensor):
        if tensors is None:
            return value.dtype, value.shape[1:]
        tensors[id(value)] = value
        return value.dtype, value.shape[1:], list(tensors).index(id(value))
    if isinstance(value, list | tuple):
        return type(value), [outline_of(item, tensors) for item in value]
    if isinstance(value, dict):
        return {key: outline_of(value[key], tensors) for key in sorted(value, key=str)}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return type(value), outline_of(parts, tensors)
    return value


def select(value: Any, rows: Tensor) -> Any:
    """The same rows, by their positions, of each tensor in `value`."""
    return map_tensors(lambda tensor: tensor.index_select(0, rows), value)
