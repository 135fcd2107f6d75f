"""The descriptions of arguments in a docstring, and passing them on to subclasses."""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import TypeVar

_SECTION = re.compile(r"^(?:Args|Attributes):\n((?:    .*(?:\n|$))+)", re.MULTILINE)
_ENTRY = re.compile(r"^    (\w+(?:, \w+)*): (.*(?:\n        .*)*)", re.MULTILINE)
_Thing = TypeVar("_Thing")


def descriptions(docstring: str | None) -> dict[str, str]:
    """By name, what the sections `Args:` and `Attributes:` say."""
    sections = "".join(_SECTION.findall(inspect.cleandoc(docstring or "") + "\n"))
    return {
        name: " ".join(text.split())
        for names, text in _ENTRY.findall(sections)
        for name in names.split(", ")
    }


def prose(docstring: str | None) -> str:
    """A docstring without those sections."""
    return re.sub(r"\n{3,}", "\n\n", _SECTION.sub("", inspect.cleandoc(docstring or ""))).strip()


def described_as(*sources: type) -> Callable[[_Thing], _Thing]:
    """Add to a docstring what `sources` say of the arguments that it leaves out.

    `help` then shows every option, wherever that was defined.
    """

    def extend(thing: _Thing) -> _Thing:
        known = descriptions(thing.__doc__)
        for source in sources:
            known |= {k: v for k, v in descriptions(source.__doc__).items() if k not in known}
        if thing.__doc__ and known:
            entries = (
                textwrap.fill(
                    f"    {name}: {text}", 96, subsequent_indent=" " * 8, break_on_hyphens=False
                )
                for name, text in known.items()
            )
            thing.__doc__ = "\n".join([prose(thing.__doc__), "", "Args:", *entries])
        return thing

    return extend
