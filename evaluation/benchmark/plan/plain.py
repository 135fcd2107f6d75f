"""Python's many forms of a number, a list and a table, as those that TOML has."""

import decimal
import enum
import itertools
import numbers
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch

from stagewise.core.costs import Limit, as_table
from stagewise.core.errors import StagewiseError

_LONGEST = 1_000_000  # items, so that an endless iterator cannot hang a study


def plain(value: Any) -> Any:
    """`value` in plain numbers, text, lists and dictionaries. Code and other objects stay as given.

    So a study takes NumPy's and torch's numbers and arrays, ranges, sets, generators, and the
    containers of a configuration library.
    """
    if callable(value) or any(hasattr(type(value), name) for name in ("fit", "learn", "estimate")):
        return value
    match value:
        case enum.Enum():
            return plain(value.value)
        case torch.Tensor():
            return plain(value.detach().cpu().numpy())
        case np.ndarray(ndim=0):
            return plain(value[()])
        case bool() | np.bool_():
            return bool(value)
        case numbers.Integral():
            return int(value)
        case np.floating():
            return float(str(value))  # so that a float32's 0.1 is 0.1, and not 0.10000000149
        case numbers.Real() | decimal.Decimal():
            return float(value)
        case str():
            return str(value)
        case os.PathLike():
            return os.fspath(value)
        case Limit():
            return as_table(value)
        case Mapping():
            return {plain(key): plain(inner) for key, inner in value.items()}
        case set() | frozenset():  # which have no order of their own
            items = list(map(plain, value))
            return sorted(
                items, key=None if all(isinstance(item, int | float) for item in items) else str
            )
        case Iterable():
            items = list(itertools.islice(value, _LONGEST + 1))
            if len(items) > _LONGEST:
                raise StagewiseError(f"A list in a study is limited to {_LONGEST:,} items.")
            return list(map(plain, items))
    return value


def listed(value: Any) -> list[Any]:
    """A key's plain values, whether it was given one or several."""
    return value if isinstance(value, list) else [value]
