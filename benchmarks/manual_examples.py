"""Run the code that the manual shows, for the output and the figure that stand beside it."""

import functools
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
_PROGRAMS = {"python": [sys.executable], "stagewise": [sys.executable, "-m", "stagewise"]}
_ESTIMATES_SHOWN = 11  # lines
_PARTING = "--- the end of a block ---"


def _code(page: str, language: str, mark: str) -> list[str]:
    """A page's blocks of code in this language, up to any mark of this name."""
    text = (DOCS / f"{page}.md").read_text("utf-8").partition(f"<!-- {mark} -->")[0]
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


# By page, the figure that its code saves, and what that shows.
_FIGURES = {
    "tutorial": ("tutorial/scores.png", "Four agents' scores in the three cells"),
    "diagnosis": ("why/plots/diagnosis-critic.png", "DQN's and CQL's predicted and true values"),
}


@functools.cache
def _output(page: str) -> list[str]:
    """What each block that prints does print, when all run in one script. It saves the figure."""
    blocks = _code(page, "python", "")
    code = "".join(
        block + (f"print({_PARTING!r})\n" if "print(" in block else "") for block in blocks
    )
    with tempfile.TemporaryDirectory() as folder:
        printed = subprocess.check_output([sys.executable, "-c", code], cwd=folder, text=True)
        shutil.copy(Path(folder, "results", _FIGURES[page][0]), DOCS / f"{page}.png")
    return [part.strip("\n") for part in printed.split(_PARTING)]


def _figure(page: str) -> str:
    _output(page)
    return f"![{_FIGURES[page][1]}]({page}.png)\n"


def _text(page: str, number: int) -> str:
    return f"```text\n{_output(page)[number - 1]}\n```\n"


def _estimates(mark: str) -> str:
    """The start of the table of regimes that the commands just before this mark print."""
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(ROOT / "examples", Path(folder, "examples"))
        for line in _code("real-records", "sh", mark)[-1].replace("\\\n", "").splitlines():
            program, *arguments = shlex.split(line)
            printed = subprocess.check_output([*_PROGRAMS[program], *arguments], cwd=folder)
    table = next(part for part in printed.decode().split("\n\n") if part.startswith("regime"))
    shown = "\n".join(table.splitlines()[:_ESTIMATES_SHOWN])
    return f"```text\n{shown}\n```\n"


def _blocks_of(page: str) -> dict[str, Callable[[], str]]:
    printing = sum("print(" in block for block in _code(page, "python", ""))
    texts = {f"{page}-{n}": functools.partial(_text, page, n) for n in range(1, printing + 1)}
    return {page: functools.partial(_figure, page), **texts}


BLOCKS: dict[str, Callable[[], str]] = {
    **_blocks_of("tutorial"),
    **_blocks_of("diagnosis"),
    "hospital": functools.partial(_estimates, "hospital"),
}
