"""The layout that a table was read by, as a file that `--layout` takes."""

from collections.abc import Mapping

import tomlkit
from tomlkit.items import KeyType, SingleKey

from stagewise.core.utilities.text import one_line
from stagewise.offline_data.tables.layout import NEVER, NEXT, Layout
from stagewise.offline_data.tables.placement import Guess

_TABLES = ("stages", "known_from")
_ABOUT = "How the table was read. Correct it, and give it to stagewise analyze as --layout."
_ABOUT_TIMING = (
    "The stage before whose treatment each covariate was first known, counting from 1.",
    f'With "{NEXT}", each value was measured after the treatment of its own row or number.',
    f'"{NEVER}" leaves a column out. A question mark has the analysis check whether it matters.',
)


def layout_text(layout: Layout, guesses: Mapping[str, Guess]) -> str:
    """TOML with every option that is not at its default, and every guess of timing."""
    usual = vars(Layout(treatment="?")) | {"treatment": None}
    document = tomlkit.document()
    document.add(tomlkit.comment(_ABOUT))
    document.update({k: v for k, v in vars(layout).items() if k not in _TABLES and v != usual[k]})
    if guesses:
        document["known_from"] = timing = tomlkit.table()
        for line in _ABOUT_TIMING:
            timing.add(tomlkit.comment(line))
    for name, guess in guesses.items():
        known = tomlkit.item(guess.known if guess.other is None else f"{guess.known}?")
        column = SingleKey(name, KeyType.Basic)  # in quotes, as users' names are throughout
        timing[column] = known.comment(one_line(guess.reason)) if guess.reason else known
    if layout.stages:
        document["stages"] = list(layout.stages)
    return document.as_string()
