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


def _code(page: str, language: str, mark: str) -> list[str]:
    """A page's blocks of code in this language, up to a mark."""
    text = (DOCS / f"{page}.md").read_text("utf-8").partition(f"<!-- {mark} -->")[0]
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def _tutorial() -> str:
    code = "\n".join(_code("tutorial", "python", "tutorial"))
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, "-c", code], cwd=folder, check=True)
        shutil.copy(Path(folder, "results", "tutorial", "scores.png"), DOCS / "tutorial.png")
    return "![Four agents' scores on the three problems](tutorial.png)\n"


def _estimates(mark: str) -> str:
    """The table of regimes that the commands just before this mark print."""
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(ROOT / "examples", Path(folder, "examples"))
        for line in _code("tables", "sh", mark)[-1].replace("\\\n", "").splitlines():
            program, *arguments = shlex.split(line)
            printed = subprocess.check_output([*_PROGRAMS[program], *arguments], cwd=folder)
    table = next(part for part in printed.decode().split("\n\n") if part.startswith("regime"))
    return f"```text\n{table}\n```\n"


BLOCKS: dict[str, Callable[[], str]] = {"tutorial": _tutorial} | {
    mark: functools.partial(_estimates, mark) for mark in ("hospital", "smart-trial")
}
