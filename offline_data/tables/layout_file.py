"""The layout that a table was read by, as a file that `--layout` takes."""

import json
from collections.abc import Mapping
from typing import Any

from stagewise.core.utilities.text import one_line
from stagewise.offline_data.tables.layout import NEVER, NEXT, Layout
from stagewise.offline_data.tables.placement import Guess

_TABLES = ("stages", "known_from")
_ABOUT_TIMING = (
    "# The stage before whose treatment each covariate was first known, counting from 1.",
    f'# With "{NEXT}", each value was measured after the treatment of its own row or number.',
    f'# "{NEVER}" leaves a column out. A question mark has the analysis check whether it matters.',
)


def layout_text(layout: Layout, guesses: Mapping[str, Guess]) -> str:
    """TOML with every option that is not at its default, and every guess of timing."""
    usual = vars(Layout(treatment="?")) | {"treatment": None}
    lines = ["# How the table was read. Correct it, and give it to stagewise analyze as --layout."]
    for name, value in vars(layout).items():
        if name not in _TABLES and value != usual[name]:
            lines.append(f"{name} = {_spelled(value)}")
    if guesses:
        lines += ["", *_ABOUT_TIMING, "[known_from]"]
    for name, guess in guesses.items():
        stated = guess.known if guess.other is None else f"{guess.known}?"
        about = f"  # {one_line(guess.reason)}" * bool(guess.reason)
        lines.append(f"{_spelled(name)} = {_spelled(stated)}{about}")
    for stage_columns in layout.stages:
        lines += ["", "[[stages]]", *(f"{k} = {_spelled(v)}" for k, v in stage_columns.items())]
    return "\n".join(lines) + "\n"


def _spelled(value: Any) -> str:
    """JSON spells all but tables as TOML does."""
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_spelled(k)} = {_spelled(v)}" for k, v in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
