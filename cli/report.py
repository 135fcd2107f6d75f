"""`stagewise report`."""

import re
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from stagewise.cli import common
from stagewise.cli.results import show


def report(
    folder: Annotated[Path, Argument(help="A result folder, from `benchmark` or `Task.submit`.")],
    out: Annotated[
        list[Path] | None,
        Option(help="A table (.tex, .md, .csv) or figure (.pdf, .png, .svg); may be repeated."),
    ] = None,
    agents: Annotated[
        str | None, Option(help="Which to show, in order. LABEL=NAME renames one.")
    ] = None,
    problems: Annotated[
        str | None, Option(help="Which to show, by name or tag. PROBLEM=NAME renames one.")
    ] = None,
    transpose: Annotated[bool, Option("--transpose", help="Make the agents the columns.")] = False,
    error: Annotated[
        str | None, Option(help="What follows a mean: se (default), sd, or ci for 95%.")
    ] = None,
    digits: Annotated[int | None, Option(help="A table's decimals (default: 1).")] = None,
    width: Annotated[float | None, Option(help="The text width in inches (default: 5.5).")] = None,
    track: Annotated[str | None, Option(help="Needed if there are several offline ones.")] = None,
    seeds: Annotated[int | None, Option(help="How many (default: the study's).")] = None,
    first_seed: common.FirstSeed = None,
    tuning: common.Tuning = False,
    as_json: common.Json = False,
    figure: Annotated[
        str | None, Option(help="What a figure is: heatmap (default), intervals or curves.")
    ] = None,
    math: Annotated[bool, Option("--math", help="Take $...$ in a name as LaTeX.")] = False,
    ranking: common.Ranking = None,
) -> None:
    """Rank what a result folder holds, or make a table or figure for a paper.

    With no options it prints the ranking, names any missing tasks, and writes report.html. With
    options for a table but no --out, it prints that table as Markdown.

    \b
    Examples:
      stagewise report results/mine
      stagewise report results/mine --out table.tex --out figure.pdf
      stagewise report results/mine --agents mine=Ours,cql=CQL,iql=IQL --transpose --out table.tex
      stagewise report results/mine --agents 'mine=$\\alpha$-Q' --math --figure curves --out a.pdf
    """
    looks = common.given(transpose=transpose or None, error=error, digits=digits, width=width)
    looks |= common.given(figure=figure, math=math or None)
    chooses = common.given(agents=agents, problems=problems, track=track, ranking=ranking)
    for_paper = bool(out or looks or chooses)
    if as_json and for_paper:
        raise typer.BadParameter("--json is for the whole ranking. For numbers, give --out a.csv.")
    for path in out or []:
        common.protect(path, *(folder / name for name in ("results.csv", "estimates.csv")))
    from stagewise.evaluation.benchmark.rank.standings import Standings
    from stagewise.evaluation.benchmark.report.exports import FIGURES, caption, export, table_of
    from stagewise.evaluation.benchmark.report.layout import Layout
    from stagewise.evaluation.benchmark.report.sheets import chosen_sheet
    from stagewise.evaluation.benchmark.report.study import write_folder
    from stagewise.evaluation.benchmark.store.folder import Folder

    layout, first_seed = Layout(**looks), common.first_seed(first_seed, tuning)
    chosen = None
    if first_seed is not None or seeds is not None:
        chosen = common.seed_range(
            first_seed, seeds, _count(Folder(folder).header().seeds, first_seed)
        )
    if for_paper:
        standings = Standings(folder, chosen, ranking=chooses.get("ranking", "default"))
    else:
        standings = write_folder(folder, chosen)
    for note in standings.notes:
        warnings.warn(note, stacklevel=1)
    if not for_paper:
        show(standings, as_json)
        return
    sheet = chosen_sheet(
        standings,
        _renamed(agents, standings.runs["agent"].unique()),
        _renamed(problems, standings.problems.values()),
        track,
    )
    for path in out or []:
        export(sheet, path, layout, standings.notes)
        common.say(f"Wrote {path}")
        form = layout.figure if path.suffix.lower() in FIGURES else layout.error
        common.say(f"For its caption: {caption(sheet, form)}", file=sys.stderr)
    if not out:
        common.say(table_of(sheet, layout).markdown(), end="")


def _count(seeds: list[int], first: int | None) -> int:
    """How many seeds a folder has of the same kind as `first`, or else of the other kind."""
    from stagewise.evaluation.benchmark.records.names import TUNING_FROM

    return sum((seed < TUNING_FROM) == ((first or 0) < TUNING_FROM) for seed in seeds) or len(seeds)


def _renamed(text: str | None, known: Iterable[str]) -> dict[str, str] | None:
    """A list of NAME or NAME=NEW. A `known` name may itself hold commas and equals signs."""
    if text is None:
        return None
    names = "|".join(map(re.escape, sorted(known, key=len, reverse=True)))
    items = re.findall(rf"\s*({names}|[^,=]+?)\s*(?:=\s*([^,]*?)\s*)?(?:,|$)", text)
    return {name: new or name for name, new in items}
