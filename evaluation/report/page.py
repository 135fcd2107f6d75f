"""A self-contained HTML page of sections, with its plots also saved as files."""

import base64
import contextlib
import dataclasses
import io
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jinja2
import matplotlib as mpl
from matplotlib.backends.backend_pdf import FigureCanvasPdf
from matplotlib.figure import Figure

from stagewise.core.utilities.files import atomic_path, write_text
from stagewise.evaluation.report.tables import Table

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
    "text.parse_math": False,  # a name with dollar signs stays a name
}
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
)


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

    def add_table(self, caption: str, frame: Any, folded: bool = False, digits: int = 3) -> None:
        """Show a data frame; a `folded` one opens on a click."""
        if len(frame):
            self.tables.append((caption, Table.of(frame, digits), folded))

    def add_plot(self, caption: str, figure: Figure | None, stem: Path) -> None:
        """Show a figure, and save it as `stem` with the suffixes .png and .pdf."""
        if figure is None:
            return
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=150)
        figure.set_layout_engine(None)  # laid out once, which takes as long as drawing
        self.images.append(
            (caption, base64.b64encode(image.getvalue()).decode(), figure.get_figwidth() > 9)
        )
        with atomic_path(stem.with_suffix(".png")) as scratch:
            scratch.write_bytes(image.getvalue())
        with atomic_path(stem.with_suffix(".pdf")) as scratch:
            FigureCanvasPdf(figure).print_figure(scratch, format="pdf")


@contextlib.contextmanager
def plot_style() -> Iterator[None]:
    """The look of all plots."""
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def panels(
    count: int, height: float = 3.0, columns: int = 3, **shared: Any
) -> tuple[Figure, list[Any]]:
    """A figure with `count` axes, in rows."""
    columns = 2 if count == 4 else min(count, columns)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(max(7, 3.3 * columns), height * rows + 0.5), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).ravel())
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def add_legend(figure: Figure) -> Figure:
    """One legend under all the panels."""
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        columns = max(1, int(figure.get_figwidth() * 12) // (8 + max(map(len, entries))))
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns)
    return figure


def styles(names: Any) -> dict[str, dict[str, Any]]:
    """A colour and a marker for each name."""
    return {
        name: {"color": _COLOURS[index % len(_COLOURS)], "marker": "osD^vP<X>h"[index % 10]}
        for index, name in enumerate(dict.fromkeys(names))
    }


def write_page(path: Path, title: str, lead: str, sections: list[Section]) -> None:
    """Write the page. All text is escaped, and it loads nothing and runs no script."""
    loader = jinja2.PackageLoader("stagewise.evaluation.report")
    template = jinja2.Environment(loader=loader, autoescape=True).get_template("page.html")
    write_text(path, template.render(title=title, lead=lead, sections=sections))
