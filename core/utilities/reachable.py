"""What a researcher's function or object refers to: its state, and the code of theirs it calls."""

import functools
import itertools
import sys
import sysconfig
import types
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

_MOST = 100_000  # objects visited, so that a huge container cannot stall the search
_MOST_BYTES = 2**20  # of an array whose contents are compared
_INSTALLED = {Path(sysconfig.get_path(n)) for n in ("stdlib", "platstdlib", "purelib", "platlib")}


def is_installed(path: str | Path) -> bool:
    """Whether a source file belongs to Python or to an installed package."""
    parents = set(Path(path).parents)
    return bool(parents & _INSTALLED) or any(map(_holds_packages, parents))


@functools.cache
def _holds_packages(folder: Path) -> bool:
    """`pip install --target` and cluster modules fill folders of any name."""
    return folder.name.endswith("-packages") or len(list(folder.glob("*.dist-info"))) > 1


@functools.cache
def is_library(module: str | None) -> bool:
    """Whether a module is ours or an installed one, rather than the researcher's."""
    if module in (None, "__main__"):
        return False
    top = str(module).partition(".")[0]
    if top == "stagewise" or top in sys.stdlib_module_names:
        return True
    return is_installed(getattr(sys.modules.get(top), "__file__", None) or "")


def reachable(root: Any) -> Iterator[Any]:
    """`root` and everything that it refers to, in a repeatable order.

    A library's classes and functions are listed but not entered. Its instances are entered.
    """
    seen, waiting = dict[int, Any](), [root]
    steps = itertools.count()
    while waiting and next(steps) < _MOST:
        thing = waiting.pop()
        if isinstance(thing, str | bytes | int | float | None):  # these are listed at each use
            yield thing
        elif id(thing) not in seen:
            seen[id(thing)] = thing  # kept alive, or its id could be used again
            yield thing
            waiting += reversed(_references(thing))


def _references(thing: Any) -> list[Any]:
    if isinstance(thing, dict):
        return [part for item in thing.items() for part in item]
    if isinstance(thing, list | tuple):
        return list(thing)
    if isinstance(thing, set | frozenset):
        return sorted(thing, key=repr)
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, types.MethodType):
        return [thing.__self__, thing.__func__]
    if isinstance(thing, staticmethod | classmethod):
        return [thing.__func__]
    if isinstance(thing, property):
        return [thing.fget]
    if isinstance(thing, types.CodeType):
        return [*thing.co_consts]
    if isinstance(thing, types.FunctionType):
        return _function_references(thing)
    if isinstance(thing, type):
        if is_library(thing.__module__):
            return []
        members = sorted(vars(thing).items())
        kept = [v for k, v in members if not k.startswith(("__", "_abc")) or callable(v)]
        return [*thing.__bases__, *kept]
    if isinstance(thing, types.ModuleType):
        return []
    return [type(thing), *getattr(thing, "__dict__", {}).values()]


def _function_references(function: types.FunctionType) -> list[Any]:
    closed = []
    for cell in function.__closure__ or ():
        try:
            closed.append(cell.cell_contents)
        except ValueError:  # a variable that has no value yet
            continue
    if is_library(function.__module__):  # a decorator may still hold the researcher's function
        return closed
    codes = [code for code in reachable(function.__code__) if isinstance(code, types.CodeType)]
    names = [name for code in codes for name in code.co_names if name in function.__globals__]
    used = [function.__globals__[name] for name in names]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, *closed, *used]


class Snapshot:
    """What an object refers to now. Two are equal if nothing was rebound or edited in between."""

    def __init__(self, root: Any) -> None:
        self._things = list(reachable(root))  # kept alive, or their ids could be used again
        self._state = [_state(thing) for thing in self._things]

    def holds(self, kind: type) -> bool:
        """Whether any of it is of this kind."""
        return any(isinstance(thing, kind) for thing in self._things)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._state == other._state


def _contents(tensor: torch.Tensor) -> int | None:
    """An edit through `data` or NumPy leaves a tensor's version as it was."""
    is_plain = tensor.is_cpu and tensor.layout is torch.strided
    if not is_plain or tensor.nbytes > _MOST_BYTES:
        return None
    # A single number counts as contiguous whatever its stride, which a view of its bytes refuses.
    flat = tensor.detach().contiguous().as_strided((tensor.numel(),), (1,))
    return zlib.crc32(flat.view(torch.uint8).numpy().data)


def _state(thing: Any) -> Any:
    if isinstance(thing, str | bytes | int | float | None):
        return repr(thing)
    if isinstance(thing, torch.Tensor):
        return id(thing), thing.is_inference() or thing._version, _contents(thing)
    if isinstance(thing, np.ndarray):
        return id(thing), thing.nbytes > _MOST_BYTES or zlib.crc32(thing.tobytes())
    return type(thing)
