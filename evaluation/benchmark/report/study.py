"""The report of a result folder."""

from collections.abc import Iterable, Sequence

from stagewise.core.pages.page import Section, Styles, plot_style, styles, write_page
from stagewise.core.utilities.files import PathLike, write_csv
from stagewise.evaluation.benchmark.rank.standings import Standings, seed_words
from stagewise.evaluation.benchmark.report import (
    agents,
    controls,
    frame,
    ladder,
    leaderboard,
    opening,
)
from stagewise.evaluation.benchmark.store.results import csv_columns

_LEADERS, _MOST_LINES = 5, 9  # a leaderboard's plots show so many leaders, and entrants in all
_DETAILS = {"agent": agents.sections, "estimator": ladder.sections}


def write_folder(
    folder: PathLike, seeds: Iterable[int] | None = None, stale: Sequence[str] = ()
) -> Standings:
    """Write results.csv and the report. `stale` entrants have runs of code that has changed."""
    standings = Standings(folder, seeds)
    table = standings.results[csv_columns(standings.results)]
    write_csv(standings.folder / "results.csv", list(table), table.itertuples(index=False))
    frame.clear(standings.folder)
    _write_page(standings, stale)
    return standings


def _write_page(standings: Standings, stale: Sequence[str]) -> None:
    shown = {track: _shown(standings, track) for track in main_tracks(standings)}
    look, sections = _look(standings, shown), []
    with plot_style():
        for track in shown:
            if standings.own and opening.contenders(standings, track):
                sections.append(opening.section(track, standings, look))
        if standings.notes:
            title = "Not the standard ranking" if standings.departures else "Notes"
            sections.append(Section(title, points=standings.notes, warning=True))
        if standings.is_ranked:
            sections += [leaderboard.section(track, standings, look) for track in shown]
        sections += controls.sections(standings)
        sections += frame.troubles(standings, stale)
        sections += _DETAILS[standings.criterion.entrant](standings, shown, look)
    others = [track for track in standings.runs["track"].unique() if track not in shown]
    sections += [leaderboard.aside(track, standings) for track in others]
    sections += [frame.problems(standings), frame.configuration(standings)]
    title = f"stagewise: {standings.header['name']}"
    write_page(standings.folder / "report.html", title, _lead(standings), sections)


def main_tracks(standings: Standings) -> list[str]:
    """All the tracks, but for the online one if it has only stored runs."""
    stored = standings.runs.groupby("track", sort=False)["stored"].all()
    return [track for track, only in stored.items() if not (only and track == "online")]


def _shown(standings: Standings, track: str) -> list[str]:
    """The entrants that a track's plots show. With stored ones, all would be a tangle."""
    runs = standings.runs[(standings.runs["track"] == track) & ~standings.runs["reference"]]
    labels = list(runs["agent"].unique())
    if not standings.header.get("leaderboard") and standings.criterion.entrant == "agent":
        return labels
    ranked = [label for label in standings.rankings[track].entrants if label in labels]
    own = [label for label in ranked if label in standings.own]
    leaders = [label for label in ranked if label not in own][:_LEADERS]
    return [*own, *leaders][: max(_MOST_LINES, len(own))]


def _look(standings: Standings, shown: dict[str, list[str]]) -> Styles:
    """One colour and marker for each entrant, in every plot of every track."""
    runs = standings.runs
    labels = [label for own in shown.values() for label in own]
    return styles(labels, references=runs.loc[runs["reference"], "agent"])


def _lead(standings: Standings) -> str:
    header, runs = standings.header, standings.runs
    count = runs["problem"].nunique()
    whole = count == len(standings.problems) and not (
        header.get("problems") or standings.departures
    )
    lead = f"{header['description']} " if whole else ""  # it may count the problems
    lead += (
        f"These are {len(runs):,} runs on {count} {'problem' if count == 1 else 'problems'}, at "
        f"{seed_words(sorted(set(runs['seed'])))}. True values are from "
        f"{header['eval_patients']:,} new patients. Brackets and bands are 95% intervals over "
        "seeds: Student's for means, Wilson's for shares."
    )
    if stored := runs["stored"].sum():
        lead += f" {stored:,} of the runs came with the package, and are marked as stored."
    if submitted := runs["submitted"].sum():
        lead += (
            f" {submitted:,} were trained outside a study, so nothing checked that they learned "
            "from the log alone."
        )
    return lead
