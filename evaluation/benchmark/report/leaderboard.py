"""One track's leaderboard in a report: its heat maps and its tables."""

from pathlib import Path

import pandas as pd

from stagewise.core.pages.page import Section, Styles, write_table
from stagewise.evaluation.benchmark.plan.criteria import Metric
from stagewise.evaluation.benchmark.rank import breakdown
from stagewise.evaluation.benchmark.rank.pairs import all_pairs
from stagewise.evaluation.benchmark.rank.ranking import Ranking
from stagewise.evaluation.benchmark.rank.standings import Standings
from stagewise.evaluation.benchmark.records.names import seed_words
from stagewise.evaluation.benchmark.report.exports import caption, write_sheet
from stagewise.evaluation.benchmark.report.heat_map import heat_map
from stagewise.evaluation.benchmark.report.layout import Layout
from stagewise.evaluation.benchmark.report.sheets import Sheet

_SCREEN_WIDTH = 7.5  # inches. A page of a paper is narrower, and would split a map in two.
_HEADROOM = (
    "What is left to gain. The open gap is the percentage of the way to the target that none has "
    "gone. Where the oracle sees what is hidden, the target is a reachable reference that does "
    "not; elsewhere it is {best:g}. The correlation is of the ranks on the two problems"
)


def result(track: str, standings: Standings, look: Styles) -> Section:
    """The ranking as a picture."""
    criterion = (ranking := standings.rankings[track]).criterion
    found = Section(
        f"Leaderboard: {track}",
        f"{criterion.explanation} The aggregate is the mean over the problems, at "
        f"{seed_words(ranking.seeds)}. {criterion.counting}",
    )
    _add_heat_map(found, track, standings, look, criterion)
    return found


def _add_heat_map(
    section: Section, track: str, standings: Standings, look: Styles, metric: Metric
) -> None:
    ranking = standings.rankings[track]
    sheet, own = Sheet.of(ranking, metric), set(standings.own) & set(ranking.entrants)
    colours = {label: look[label]["color"] for label in own if label in look}
    name = "leaderboard" if metric is ranking.criterion else f"leaderboard-{metric.column}"
    section.add_plot(
        caption(sheet, "heatmap") + (" Your own names are in colour." if colours else ""),
        heat_map(sheet, width=_SCREEN_WIDTH, colours=colours),
        standings.folder / "plots" / f"{track}-{name}",
    )


def details(track: str, standings: Standings, look: Styles) -> Section:
    """Its tables and pictures are also saved in the folder."""
    criterion = (ranking := standings.rankings[track]).criterion
    own = [label for label in standings.own if label in ranking.entrants]
    found, tables = Section(f"The ranking in full: {track}"), save_tables(track, standings)
    for metric in (metric for metric in criterion.companions if metric.scale):
        _add_heat_map(found, track, standings, look, metric)
    about = f"The aggregate, and each {criterion.entrant}'s worst problem"
    if "worse_than_log" in ranking.table:
        about += ". Worse than log is the share of its policies that the log's own policy beat"
    found.add_table(about, ranking.table, digits=ranking.digits)
    captions = {
        "tags": f"The aggregate over the problems of each tag. {criterion.counting}".strip(" ."),
        "headroom": _HEADROOM.format(best=criterion.worst_and_best[1]),
        "harms": f"Each {criterion.title}, and beside it the harm per 100 patients",
        "scores": "The means on each problem, as in the picture",
    }
    for name, about in captions.items():
        table = tables[name]
        found.add_table(about, table, folded=name == "scores", digits=_digits(ranking, table))
    pairs = tables["pairs"]
    found.add_table(
        "Pairs of aggregates: how much better the first is, the paired t-test over seeds, and the "
        "share of problems and seeds on which it is better",
        pairs[pairs[criterion.entrant].isin(own)] if own and len(pairs) else pairs,
        folded=True,
    )
    return found


def aside(track: str, standings: Standings) -> Section:
    """A track that has only stored runs, beside one that was run here. It gets one folded table."""
    ranking = standings.rankings[track]
    found = Section(
        f"Stored runs: {track}",
        "These agents learn by treating patients themselves, so they are ranked apart.",
    )
    means = save_tables(track, standings)["scores"]
    found.add_table("Their means on each problem", means, True, _digits(ranking, means))
    return found


def save_tables(track: str, standings: Standings) -> dict[str, pd.DataFrame]:
    """Write a track's tables, and return them by the names of their files."""
    ranking, folder = standings.rankings[track], standings.folder / "tables"
    tables = {
        "questions": breakdown.questions(ranking),
        "tags": breakdown.by_tag(ranking),
        "headroom": breakdown.headroom(ranking, standings.reachable),
        "harms": breakdown.harms(ranking),
        "scores": breakdown.means(ranking),
    }
    for name, table in tables.items():
        if len(table):
            write_table(table, folder / f"{track}-{name}", _digits(ranking, table))
    tables["pairs"] = all_pairs(ranking, standings.own)
    if len(tables["pairs"]):
        write_table(tables["pairs"], folder / f"{track}-pairs")
    write_table(ranking.table, folder / f"{track}-leaderboard", ranking.digits)
    sheet = Sheet.of(ranking)
    for suffix in (".tex", ".md", ".csv"):
        write_sheet(sheet, Path(folder, f"{track}-results{suffix}"), Layout(), standings.notes)
    return tables


def _digits(ranking: Ranking, table: pd.DataFrame) -> dict[str, int]:
    """Columns that are named for a problem or a tag hold the criterion."""
    usual = dict.fromkeys(table, ranking.criterion.digits)
    return usual | {"correlation": 2, "open_gap": 1} | ranking.digits
