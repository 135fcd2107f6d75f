"""Sphinx's settings. The README is the site's first page, and every page is plain Markdown."""

import re
from pathlib import Path
from typing import Any

project = html_title = "stagewise"
extensions = ["myst_parser"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs/**.md"]
exclude_patterns = [".*", "build", "results"]
myst_heading_anchors = 3
html_theme = "furo"
html_static_path, html_css_files = ["site.css"], ["site.css"]
html_show_copyright = html_copy_source = False

# Under each of these pages, the sidebar has the pages that it links to in this folder.
_CHILDREN = {"docs/problems": "problems", "docs/api": "api"}


def _contents(text: str, folder: str, *options: str) -> str:
    links = re.findall(rf"\]\(({folder}/[\w-]+|CHANGELOG|CONTRIBUTING)\.md\)", text)
    return "\n".join(["\n```{toctree}", ":hidden:", *options, *dict.fromkeys(links), "```\n"])


def _add_sidebar(app: Any, name: str, source: list[str]) -> None:
    """Give Sphinx its table of contents, which would only clutter the Markdown."""
    if name in _CHILDREN:
        source[0] += _contents(source[0], _CHILDREN[name])
    elif name == root_doc:
        for group in source[0].partition("## Documentation")[2].split("\n### ")[1:]:
            caption, _, listed = group.partition("\n")
            source[0] += _contents(listed, "docs", f":caption: {caption}")


def _add_index(app: Any, error: Exception | None) -> None:
    """A web server looks for index.html."""
    if error is None:
        Path(app.outdir, "index.html").write_bytes(Path(app.outdir, "README.html").read_bytes())


def setup(app: Any) -> None:
    app.connect("source-read", _add_sidebar)
    app.connect("build-finished", _add_index)
