"""A sheet as a file for a paper: a table with errors, or a heat map."""

import warnings
from pathlib import Path

import numpy as np

from stagewise.core.errors import StagewiseError
from stagewise.core.pages import latex
from stagewise.core.pages.page import plot_style, save_figure
from stagewise.core.pages.tables import Table
from stagewise.core.utilities.files import write_csv, write_text
from stagewise.evaluation.benchmark.report.heat_map import heat_map
from stagewise.evaluation.benchmark.report.layout import Layout
from stagewise.evaluation.benchmark.report.sheets import AGGREGATE, Sheet

_TEXT_HEIGHT = 9  # inches
_ERRORS = {
    "se": "its standard error",
    "sd": "the standard deviation",
    "ci": "half the width of its 95% interval",
}


def export(sheet: Sheet, path: Path, layout: Layout) -> None:
    """`write_sheet`, with a warning if what it wrote cannot fit on a page."""
    width, height = write_sheet(sheet, path, layout) or (0, 0)
    if width > layout.width + 0.01 or height > _TEXT_HEIGHT:
        warnings.warn(
            f"{path} needs about {width:.1f} by {height:.1f} inches, more than a page has. "
            "Choose fewer agents, problems or digits, or shorter names, or turn it round.",
            stacklevel=3,
        )


def write_sheet(sheet: Sheet, path: Path, layout: Layout) -> tuple[float, float] | None:
    """In the format that the path's suffix names. It returns any size, in inches."""
    match path.suffix.lower():
        case ".pdf" | ".png" | ".svg":
            with plot_style():
                save_figure(figure := heat_map(sheet, layout.transpose, layout.width), path)
            return figure.get_figwidth(), figure.get_figheight()
        case ".tex":
            table, comment = table_of(sheet, layout), latex.comment(caption(sheet, layout))
            write_text(path, comment + latex.tabular(table, layout.width))
            return latex.size(table, layout.width)
        case ".md":
            write_text(path, table_of(sheet, layout).markdown())
        case ".csv":
            _write_numbers(sheet, path, layout)
        case _:
            raise StagewiseError(
                f"Cannot tell what {path} should hold. End its name in .tex, .md or .csv for a "
                "table, or in .pdf, .png or .svg for a figure."
            )
    return None


def caption(sheet: Sheet, layout: Layout) -> str:
    """What a sheet's table holds."""
    return (
        f"The mean {sheet.metric.title} over seeds, with {_ERRORS[layout.error]}. The best is in "
        f"bold. {sheet.metric.counting}"
    )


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
