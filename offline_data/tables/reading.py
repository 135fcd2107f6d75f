"""From a table and its layout to a checked `Cohort`."""

import dataclasses
import functools
from collections import Counter
from typing import Any

import numpy as np

from stagewise.core.parsing.margins import margins
from stagewise.core.parsing.raw import RawTable, fold
from stagewise.core.parsing.readers import read_raw, unused_options
from stagewise.core.parsing.values import Parser
from stagewise.core.utilities.notes import Note, Topic
from stagewise.offline_data.tables import questions, reconciling, training, treatments
from stagewise.offline_data.tables.arranging import Trained, arrange
from stagewise.offline_data.tables.cohort import Cohort
from stagewise.offline_data.tables.columns import Columns, locate
from stagewise.offline_data.tables.layout import Layout
from stagewise.offline_data.tables.layout_file import layout_text
from stagewise.offline_data.tables.measurements import with_measurements
from stagewise.offline_data.tables.visits import Visits

_UNTREATED = "patients with no treatment"


def read(source: Any, layout: Layout, measurements: Any) -> Cohort:
    """Patients to learn from."""
    table = read_raw(source, layout.key, layout.encoding, layout.sheet)
    if not (layout.outcome or layout.event):
        raise table.error("name the outcome column.")
    unused = unused_options(source, layout.encoding, layout.sheet)
    return _interpret(table, _timed(table, layout, measurements), unused, layout)


def read_new(source: Any, layout: Layout, measurements: Any, trained: Trained) -> Cohort:
    """New patients, who need no outcome and may be part-way through treatment."""
    table = read_raw(source, layout.key, layout.encoding, layout.sheet)
    timed = _timed(table, layout, measurements)
    layout = _without_timed(table, timed, layout)[0]
    first = layout.key if layout.stage or layout.stages else f"{layout.key}1"
    named = any(fold(name).startswith(fold(layout.key)) for name in table.columns)
    table.ensure(trained.reading.get("optional", [] if named else [first]))
    if not (schedule := trained.reading.get("schedule")):
        layout = dataclasses.replace(layout, visits="order")
    columns = locate(table, layout, trained.horizon)
    visits = Visits(Parser(table, layout.spelling), layout, len(columns.treatment), schedule)
    cohort = arrange(visits, layout, columns, trained).cohort
    return with_measurements(cohort, visits, timed, trained.timed) if timed else cohort


def _interpret(raw: RawTable, timed: Parser | None, unused: list[str], stated: Layout) -> Cohort:
    """One reading of a table, which is left as it was for others."""
    layout, elsewhere = _without_timed(raw, timed, stated)
    columns = locate(raw, layout)
    table, left_out = _patients_rows(raw, layout, columns)
    parser = Parser(table, layout.spelling)
    visits = Visits(parser, layout, len(columns.treatment))
    cohort, covariates, reached = arrange(visits, layout, columns)
    outcome = training.read_outcome(cohort, visits, layout, columns, reached)
    resolved = dataclasses.replace(layout, until=outcome.until)
    aligned = dataclasses.replace(resolved, visits="schedule" if visits.schedule else "order")
    tally = reconciling.reconcile(parser, aligned, columns, cohort, outcome)
    cohort = training.with_outcome(cohort, visits, layout, columns, outcome)
    if timed:
        cohort = with_measurements(cohort, visits, timed, elsewhere or None)
    _account_for_options(unused, layout, parser, timed)
    cohort = training.select(dataclasses.replace(cohort, doubtful=covariates.doubtful), visits)
    if other_lengths := len(visits.ids) - len(cohort.everyone or cohort):
        left_out[f"patients without exactly {layout.horizon} stages"] = other_lengths
    account = reconciling.account_of(
        cohort,
        tally,
        is_mean_time=outcome.is_timed and not layout.risk,
        rows=len(raw.rows),
        left_out=left_out,
        patients_left_out=other_lengths + left_out.get(_UNTREATED, 0),
    )
    again = functools.partial(_interpret, raw, timed, unused)
    asked = {
        "timing": questions.about_timing(again, stated, covariates.guesses, covariates.suspects),
        "endings": questions.about_endings(again, stated, outcome.doubtful_ends),
    }
    return dataclasses.replace(
        cohort,
        layout_file=layout_text(resolved, covariates.guesses),
        account=account,
        questions={subject: own for subject, own in asked.items() if own},
    )


def _timed(table: RawTable, layout: Layout, measurements: Any) -> Parser | None:
    if measurements is None:
        return None
    if not layout.stage or not layout.id:
        raise table.error("timed measurements need a long table, with id and stage columns.")
    return Parser(read_raw(measurements, layout.id, layout.encoding), layout.spelling)


def _without_timed(
    table: RawTable, timed: Parser | None, layout: Layout
) -> tuple[Layout, list[str]]:
    """The layout without the covariates that only the measurements have, and those."""
    if timed is None or layout.covariates is None:
        return layout, []
    elsewhere = [n for n in layout.covariates if timed.table.matches(n) and not table.matches(n)]
    own = [name for name in layout.covariates if name not in elsewhere]
    return dataclasses.replace(layout, covariates=own), elsewhere


def _patients_rows(
    raw: RawTable, layout: Layout, columns: Columns
) -> tuple[RawTable, dict[str, int]]:
    """The rows of the patients who were asked for, and counts of what else there was."""
    keys = [*filter(None, columns.treatment), *([raw.find(layout.id)] if layout.id else [])]
    others = margins(raw, keys)
    table = raw.take(~np.isin(np.arange(len(raw.rows)), list(others)))
    for position, kind in sorted(others.items()):
        said = f"Left out row {raw.rows[position]}, which holds {kind} and is no patient."
        table.notes.append(Note(said, Topic.LEFT_OUT))
    left_out = dict(Counter(f"rows of {kind}" for kind in others.values()))
    if layout.drop_untreated:
        keep = np.ones(len(table.rows), np.bool_)
        visits = Visits(Parser(table.take(keep), layout.spelling), layout, len(columns.treatment))
        actions = treatments.read_labels(visits, columns.treatment, layout, None)[0]
        rows = visits.position[(actions < 0).all(axis=1)]
        keep[rows[rows >= 0]] = False
        table, left_out[_UNTREATED] = table.take(keep), len(rows)
        said = f"Left out {len(rows):,} of {len(actions):,} {_UNTREATED}."
        table.notes.append(Note(said, Topic.LEFT_OUT))
    return table, left_out


def _account_for_options(
    unused: list[str], layout: Layout, parser: Parser, timed: Parser | None
) -> None:
    """Refuse names of columns that do not exist, and say which options had nothing to act on."""
    table = parser.table
    for name in parser.unmatched:
        if timed is None or name in timed.unmatched:
            table.find(name)
    followed = layout.event or layout.censored
    if layout.time and (timed or not followed):
        table.find(layout.time)
    dated = any(map(parser.is_dates, table.columns)) if layout.date_format else True
    idle = {
        "time": layout.time and not (timed or followed),
        "bandwidth": layout.bandwidth and not timed,
        "treatment": layout.treatment and layout.stages,
        "visits": layout.visits != "auto" and not layout.stage,
        "propensity_of": layout.propensity_of and not (layout.propensity or layout.stages),
        "date_format": not dated,
    }
    for name in [name for name, found in idle.items() if found] + unused:
        said = f"The option {name} has no effect on this table and layout."
        table.notes.append(Note(said, Topic.IDLE_OPTION))
