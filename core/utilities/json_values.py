"""JSON that others wrote: taking what is JSON from any object, and checking a file's fields."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

_DEEPEST = 20
_MOST_VALUES = 100_000
NUMBER = (int, float)


def json_part(value: Any) -> tuple[dict[str, Any], list[str]]:
    """The entries of a mapping that can be JSON, and the names of those that cannot.

    Arrays and tensors become lists, and a number that is not finite becomes None. A mapping inside
    keeps what it can too.
    """
    dropped, room = list[str](), _MOST_VALUES

    def plain(item: Any, path: tuple[str, ...]) -> Any:
        nonlocal room
        room -= 1
        if hasattr(item, "tolist") and math.prod(item.shape) <= room:
            item = item.tolist()
        if room < 0 or len(path) > _DEEPEST:
            raise ValueError
        if item is None or isinstance(item, bool):
            return item
        if isinstance(item, float):
            return float(item) if math.isfinite(item) else None
        if isinstance(item, int) and abs(item) < 2**63:
            return int(item)
        if isinstance(item, str):
            room -= len(item) // 10
            return str(item)
        if isinstance(item, list | tuple):
            return [plain(inner, (*path, str(k))) for k, inner in enumerate(item)]
        if not isinstance(item, Mapping):
            raise TypeError
        kept = {}
        for key, inner in item.items():
            before, name = room, str(key)
            with contextlib.suppress(Exception):
                kept[name] = plain(inner, (*path, name))
            if name not in kept or room < 0:
                kept.pop(name, None)
                dropped.append(".".join((*path, name)))
                room = before - 1
            if room < 0:
                break
        return kept

    return (plain(value, ()) if isinstance(value, Mapping) else {}), dropped


def require_fields(value: Any, schema: Any, where: str = "") -> None:
    """Raise `ValueError`, naming the field, unless `value` has the form of `schema`.

    A schema is a type; None; a `range` of whole numbers; a set of texts; a tuple of alternatives; a
    list of one schema, for a list; `{str: schema}`, for any names; or a dictionary of fields, in
    which a name that ends in `?` may be missing. Further fields are allowed.
    """
    if isinstance(schema, tuple):
        for alternative in schema:
            with contextlib.suppress(ValueError):
                return require_fields(value, alternative, where)
    elif isinstance(schema, list) and isinstance(value, list):
        for number, item in enumerate(value):
            require_fields(item, schema[0], f"{where}[{number}]")
        return None
    elif isinstance(schema, dict) and isinstance(value, dict):
        for key, inner in (dict.fromkeys(value, schema[str]) if str in schema else schema).items():
            name = key if str in schema else key.removesuffix("?")
            if name in value:
                require_fields(value[name], inner, f"{where}.{name}".lstrip("."))
            elif name == key:
                raise ValueError(f"{where or 'it'} has no {name}")
        return None
    elif _is(value, schema):
        return None
    raise ValueError(f"{where or 'it'} cannot be {repr(value)[:60]}")


def _is(value: Any, schema: Any) -> bool:
    if isinstance(schema, range | set):
        return type(value) is (int if isinstance(schema, range) else str) and value in schema
    if type(value) is int and abs(value) >= 2**63:
        return False
    return value is None if schema is None else type(value) is schema
