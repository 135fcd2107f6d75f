"""A sheet as a figure for a paper, of any kind, at the width at which it is printed."""

import numpy as np
from matplotlib.figure import Figure

from stagewise.core.errors import StagewiseError
from stagewise.core.pages.page import GREY, panel_title, panels, short, styles
from stagewise.evaluation.benchmark.rank.intervals import mean
from stagewise.evaluation.benchmark.report import curves
from stagewise.evaluation.benchmark.report.heat_map import heat_map
from stagewise.evaluation.benchmark.report.layout import Layout
from stagewise.evaluation.benchmark.report.sheets import AGGREGATE, Sheet
from stagewise.evaluation.benchmark.report.statistics import scale_of

_ROW = 0.15  # inches for each entrant


def figure_of(sheet: Sheet, layout: Layout) -> Figure:
    """Of the layout's kind."""
    if layout.figure == "heatmap":
        return heat_map(sheet, layout.transpose, layout.width)
    return (
        _intervals(sheet, layout.width)
        if layout.figure == "intervals"
        else _curves(sheet, layout.width)
    )


def _intervals(sheet: Sheet, width: float) -> Figure:
    """A panel for each problem and for the aggregate, with a row for each entrant."""
    titles, look = [*sheet.problems, AGGREGATE], styles(sheet.entrants)
    figure, axes = panels(len(titles), 0.5 + _ROW * len(sheet.entrants), 4, width, sharey=True)
    for column, (panel, title) in enumerate(zip(axes, titles, strict=True)):
        for row, name in enumerate(sheet.entrants):
            colour = look[name]["color"] if sheet.competing[row] else GREY
            if np.isnan(centre := sheet.means[row, column]):
                place = {"transform": panel.get_yaxis_transform(), "ha": "center", "va": "center"}
                panel.text(0.5, row, sheet.gaps[row, column], color=GREY, **place)
                continue
            panel.plot(mean(sheet.samples[row][column])[1:], [row, row], color=colour, lw=1.4)
            panel.plot(centre, row, "o", color=colour, ms=3.2)
        panel.set_yticks(range(len(sheet.entrants)), map(short, sheet.entrants))
        panel.set(title=panel_title(title, 16), ylim=(len(sheet.entrants) - 0.4, -0.6))
    figure.supxlabel(sheet.metric.title, size="medium")
    return figure


def _curves(sheet: Sheet, width: float) -> Figure:
    """A panel for each problem, with the learning curve of each entrant that has one."""
    if "curve" not in sheet.runs or (points := curves.points(sheet.runs)).empty:
        raise StagewiseError(
            "None of these runs has a learning curve. A study scores the checkpoints that an agent "
            "hands over, and stored runs keep none."
        )
    points = points.sort_values(
        "setting", key=lambda own: own.map(sheet.problems.index), kind="stable"
    )
    return curves.plot(points, styles(sheet.entrants), scale_of(sheet.runs), width)
