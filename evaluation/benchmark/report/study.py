"""The report of a result folder."""

import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path

from stagewise.core.pages.page import Section, Styles, plot_style, styles, write_page
from stagewise.core.utilities.files import PathLike, lock_in, write_csv
from stagewise.evaluation.benchmark.rank.standings import Standings
from stagewise.evaluation.benchmark.records.names import THEN_ONLINE, is_online, seed_words
from stagewise.evaluation.benchmark.report import (
    agents,
    controls,
    frame,
    ladder,
    leaderboard,
    opening,
    tuning,
)
from stagewise.evaluation.benchmark.store.folder import Folder
from stagewise.evaluation.benchmark.store.results import csv_columns

_LEADERS = 5  # that plots show of the researcher's own entrants, and of the others
_MOST_STYLES = 17  # agents that colours can tell apart
_DETAILS = {"agent": agents.sections, "estimator": ladder.sections}


def write_folder(
    folder: PathLike, seeds: Iterable[int] | None = None, stale: Sequence[str] = ()
) -> Standings:
    """Write results.csv and the report. `stale` entrants have runs of code that has changed."""
    Folder(folder).header()  # so that no lock is made where there is no study
    with lock_in(Path(folder), ".report.lock"):
        standings = Standings(folder, seeds)
        table = standings.results[csv_columns(standings.results)]
        write_csv(standings.folder / "results.csv", list(table), table.itertuples(index=False))
        frame.clear(standings.folder)
        with plot_style():
            sections = _sections(standings, stale)
        title = f"stagewise: {standings.header.name}"
        write_page(standings.folder / "report.html", title, _lead(standings), sections)
    return standings


def _sections(standings: Standings, stale: Sequence[str]) -> list[Section]:
    """The result, then the warnings, and then all the rest."""
    shown = {track: _shown(standings, track) for track in main_tracks(standings)}
    look = _look(standings, shown)
    ranked = [track for track in shown if standings.is_ranked or track.endswith(THEN_ONLINE)]
    contested = [track for track in shown if standings.own and opening.contenders(standings, track)]
    tracks, details = _DETAILS[standings.criterion.entrant](standings, shown, look)
    tuned = tuning.of(standings)
    results = [  # from the most to the least pointed
        [one.result() for one in tuned],
        [opening.section(track, standings, look) for track in contested],
        [leaderboard.result(track, standings, look) for track in ranked],
        [one.details() for one in tuned],
        [leaderboard.details(track, standings, look) for track in ranked],
        tracks,
    ]
    first, *further = filter(None, [*results, controls.sections(standings)])
    others = [track for track in standings.runs["track"].unique() if track not in shown]
    return [
        *first,
        *frame.troubles(standings, stale),
        *itertools.chain(*further),
        *details,
        *frame.refusals(standings),
        *(leaderboard.aside(track, standings) for track in others),
        frame.problems(standings),
        frame.configuration(standings),
    ]


def main_tracks(standings: Standings) -> list[str]:
    """All the tracks, but for an online one that has only stored runs."""
    stored = standings.runs.groupby("track", sort=False)["stored"].all()
    return [track for track, only in stored.items() if not (only and is_online(track))]


def _shown(standings: Standings, track: str) -> list[str]:
    """The entrants that a track's plots show, where all would be a tangle."""
    runs = standings.runs[(standings.runs["track"] == track) & ~standings.runs["reference"]]
    labels = list(runs["agent"].unique())
    is_plain = not standings.header.leaderboard and standings.criterion.entrant == "agent"
    if is_plain and len(labels) <= _MOST_STYLES:
        return labels
    ranked = [label for label in standings.rankings[track].entrants if label in labels]
    own = [label for label in ranked if label in standings.own]
    leaders = [label for label in ranked if label not in own][:_LEADERS]
    return [*own[:_LEADERS], *leaders]


def _look(standings: Standings, shown: dict[str, list[str]]) -> Styles:
    """One colour and marker for each entrant, in every plot of every track."""
    runs = standings.runs
    labels = [label for own in shown.values() for label in own]
    return styles([*labels, *standings.own], references=runs.loc[runs["reference"], "agent"])


def _lead(standings: Standings) -> str:
    header, runs = standings.header, standings.all_runs
    count = runs["problem"].nunique()
    whole = count == len(standings.problems) and not (header.problems or standings.departures)
    lead = f"{header.description} " if whole else ""  # it may count the problems
    lead += (
        f"These are {len(runs):,} runs on {count} {'problem' if count == 1 else 'problems'}, at "
        f"{seed_words(sorted(set(runs['seed'])))}. True values are from "
        f"{header.eval_patients:,} new patients. Brackets and bands are 95% intervals over "
        "seeds: Student's for means, Wilson's for shares."
    )
    if stored := runs["stored"].sum():
        lead += f" {stored:,} of the runs came with the leaderboard, and are marked as stored."
    if submitted := runs["submitted"].sum():
        lead += (
            f" {submitted:,} were trained outside a study, so nothing checked that they learned "
            "from the log alone."
        )
    return lead
