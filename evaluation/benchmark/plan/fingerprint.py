"""Versions and short digests of the code behind a run, to notice when it has changed."""

import ast
import contextlib
import functools
import hashlib
import importlib.machinery
import importlib.util
import os
import platform
import sys
import types
from collections.abc import Iterable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import torch

from stagewise import __version__
from stagewise.core.utilities.reachable import is_installed, is_library, reachable

_PACKAGES = (
    *("stagewise", "torch", "numpy", "scipy", "scikit-learn", "gymnasium"),
    *("d3rlpy", "stable-baselines3", "distributed", "icu-sepsis"),
)
_RUN_PACKAGES = ("core", "envs", "offline_data", "agents", "evaluation")


def digest(parts: Any) -> str:
    """Of some texts or bytes."""
    found = hashlib.sha256()
    for part in parts:
        found.update((part if isinstance(part, bytes) else str(part).encode()) + b"\0")
    return found.hexdigest()[:16]


@functools.cache
def versions() -> dict[str, str]:
    """Of Python and the packages that results depend on."""
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found | {"stagewise": __version__}  # an editable install's metadata may be older


@functools.cache
def of_built_in() -> str:
    """Of the text of every file of ours that a run can use. Line ends do not count."""
    folders = [Path(str(_locate(f"stagewise.{name}"))).parent for name in _RUN_PACKAGES]
    texts = [
        path.read_text(encoding="utf-8")
        for folder in folders
        for path in sorted(folder.rglob("*.py"), key=Path.as_posix)
        if path.parent.name not in ("report", "pages")  # which only show what runs found
    ]
    return digest(texts)


def of_files(settings: Any) -> dict[str, str]:
    """By path, of each file that some JSON values name."""
    if isinstance(settings, dict | list):
        inner = settings.values() if isinstance(settings, dict) else settings
        return {path: found for value in inner for path, found in of_files(value).items()}
    if not (isinstance(settings, str) and os.path.isfile(settings)):  # noqa: PTH113, any text will do
        return {}
    with Path(settings).open("rb") as file:
        return {settings: hashlib.file_digest(file, "sha256").hexdigest()[:16]}


def changed_files(before: dict[str, str], now: dict[str, str]) -> list[str]:
    """The paths that two results of `of_files` have with other contents."""
    return [path for path in before if now.get(path, before[path]) != before[path]]


def of_own(things: Iterable[Any]) -> str:
    """Of a run's objects and `module:Class` names, skipping None; empty if there are none."""
    parts = [
        of_module(thing.partition(":")[0]) if isinstance(thing, str) else of_object(thing)
        for thing in things
        if thing is not None
    ]
    return digest(parts) if parts else ""


def of_module(name: str) -> str:
    """Of a module as it is on disk now, and of the researcher's modules that it imports.

    Comments and layout do not count. Nothing is imported.
    """
    top, trees, waiting = name.partition(".")[0], dict[str, str](), [name]
    while waiting:
        module = waiting.pop()
        first = module.partition(".")[0]
        if module in trees or first == "stagewise" or first in sys.stdlib_module_names:
            continue
        trees[module], path = "", _locate(module)
        if path is None or (is_installed(path) and first != top):
            continue
        with contextlib.suppress(OSError, SyntaxError, ValueError):
            tree = ast.parse(path.read_bytes())
            trees[module] = ast.dump(tree)
            package = module if path.stem == "__init__" else module.rpartition(".")[0]
            waiting += [*_imports(tree, package), module.rpartition(".")[0] or module]
    return digest(tree for _, tree in sorted(trees.items()) if tree)


def of_object(thing: Any) -> str:
    """Of a class or instance from a script or notebook: its code, and the values that it uses."""
    return digest(map(_essence, reachable(thing)))


def _essence(thing: Any) -> Any:
    if isinstance(thing, types.CodeType):
        return (thing.co_code, thing.co_names)
    if isinstance(thing, torch.Tensor):
        thing = thing.detach().cpu().double().numpy()
    if isinstance(thing, np.ndarray):
        return str(thing.tolist()) if thing.dtype == object else thing.tobytes()
    if isinstance(thing, str | bytes | int | float | np.generic | Path | None):
        return repr(thing)
    if isinstance(thing, types.ModuleType):
        return thing.__name__ if is_library(thing.__name__) else of_module(thing.__name__)
    if isinstance(thing, type | types.FunctionType | types.BuiltinFunctionType):
        return thing.__qualname__
    return type(thing).__qualname__


def _imports(tree: ast.AST, package: str) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with contextlib.suppress(ImportError):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from (base, *(f"{base}.{alias.name}" for alias in node.names))


def _locate(module: str) -> Path | None:
    """A module's source file. Unlike `find_spec`, this does not import its parents."""
    if file := getattr(sys.modules.get(module), "__file__", None):
        return Path(file) if file.endswith(".py") else None
    top, *rest = module.split(".")
    try:
        spec = importlib.util.find_spec(top)
    except (ImportError, ValueError):
        return None
    for part in rest:
        folders = spec and spec.submodule_search_locations
        spec = importlib.machinery.PathFinder.find_spec(part, list(folders)) if folders else None
    return Path(spec.origin) if spec and spec.origin and spec.origin.endswith(".py") else None
