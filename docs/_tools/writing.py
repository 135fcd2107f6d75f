"""Docstrings and lists as Markdown."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from stagewise.core.pages.tables import markdown

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
ARXIV = "arXiv:2310.19300"
NOTICE = "<!-- Generated from {}. Change that, and run `make pages`. -->\n\n"


def text(words: str) -> str:
    """A docstring's prose. Its formulas stay as they are written, and `docs/` paths are links."""
    parts = re.split(r"(`[^`]+`|^    .*$)", words, flags=re.MULTILINE)
    for place in range(0, len(parts), 2):
        plain = re.sub(r"(\*|<|(?<!\w)_|(?<=\W)_|\](?=[(:]))", r"\\\1", parts[place])
        parts[place] = re.sub(r"docs/([\w-]+\.md)", r"[\1](../\1)", plain)
    return "".join(parts)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table, whose cells may hold vertical bars."""
    cells = [[str(cell).replace("|", r"\|") for cell in line] for line in [header, *rows]]
    return markdown(cells).rstrip("\n")


def page(source: str, *paragraphs: str) -> str:
    """A whole generated file. One that speaks of the paper says which that is."""
    words = "\n\n".join(filter(None, paragraphs))
    if re.search(r"\b[Tt]he\spaper\b", words) and ARXIV not in words:
        words += f'\n\n"The paper" is "Stage-Aware Learning for Dynamic Treatments" ({ARXIV}).'
    return NOTICE.format(source) + words + "\n"
