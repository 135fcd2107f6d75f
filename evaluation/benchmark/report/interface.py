"""A result folder's report, and its tables and figures for a paper.

What does the work is imported when it is called, since matplotlib and SciPy are slow to load.
"""

import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path

from stagewise.core.pages import TEXT_WIDTH
from stagewise.core.utilities.files import PathLike
from stagewise.evaluation.benchmark.records.names import Choice
from stagewise.evaluation.benchmark.report.layout import ErrorKind, FigureKind, Layout

Names = Iterable[str] | Mapping[str, str]


def write_report(folder: PathLike, seeds: Iterable[int] | None = None) -> Path:
    """Write a result folder's report.html, results.csv, tables and plots, and return the first.

    It runs nothing, and ranks whatever is there. Warnings say what is missing or left out.

    Args:
        folder: a result folder, from `benchmark` or `Task.submit`.
        seeds: the seeds to keep to. By default all that studies ran in it, but for tuning ones.
    """
    from stagewise.evaluation.benchmark.report.study import write_folder

    for note in write_folder(folder, seeds).notes:
        warnings.warn(note, stacklevel=2)
    return Path(folder, "report.html")


def export_results(
    folder: PathLike,
    out: PathLike,
    *,
    agents: Names | None = None,
    problems: Names | None = None,
    transpose: bool = False,
    error: ErrorKind = "se",
    digits: int | None = None,
    width: float = TEXT_WIDTH,
    track: str | None = None,
    seeds: Iterable[int] | None = None,
    figure: FigureKind = "heatmap",
    math: bool = False,
    ranking: Choice = "default",
) -> Path:
    """Write a table or a figure of agents by problems, for a paper, and return its path.

    Each has the mean over seeds on each problem, and the aggregate over the chosen problems. The
    best of the chosen agents is in bold. A table also has each mean's error, and a figure has the
    aggregate's 95% interval. Columns that do not fit the width go on in a block below.

    Args:
        folder: a result folder, from `benchmark` or `Task.submit`.
        out: the file. Its suffix chooses a table (`.tex`, `.md`, `.csv`) or a figure (`.pdf`,
            `.png`, `.svg`). The LaTeX needs only the booktabs package.
        agents: the labels to show, in order, or `{label: name}` to rename them too. By default all,
            the best first. In a ladder's folder they are estimators.
        problems: the same for the problems. A tag stands for all of its problems.
        transpose: whether the agents are the columns. By default they are the rows.
        error: what follows a mean in a table: its standard error (`se`), the standard deviation
            over seeds (`sd`), or half the width of Student's 95% interval (`ci`).
        digits: the decimals of a table. By default 1 for scores. A CSV file has them all.
        width: the page's text width, in inches. Include the file unscaled, and no text is below 7
            points.
        track: the track to show. It is needed only if the agents are on several offline ones.
        seeds: the seeds to keep to. By default all that studies ran in it, but for tuning ones.
        figure: what a figure is: a `heatmap`, a panel of `intervals` for each problem, or each
            problem's learning `curves`. None has a caption in it.
        math: whether what stands between two dollar signs in a name is LaTeX mathematics. By
            default a name is text.
        ranking: whose setting a run has, after `trials` or a sweep: the `default`, the `tuned` one,
            or the one chosen `offline`.
    """
    from stagewise.evaluation.benchmark.rank.standings import Standings
    from stagewise.evaluation.benchmark.report.exports import export
    from stagewise.evaluation.benchmark.report.sheets import chosen_sheet

    layout = Layout(
        transpose=transpose, error=error, digits=digits, width=width, figure=figure, math=math
    )
    standings = Standings(folder, seeds, ranking=ranking)
    export(chosen_sheet(standings, agents, problems, track), Path(out), layout, standings.notes)
    for note in standings.notes:
        warnings.warn(note, stacklevel=2)
    return Path(out)
