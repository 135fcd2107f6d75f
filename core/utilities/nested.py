"""Tensors inside dictionaries, lists, tuples and dataclasses, nested to any depth."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_PLAIN = {type(None), bool, int, float, str}


@functools.cache
def _fields(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


def map_tensors(
    function: Callable[[Any], Any], value: Any, kinds: Any = Tensor, once: bool = True
) -> Any:
    """A copy of `value` with `function` applied to each tensor, or to each instance of `kinds`.

    With `once`, a tensor that stands in two places is mapped once, and its result stands in both.
    """
    return _mapped(value, function, kinds, {} if once else None)


def _mapped(item: Any, *how: Any) -> Any:
    """It is no closure, since one that calls itself would keep the tensors until a collection."""
    function, kinds, done = how
    if isinstance(item, kinds):
        if done is None:
            return function(item)
        if id(item) not in done:
            done[id(item)] = function(item)
        return done[id(item)]
    if type(item) in _PLAIN:
        return item
    if type(item) in (list, tuple):
        return type(item)([_mapped(part, *how) for part in item])
    if isinstance(item, dict):
        clone: Any = item.copy() if type(item) is dict else copy.copy(item)
        for key in sorted(item, key=str):
            clone[key] = _mapped(item[key], *how)
        return clone
    if isinstance(item, tuple) and hasattr(item, "_make"):
        return item._make([_mapped(part, *how) for part in item])
    if not dataclasses.is_dataclass(item) or isinstance(item, type):
        return item
    clone = object.__new__(type(item))  # quicker than `copy`
    getattr(clone, "__dict__", {}).update(getattr(item, "__dict__", {}))
    for name in _fields(type(item)):
        object.__setattr__(clone, name, _mapped(getattr(item, name), *how))
    return clone


def tensors_in(value: Any, once: bool = False) -> list[Tensor]:
    """The tensors in `value`, in an order that depends on its structure alone.

    With `once`, one that stands in two places is listed only at the first.
    """
    found: list[Tensor] = []
    map_tensors(found.append, value, once=once)
    return found


def outline_of(value: Any, tensors: list[Tensor] | None = None) -> list[Any]:
    """All of `value` but its tensors' numbers and their first axis, in a form that can be compared.

    Given a list of `tensors`, it adds what `tensors_in` would with `once`. The outline then also
    tells which tensors are one object.
    """
    outline, waiting, places = list[Any](), [value], dict[int, int]()
    while waiting:
        item = waiting.pop()
        if isinstance(item, Tensor):
            outline.append((item.dtype, item.ndim > 1 and item.shape[1:]))
            if tensors is not None:
                outline.append(place := places.setdefault(id(item), len(places)))
                tensors[place : place + 1] = [item]
        elif isinstance(item, tuple | list):
            outline.append((type(item), len(item)))
            waiting += reversed(item)
        elif isinstance(item, dict):
            outline.append(keys := sorted(item, key=str))
            waiting += [item[key] for key in reversed(keys)]
        elif dataclasses.is_dataclass(item) and not isinstance(item, type):
            outline.append(type(item))
            waiting += [getattr(item, name) for name in reversed(_fields(type(item)))]
        else:
            outline.append(item)
    return outline


def zipped(join: Callable[[list[Tensor]], Tensor], records: list[Any]) -> Any:
    """One record like these, with `join` of the tensors that they have in each place.

    Two places that hold one tensor in each of the records do so in the result too.
    """
    places, done = zip(*map(tensors_in, records), strict=True), dict[tuple[int, ...], Tensor]()

    def joined(_: Tensor) -> Tensor:
        parts = next(places)
        if (key := tuple(map(id, parts))) not in done:
            done[key] = join(list(parts))
        return done[key]

    return map_tensors(joined, records[0], once=False)


def same(first: Any, second: Any) -> bool:
    """Whether two records hold the same numbers, but for rounding."""
    mine, theirs = tensors_in(first), tensors_in(second)
    return len(mine) == len(theirs) and all(
        a.shape == b.shape and torch.allclose(a.float(), b.float(), 1e-5, 1e-6, equal_nan=True)
        for a, b in zip(mine, theirs, strict=True)
    )


def select(value: Any, rows: Tensor) -> Any:
    """The same rows, by their positions, of each tensor in `value`."""
    return map_tensors(lambda tensor: tensor.index_select(0, rows), value)
