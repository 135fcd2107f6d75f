"""A second table, of values measured at any time."""

import dataclasses

import numpy as np

from stagewise.core.parsing.raw import fold
from stagewise.core.parsing.values import Parser
from stagewise.core.utilities.notes import Note, Topic
from stagewise.offline_data.tables.cohort import Cohort, Measurements
from stagewise.offline_data.tables.visits import Visits


def with_measurements(
    cohort: Cohort, visits: Visits, parser: Parser, names: list[str] | None
) -> Cohort:
    """Add the second table: an id, a time and numeric columns."""
    layout = cohort.layout
    assert layout.id and layout.stage
    table, clock = parser.table, layout.time or layout.stage
    at_visits, id_column, time_column = (
        visits.table.find(clock),
        table.find(layout.id),
        table.find(clock),
    )
    if parser.is_dates(time_column) != visits.parser.is_dates(at_visits):
        raise table.error(f"{clock!r} must be dates in both tables, or numbers in both.")
    times = visits.arrange([visits.parser.times(at_visits)])
    backward = np.pad(np.diff(times, axis=1) < 0, ((0, 0), (1, 0)))
    visits.reject(backward, [at_visits], "the time {} is before that of the previous stage")
    cohort.columns[at_visits] = (
        "stage and time of the visit" if clock == layout.stage else "time of the visit"
    )
    codes, ids = parser.labels(id_column, exact=True)
    parser.reject(id_column, codes < 0, "is missing")
    position = {name: patient for patient, name in enumerate(cohort.ids)}
    patient = np.array([position.get(name, -1) for name in ids])[codes]
    known, values = patient >= 0, {}
    if not known.any():
        raise table.error(f"none of its ids is in {visits.table.source}.")
    if not known.all():
        visits.table.notes.append(
            Note(f"Left out {(~known).sum():,} measurements whose id has no visit.", Topic.LEFT_OUT)
        )
    for name in names or [c for c in table.columns if c not in (id_column, time_column)]:
        if fold(name) in map(fold, [*cohort.variables, layout.outcome or ""]):
            raise table.error(f"{name!r} is in both tables. Rename one of them.")
        numbers = parser.numbers(table.find(name), required=names is not None)
        role = (
            "not used: it is text"
            if numbers is None
            else "numeric covariate, smoothed onto the visits"
        )
        cohort.columns[f"{name} (measurements)"] = role
        if numbers is not None:
            values[name] = numbers[known]
    visits.table.notes.extend(f"Measurements: {note}" for note in table.notes)
    timed = Measurements(patient[known], parser.times(time_column)[known], values)
    return dataclasses.replace(cohort, times=times, measurements=timed)
