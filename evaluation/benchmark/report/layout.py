"""How a table or a figure for a paper is laid out."""

from dataclasses import dataclass
from typing import Annotated, Literal

from stagewise.core.pages import TEXT_WIDTH
from stagewise.core.utilities.options import Between, Options

ErrorKind = Literal["se", "sd", "ci"]
FigureKind = Literal["heatmap", "intervals", "curves"]


@dataclass(frozen=True, kw_only=True)
class Layout(Options):
    """The arguments of `export_results` that say how a sheet is shown."""

    transpose: bool = False
    figure: FigureKind = "heatmap"
    math: bool = False
    error: ErrorKind = "se"
    digits: Annotated[int, Between(0, 10, "a whole number from 0 to 10")] | None = None
    width: Annotated[float, Between(2.5, 50, "a number of inches from 2.5 to 50")] = TEXT_WIDTH
