"""A self-contained HTML page of sections, with its plots also saved as files."""

import base64
import contextlib
import dataclasses
import io
import itertools
import math
import re
import textwrap
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import jinja2
import matplotlib as mpl
from matplotlib import cbook
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from matplotlib.patches import Patch

from stagewise.core.errors import StagewiseError
from stagewise.core.pages import TEXT_WIDTH, latex
from stagewise.core.pages.tables import Digits, Table
from stagewise.core.utilities.files import atomic_path, write_csv, write_text

_STYLE: Any = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 10,
    "grid.color": "#e9e9e9",
    "font.size": 9,
    "legend.frameon": False,
    "pdf.fonttype": 42,
    "savefig.bbox": "standard",  # whatever a user has set, a figure keeps its width
}
_FOR_PAPER: Any = {"font.size": 7.5, "axes.titlesize": 7.5}
_MOST_ROWS = 2000  # of a table that is formatted
_LONGEST_LABEL = 30  # characters
_NARROWEST_PANEL = 1.3  # inches
_COLOURS = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#cc79a7",
    "#e69f00",
    "#56b4e9",
    "#6a3d9a",
    "#8c564b",
    "#8f9a00",
    *("#003f5c", "#e7298a", "#66a61e", "#b2182b", "#17becf", "#7f5f00", "#9e9ac8", "#fb9a99"),
)
_MARKERS = "osD^vP<X>h"
INK, GREY = "#1c2229", "#737373"
Styles = dict[str, dict[str, Any]]  # by name, the keywords of its marks


@dataclasses.dataclass
class Section:
    """A heading, a paragraph, and any plots and tables."""

    title: str
    text: str = ""
    # Each has a caption, a PNG in base64, and whether it must scroll rather than shrink.
    images: list[tuple[str, str, bool]] = dataclasses.field(default_factory=list)
    tables: list[tuple[str, Table, bool]] = dataclasses.field(default_factory=list)
    points: list[str] = dataclasses.field(default_factory=list)
    warning: bool = False
    listings: list[str] = dataclasses.field(default_factory=list)  # text whose layout is kept

    def add_table(self, caption: str, frame: Any, folded: bool = False, digits: Digits = 3) -> None:
        """Show a data frame; a `folded` one opens on a click."""
        if len(frame) > _MOST_ROWS:
            caption += f". Only the first {_MOST_ROWS:,} of its {len(frame):,} rows are shown here"
        if len(frame):
            self.tables.append((caption, Table.of(frame[:_MOST_ROWS], digits), folded))

    def add_plot(self, caption: str, figure: Figure | None, stem: Path) -> None:
        """Show a figure, and save it as `stem` with the suffixes .png and .pdf."""
        if figure is None:
            return
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=150 * max(1, 8 / figure.get_figwidth()))
        figure.set_layout_engine(None)  # laid out once, which takes as long as drawing
        self.images.append(
            (caption, base64.b64encode(image.getvalue()).decode(), figure.get_figwidth() > 9)
        )
        with atomic_path(stem.with_suffix(".png")) as scratch:
            scratch.write_bytes(image.getvalue())
        save_figure(figure, stem.with_suffix(".pdf"))


def panel_title(setting: str, characters: int = 30) -> str:
    """In lines that fit the narrowest panel."""
    return setting if is_math(setting) else textwrap.fill(setting, characters)


def save_figure(figure: Figure, path: Path) -> None:
    """In the format that the path's suffix names, at the figure's own size."""
    with atomic_path(path) as scratch:
        figure.savefig(scratch, format=path.suffix[1:].lower(), dpi=300)


def write_table(frame: Any, stem: Path, digits: Digits = 3) -> None:
    """Write `stem` as .csv, and unless it is too long to read, as .md and .tex."""
    write_csv(stem.with_suffix(".csv"), list(frame), frame.itertuples(index=False))
    if len(frame) > _MOST_ROWS:
        return
    table = Table.of(frame, digits)
    write_text(stem.with_suffix(".md"), table.markdown())
    write_text(stem.with_suffix(".tex"), latex.tabular(table, TEXT_WIDTH))


@contextlib.contextmanager
def plot_style(for_paper: bool = False, math: bool = False) -> Iterator[None]:
    """The look of all plots. Without `math`, a name with dollar signs stays a name."""
    style = _STYLE | (_FOR_PAPER if for_paper else {}) | {"text.parse_math": math}
    with mpl.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def panels(
    count: int, height: float = 3.0, columns: int = 3, width: float | None = None, **shared: Any
) -> tuple[Figure, list[Any]]:
    """A figure with `count` axes, in rows. A `width` in inches may leave it fewer columns."""
    if width:
        columns = min(columns, int(width / _NARROWEST_PANEL))
    columns = 2 if count == 4 and columns == 3 else min(count, columns)
    rows = math.ceil(count / columns)
    size = (width or max(7, 3.3 * columns), height * rows + 0.5)
    figure = Figure(figsize=size, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).ravel())
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def add_legend(figure: Figure, band: str = "") -> Figure:
    """One legend under all the panels. `band` says what their shaded bands are."""
    entries = {
        short(label) if "[" in label else label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if band:
        entries[band] = Patch(color=GREY, alpha=0.2, lw=0)
    if entries:
        columns = max(1, int(figure.get_figwidth() * 12) // (8 + max(map(len, entries))))
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns)
    return figure


def styles(names: Iterable[str], references: Iterable[str] = ()) -> Styles:
    """A colour and a marker for each name. Reference policies are grey and hollow."""
    found: Styles = {}
    for name, marker in zip(dict.fromkeys(references), itertools.cycle(_MARKERS)):
        found[name] = {"color": GREY, "marker": marker, "mfc": "white"}
    looks = zip(itertools.cycle(_COLOURS), itertools.cycle(_MARKERS))
    for name, (colour, marker) in zip(dict.fromkeys(names), looks, strict=False):
        found[name] = {"color": colour, "marker": marker}
    return found


def short(name: str) -> str:
    """A label that fits beside a plot. That of a sweep keeps its agent and its options' values."""
    if len(name) <= _LONGEST_LABEL or is_math(name):
        return name
    agent, bracket, options = name.partition("[")
    if len(agent) > _LONGEST_LABEL:
        agent = "…" + agent[1 - _LONGEST_LABEL :]

    def initials(option: re.Match[str]) -> str:
        return "".join(word[:1] for word in option[0].split("_"))

    return agent + bracket + re.sub(r"\w+_\w+(?==)", initials, options)


def is_math(name: str) -> bool:
    """Whether a name is drawn as mathematics, in the style that holds now."""
    return mpl.rcParams["text.parse_math"] and cbook.is_math_text(name)


def require_drawable(name: str) -> None:
    """Refuse mathematics that Matplotlib cannot set."""
    try:
        MathTextParser("path").parse(name)
    except ValueError as error:
        cause = str(error).splitlines()[-1]
        raise StagewiseError(f"A figure cannot show the mathematics in {name!r}: {cause}") from None


def write_page(path: Path, title: str, lead: str, sections: list[Section]) -> None:
    """Write the page. All text is escaped, and it loads nothing and runs no script."""
    loader = jinja2.PackageLoader("stagewise.core.pages")
    template = jinja2.Environment(loader=loader, autoescape=True).get_template("page.html")
    write_text(path, template.render(title=title, lead=lead, sections=sections))
