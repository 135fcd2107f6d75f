"""A sheet as a heat map beside its aggregates, drawn at the size at which it is printed.

Everything is placed in points from the top left, so text keeps its size whatever the sheet holds.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.patches import Rectangle
from matplotlib.textpath import TextToPath

from stagewise.core.pages import TEXT_WIDTH
from stagewise.core.pages.page import GREY, INK, is_math, short
from stagewise.evaluation.benchmark.rank import intervals
from stagewise.evaluation.benchmark.report.sheets import AGGREGATE, Sheet

_COLOURS = colormaps["YlGnBu"].with_extremes(under="#f6c9b8", bad="#e4e4e4")
_DARKEST, _WHITE_TEXT_FROM = 0.92, 0.58  # shares of the colour map, and of the scale
_POINTS = 7.5  # the size of all text
_ROW, _WIDEST_CELL, _MARGIN = 11.5, 60.0, 3.0
_STRIP = 62.0  # the length of the aggregates' axis
_SLANT = 50  # degrees, of headings that are wider than their column


def heat_map(
    sheet: Sheet,
    transpose: bool = False,
    width: float = TEXT_WIDTH,
    colours: Mapping[str, str] | None = None,
) -> Figure:
    """The figure, `width` inches wide. The entrants in `colours` are picked out in theirs."""
    return _HeatMap(sheet, transpose, 72 * width, colours or {}).draw()


class _HeatMap:
    def __init__(
        self, sheet: Sheet, transpose: bool, width: float, colours: Mapping[str, str]
    ) -> None:
        self._sheet, self._transpose, self._width, self._colours = sheet, transpose, width, colours
        self._worst, self._best = sheet.metric.worst_and_best
        self._digits = 0 if abs(self._best - self._worst) >= 10 else 2
        self._bold = sheet.best(self._digits)
        self._figure = Figure()
        self._axes: Any = self._figure.add_axes((0, 0, 1, 1))
        self._axes.axis("off")

    def draw(self) -> Figure:
        sheet = self._sheet
        names = [list(map(short, own)) for own in (sheet.entrants, sheet.problems)]
        rows, columns = names[::-1] if self._transpose else names
        beside = [*rows, AGGREGATE] if self._transpose else rows
        left = max(map(_text_width, beside)) + 2 * _MARGIN
        texts = [self._cell_text(place) for place in np.ndindex(sheet.means.shape)]
        narrowest = max(map(_text_width, texts)) + _MARGIN
        slanted = max(map(_text_width, columns)) * math.cos(math.radians(_SLANT))
        aggregates = 0 if self._transpose else _STRIP + _text_width("100.0") + 5 * _MARGIN
        room = self._width - left - max(slanted, aggregates)
        count = math.ceil(len(columns) / max(1, room // narrowest))
        blocks = np.array_split(range(len(columns)), count)
        cell, top = min(_WIDEST_CELL, room / len(blocks[0])), _MARGIN
        for block in blocks:
            top = self._headings([(k, columns[k]) for k in block], left, top, cell)
            self._cells(rows, list(block), left, top, cell)
            if self._transpose:
                top = self._aggregates_below(list(block), left, top + len(rows) * _ROW, cell)
                continue
            if block is blocks[-1]:
                self._aggregates_beside(left + len(block) * cell + 4 * _MARGIN, top)
            top += len(rows) * _ROW + 2 * _MARGIN
        height = self._key(top + _MARGIN)
        self._axes.set(xlim=(0, self._width), ylim=(height, 0))
        self._figure.set_size_inches(self._width / 72, height / 72)
        return self._figure

    def _headings(
        self, names: list[tuple[int, str]], left: float, top: float, cell: float
    ) -> float:
        """It returns where the rows start."""
        longest = max(_text_width(name) for _, name in names)
        upright = longest <= cell - 1
        height = 2 * _ROW if upright else longest * math.sin(math.radians(_SLANT)) + _ROW
        slant = {"rotation": _SLANT, "rotation_mode": "anchor", "ha": "left"}
        for place, (number, name) in enumerate(names):
            look = self._look(number) if self._transpose else {}
            x, y = left + (place + 0.5) * cell, top + height - _ROW / 2
            self._text(x, y, name, **look, **({} if upright else slant))
        return top + height

    def _cells(
        self, rows: list[str], block: list[int], left: float, top: float, cell: float
    ) -> None:
        shares = np.empty((len(rows), len(block)))
        for row, name in enumerate(rows):
            y = top + (row + 0.5) * _ROW
            self._text(
                left - _MARGIN, y, name, ha="right", **({} if self._transpose else self._look(row))
            )
            for column, number in enumerate(block):
                place = (number, row) if self._transpose else (row, number)
                shares[row, column] = share = self._share(self._sheet.means[place])
                self._text(
                    left + (column + 0.5) * cell,
                    y,
                    self._cell_text(place),
                    color="white" if share >= _WHITE_TEXT_FROM else INK,
                    weight="bold" if self._bold[place] else "normal",
                )
        edges = left + cell * np.arange(len(block) + 1), top + _ROW * np.arange(len(rows) + 1)
        self._shade(*edges, shares, edgecolors="white", lw=0.6)

    def _aggregates_beside(self, left: float, top: float) -> None:
        count = len(self._sheet.entrants)
        self._text(left + _STRIP / 2, top - 1.4 * _ROW, AGGREGATE)
        for tick, along in self._ticks():
            self._text(left + along, top - _ROW / 2, tick, color=GREY)
            self._axes.vlines(left + along, top, top + count * _ROW, color="#e0e0e0", lw=0.6)
        for entrant in range(count):
            y, colour = top + (entrant + 0.5) * _ROW, self._look(entrant)["color"]
            mean, *ends = left + self._along_strip(entrant)
            self._axes.plot(ends, [y, y], color=colour, lw=1.1)
            self._axes.plot(mean, y, "o", color=colour, ms=2.6)
            self._text(left + _STRIP + _MARGIN, y, ha="left", **self._aggregate_text(entrant, 1))

    def _aggregates_below(self, block: list[int], left: float, top: float, cell: float) -> float:
        """It returns where the next block starts."""
        self._text(left - _MARGIN, top + 0.7 * _ROW, AGGREGATE, ha="right")
        bottom = top + 2 * _ROW + _STRIP
        for tick, along in self._ticks():
            self._text(left - _MARGIN, bottom - along, tick, ha="right", color=GREY)
            self._axes.hlines(
                bottom - along, left, left + len(block) * cell, color="#e0e0e0", lw=0.6
            )
        for column, entrant in enumerate(block):
            x, colour = left + (column + 0.5) * cell, self._look(entrant)["color"]
            mean, *ends = bottom - self._along_strip(entrant)
            self._axes.plot([x, x], ends, color=colour, lw=1.1)
            self._axes.plot(x, mean, "o", color=colour, ms=2.6)
            self._text(x, top + 0.7 * _ROW, **self._aggregate_text(entrant, 0))
        return bottom + 2 * _MARGIN

    def _key(self, top: float) -> float:
        """What each colour means. It returns the figure's height."""
        sheet, metric = self._sheet, self._sheet.metric
        x, y = _MARGIN, top + _ROW / 2
        self._text(x, y, start := f"{metric.title}: {self._worst:g}", ha="left")
        x += _text_width(start) + _MARGIN
        steps = np.linspace(0, 1, 21)
        self._shade(x + 50 * steps, [y - 3.5, y + 3.5], [steps[1:] - 0.025], edgecolors="face")
        self._text(x + 50 + _MARGIN, y, f"{self._best:g}", ha="left")
        x += 50 + _text_width(f"{self._best:g}") + 4 * _MARGIN
        swatches = {}
        if (self._share(sheet.means[:, :-1]) < 0).any():
            side = "below" if metric.higher_is_better else "above"
            swatches[f"{side} {self._worst:g}"] = _COLOURS.get_under()
        if np.isnan(sheet.means[:, :-1]).any():
            swatches["no result"] = _COLOURS.get_bad()
        for meaning, colour in swatches.items():
            if x + 10 + _text_width(meaning) > self._width:
                x, y = _MARGIN, y + _ROW
            self._axes.add_patch(Rectangle((x, y - 3.5), 7, 7, color=colour, lw=0))
            self._text(x + 10, y, meaning, ha="left")
            x += 10 + _text_width(meaning) + 3 * _MARGIN
        return y + _ROW

    def _share(self, values: Any) -> Any:
        """How far along the scale, as shown: 0 at its worst end, and 1 at its best."""
        return (np.round(values, self._digits) - self._worst) / (self._best - self._worst)

    def _along_strip(self, entrant: int) -> Any:
        """An entrant's aggregate and the ends of its interval, in points along their axis."""
        low, high = sorted((self._worst, self._best))
        ends = intervals.mean(self._sheet.samples[entrant][-1])[1:]
        mean = self._sheet.means[entrant, -1]
        values = np.array([mean, *ends]) if not np.isnan(mean) else np.full(3, np.nan)
        return _STRIP * ((values - low) / (high - low)).clip(0, 1)

    def _ticks(self) -> list[tuple[str, float]]:
        low, high = sorted((self._worst, self._best))
        return [(f"{low + share * (high - low):g}", share * _STRIP) for share in (0, 0.5, 1)]

    def _cell_text(self, place: tuple[int, ...], more_digits: int = 0) -> str:
        mean, digits = self._sheet.means[place], self._digits or more_digits
        return self._sheet.gaps[place] if np.isnan(mean) else f"{mean:z.{digits}f}"

    def _aggregate_text(self, entrant: int, more_digits: int) -> dict[str, Any]:
        is_best = self._sheet.best(self._digits or more_digits)[entrant, -1]
        return {
            "text": self._cell_text((entrant, -1), more_digits),
            "color": self._look(entrant)["color"],
            "weight": "bold" if is_best else "normal",
        }

    def _look(self, entrant: int) -> dict[str, Any]:
        usual = INK if self._sheet.competing[entrant] else GREY
        return {"color": self._colours.get(self._sheet.entrants[entrant], usual)}

    def _shade(self, xs: Any, ys: Any, shares: Any, **edges: Any) -> None:
        shades = _DARKEST * np.minimum(shares, 1)
        self._axes.pcolormesh(xs, ys, shades, cmap=_COLOURS, vmin=0, vmax=1, **edges)

    def _text(self, x: float, y: float, text: str, **look: Any) -> None:
        usual = {"ha": "center", "va": "center_baseline", "color": INK, "size": _POINTS}
        self._axes.text(x, y, text, **usual | look)


def _text_width(text: str) -> float:
    """In points, with some room for a bold or a wider face."""
    return _measured(text, is_math(text))


@functools.lru_cache(maxsize=4096)
def _measured(text: str, is_math: bool) -> float:
    font = FontProperties(size=_POINTS)
    return 1.08 * TextToPath().get_text_width_height_descent(text, font, ismath=is_math)[0]
