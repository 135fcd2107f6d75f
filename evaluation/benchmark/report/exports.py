"""A sheet as a file for a paper: a table with errors, or a figure."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from stagewise.core.errors import StagewiseError
from stagewise.core.pages import latex
from stagewise.core.pages.page import plot_style, require_drawable, save_figure
from stagewise.core.pages.tables import Table, escaped
from stagewise.core.utilities.files import write_csv, write_text
from stagewise.core.utilities.text import one_line
from stagewise.evaluation.benchmark.records.names import seed_words
from stagewise.evaluation.benchmark.report.figures import figure_of
from stagewise.evaluation.benchmark.report.layout import ErrorKind, FigureKind, Layout
from stagewise.evaluation.benchmark.report.sheets import AGGREGATE, GAP_WORDS, Sheet

_TEXT_HEIGHT = 9  # inches
FIGURES = (".pdf", ".png", ".svg")
_FORMS = {
    "se": "with its standard error",
    "sd": "with the standard deviation",
    "ci": "with half the width of its 95% interval",
    "heatmap": "by problem and over all. Lines are 95% intervals, as far as their axis goes",
    "intervals": "with its 95% interval",
    "curves": "at each checkpoint. Bands are 95% intervals",
}


def export(sheet: Sheet, path: Path, layout: Layout, notes: Sequence[str] = ()) -> None:
    """`write_sheet`, with a warning if what it wrote cannot fit on a page."""
    width, height = write_sheet(sheet, path, layout, notes) or (0, 0)
    if width > layout.width + 0.01 or height > _TEXT_HEIGHT:
        warnings.warn(
            f"{path} needs about {width:.1f} by {height:.1f} inches, more than a page has. "
            "Choose fewer agents, problems or digits, or shorter names, or turn it round.",
            stacklevel=3,
        )


def write_sheet(
    sheet: Sheet, path: Path, layout: Layout, notes: Sequence[str] = ()
) -> tuple[float, float] | None:
    """In the format that the path's suffix names. It returns any size, in inches.

    A table has its caption and the `notes` on what was ranked as a comment.
    """
    about = " ".join([caption(sheet, layout.error), *notes])
    match path.suffix.lower():
        case suffix if suffix in FIGURES:
            for name in [*sheet.entrants, *sheet.problems] if layout.math else ():
                require_drawable(name)
            with plot_style(for_paper=True, math=layout.math):
                save_figure(figure := figure_of(sheet, layout), path)
            return figure.get_figwidth(), figure.get_figheight()
        case ".tex":
            table = table_of(sheet, layout)
            write_text(path, latex.comment(about) + latex.tabular(table, layout.width))
            return latex.size(table, layout.width)
        case ".md":
            write_text(
                path, f"{table_of(sheet, layout).markdown()}\n<!-- {escaped(one_line(about))} -->\n"
            )
        case ".csv":
            _write_numbers(sheet, path, layout)
        case _:
            raise StagewiseError(
                f"Cannot tell what {path} should hold. End its name in .tex, .md or .csv for a "
                "table, or in .pdf, .png or .svg for a figure."
            )
    return None


def caption(sheet: Sheet, form: ErrorKind | FigureKind) -> str:
    """What a sheet shows as a kind of figure, or as a table with a kind of error."""
    said = [f"The mean {sheet.metric.title} over {seed_words(sheet.seeds)}, {_FORMS[form]}."]
    if form == "curves":
        return said[0]
    if form != "intervals":
        said.append("The best is in bold.")
    said.append(sheet.metric.counting)
    said += [f'"{word}" means {gap}.' for gap, word in GAP_WORDS.items() if word in sheet.gaps]
    if form in ("heatmap", "intervals") and not sheet.competing.all():
        said.append("Reference policies are grey.")
    return " ".join(filter(None, said))


def table_of(sheet: Sheet, layout: Layout) -> Table:
    """Each mean with its error, and the best in bold."""
    digits = sheet.metric.digits if layout.digits is None else layout.digits
    cells, errors, best = sheet.gaps.copy(), sheet.errors(layout.error), sheet.best(digits)
    for place, mean in np.ndenumerate(sheet.means):
        if not np.isnan(mean):
            error = "" if np.isnan(errors[place]) else f" ± {errors[place]:.{digits}f}"
            cells[place] = f"{mean:z.{digits}f}{error}"
    corner, rows, columns = _headings(sheet, layout)
    if layout.transpose:
        cells, best = cells.T, best.T
    return Table(
        header=[corner, *columns],
        rows=[[name, *own] for name, own in zip(rows, cells, strict=True)],
        numeric=[False] + [True] * len(columns),
        bold=frozenset((row, column + 1) for row, column in np.argwhere(best).tolist()),
        summed_up=layout.transpose,
        math=layout.math,
    )


def _write_numbers(sheet: Sheet, path: Path, layout: Layout) -> None:
    """A spreadsheet has no bold, and gets each mean and each error in a column of its own."""
    corner, rows, columns = _headings(sheet, layout)
    numbers = np.stack([sheet.means, sheet.errors(layout.error)], axis=2)
    if layout.transpose:
        numbers = numbers.swapaxes(0, 1)
    header = [corner, *(own for name in columns for own in (name, f"{name}_{layout.error}"))]
    lines = ([name, *own.ravel().tolist()] for name, own in zip(rows, numbers, strict=True))
    write_csv(path, header, lines)


def _headings(sheet: Sheet, layout: Layout) -> tuple[str, list[str], list[str]]:
    """That of the first column, those of the rows, and those of the other columns."""
    problems = [*sheet.problems, AGGREGATE]
    if layout.transpose:
        return "problem", problems, sheet.entrants
    return sheet.kind, sheet.entrants, problems
