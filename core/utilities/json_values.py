"""Taking what is JSON from an object that someone else made."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

_DEEPEST = 20
_MOST_VALUES = 100_000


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
