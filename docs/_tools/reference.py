"""The API reference, from the docstrings of the public names and the help of the commands."""

import importlib
import inspect
import re
from collections.abc import Iterator
from typing import Any

import typer
from writing import page, table, text

from stagewise.agents.registry import AGENTS
from stagewise.cli.app import app
from stagewise.core.utilities.docstrings import descriptions, prose

PACKAGES = ("envs", "offline_data", "agents", "evaluation", "core")


def public(package: str) -> dict[str, Any]:
    """A package's public classes and functions, by name."""
    module = importlib.import_module(f"stagewise.{package}")
    return {name: getattr(module, name) for name in sorted(module.__all__, key=str.lower)}


def parameters(thing: Any) -> list[inspect.Parameter]:
    """What a caller passes."""
    if inspect.isclass(thing) and issubclass(thing, BaseException):
        return []
    found = inspect.signature(thing).parameters.values()
    return [one for one in found if one.name not in ("self", "cls") and one.name[0] != "_"]


def members(cls: type) -> dict[str, Any]:
    """The public methods and properties that a class has from this package."""
    found = {}
    for owner in cls.__mro__:
        for name, member in vars(owner).items():
            kind = inspect.isfunction(getattr(member, "__func__", member))
            ours = owner.__module__.startswith("stagewise") and not name.startswith("_")
            if ours and (kind or isinstance(member, property)):
                found.setdefault(name, getattr(cls, name))
    return found


def _is_inherited(cls: type, name: str) -> bool:
    """Whether a public base class has this method, and the same words for it."""
    everything = [thing for package in PACKAGES for thing in public(package).values()]
    return any(
        inspect.getdoc(getattr(base, name)) == inspect.getdoc(getattr(cls, name))
        for base in cls.__mro__[1:]
        if base in everything and hasattr(base, name)
    )


def _default(one: inspect.Parameter) -> str:
    plain = isinstance(one.default, str | int | float | None) or type(one.default) is tuple
    return repr(one.default).replace("'", '"') if plain else "..."


def _call(name: str, thing: Any) -> str:
    written, keywords = [], False
    for one in parameters(thing):
        if one.kind is one.KEYWORD_ONLY and not keywords:
            written.append("*")
        keywords |= one.kind in (one.KEYWORD_ONLY, one.VAR_POSITIONAL)
        stars = {one.VAR_POSITIONAL: "*", one.VAR_KEYWORD: "**"}.get(one.kind, "")
        written.append(stars + one.name + f"={_default(one)}" * (one.default is not one.empty))
    lines = [f"{name}("]
    for place, argument in enumerate(written):
        if len(lines[-1]) + len(argument) > 76:
            lines.append("    ")
        lines[-1] += argument + ", " * (place + 1 < len(written))
    return "```python\n" + "\n".join(line.rstrip() for line in lines) + ")\n```"


def _described(thing: Any) -> Iterator[str]:
    """Its prose, and then a list of its arguments and attributes."""
    docstring = inspect.getdoc(thing)
    about, _, raises = prose(docstring).partition("\n\nRaises:\n")
    yield text(about)
    yield "\n".join(f"- `{name}`: {text(said)}" for name, said in descriptions(docstring).items())
    yield text(re.sub(r"^(\w+):", r"It raises `\1`", " ".join(raises.split())))


def _entry(name: str, thing: Any, bases: list[Any]) -> Iterator[str]:
    yield f"## `{name}`"
    yield _call(name, thing) if parameters(thing) or not inspect.isclass(thing) else ""
    yield from _described(thing)
    if not inspect.isclass(thing):
        return
    if names := [f"`{key}`" for key, cls in AGENTS.items() if cls is thing]:
        yield f"Its name in studies and commands is {names[0]}."
    if base := next((one for one in thing.__mro__[1:] if one in bases), None):
        yield f"It is a subclass of `{base.__name__}`."
    for key, member in members(thing).items():
        if not _is_inherited(thing, key):
            yield f"### `{name}.{key}`"
            yield "" if isinstance(member, property) else _call(key, member)
            yield from _described(member)


def commands() -> dict[str, Any]:
    """The commands, by name."""
    return typer.main.get_command(app).commands


def _command(name: str, command: Any) -> Iterator[str]:
    about, _, examples = inspect.cleandoc(command.help).partition("\b\nExamples:\n")
    yield from (f"## `stagewise {name}`", text(about.strip()))
    yield f"```sh\n{inspect.cleandoc(chr(10) + examples)}\n```" if examples else ""
    flags = (
        (one.opts[0] if one.opts[0].startswith("-") else one.name.upper(), one.help)
        for one in command.params
    )
    yield table(["argument", "meaning"], [(f"`{flag}`", text(said)) for flag, said in flags])


def pages() -> dict[str, str]:
    """By its path under docs/, each page of the reference."""
    found, everything = {}, [one for package in PACKAGES for one in public(package).values()]
    for package in PACKAGES:
        things = public(package)
        summaries = (
            (f"[`{name}`](#{name.lower()})", text(inspect.getdoc(thing).partition("\n")[0]))
            for name, thing in things.items()
        )
        found[f"api/{package}.md"] = page(
            f"the docstrings in {package}/",
            f"# `stagewise.{package}`",
            text(inspect.getdoc(importlib.import_module(f"stagewise.{package}"))),
            table(["name", "summary"], summaries),
            *(part for name, thing in things.items() for part in _entry(name, thing, everything)),
        )
    found["api/command.md"] = page(
        "the help in cli/",
        "# The command",
        "`python -m stagewise` is the same command. Progress goes to standard error.",
        *(part for pair in commands().items() for part in _command(*pair)),
    )
    return found
