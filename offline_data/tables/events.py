"""Follow-up that ends in an event or is censored, as the durations that censoring weights take."""

import math

import numpy as np

from stagewise.offline_data.tables.columns import Columns, split_flag
from stagewise.offline_data.tables.design import Codes, Flags
from stagewise.offline_data.tables.layout import Layout
from stagewise.offline_data.tables.outcomes import ANSWERS, Outcome, one_value, only
from stagewise.offline_data.tables.parsing.raw import fold
from stagewise.offline_data.tables.parsing.values import Floats
from stagewise.offline_data.tables.visits import Visits

_STILL_FOLLOWED = 0.15  # the share of each arm that is, at the default `until`
_WEIGHTED = "Those who were followed are weighted to stand for the censored."


def read_flag(visits: Visits, columns: list[str | None], stated: str, option: str) -> Floats:
    """`[n, T]` 1 where a column has a value that `COLUMN=A,B` names, or else a 1 or a Yes."""
    cells, names = visits.labels(columns)
    words, wanted = [fold(name) for name in names], split_flag(visits.table, stated)[1]
    if only(columns) in visits.table.codes and not {*map(fold, wanted)} & {*words}:
        numbers = visits.numbers(columns)  # a statistics file's codes, behind its labels
        found = np.unique(numbers[~np.isnan(numbers)])
        cells, words = (
            np.where(np.isnan(numbers), np.nan, found.searchsorted(numbers)),
            [f"{code:g}" for code in found],
        )
    usual = [
        [yes]
        for yes, no in (ANSWERS | {"1": "0"}).items()
        if {*words} <= {yes, no} and yes != "success"
    ]
    if not (wanted or usual) or not {*map(fold, wanted)} <= {*words}:
        raise visits.table.error(
            f"the column {only(columns)!r} is one of {names[:9]}. Say which counts, as in "
            f"--{option} {only(columns)}={names[-1] if names else 1} ({option}=)."
        )
    counting = [words.index(word) for word in map(fold, wanted or usual[0]) if word in words]
    if option == "event" and len(words) - len(counting) > 1:
        visits.table.notes.append(
            f"Every other value of {only(columns)} counts as censoring. If one is a competing "
            "event, the estimates are for a world without it."
        )
    return np.where(np.isnan(cells), np.nan, np.isin(cells, counting))


def read_times(
    visits: Visits, layout: Layout, columns: Columns, actions: Codes, lengths: Codes
) -> Outcome:
    """A time and its status, as the restricted mean or as the risk by `until`."""
    column = only(columns.outcome)
    if visits.parser.is_dates(column):
        raise visits.table.error(
            f"{column!r} holds dates. Give the time since the first treatment."
        )
    cells = visits.numbers([column])
    times, varies = one_value(cells)
    visits.reject(varies, [column], "the time {} varies within a patient, but must be their last")
    visits.reject(cells < 0, [column] * cells.shape[1], "the time {} is negative")
    option, flags = ("event", columns.event) if layout.event else ("censored", columns.censored)
    flagged = np.fmax.reduce(read_flag(visits, flags, getattr(layout, option), option), axis=1)
    happened, known = flagged == (option == "event"), ~np.isnan(times + flagged)
    starts = _starts(visits, layout, columns, lengths)
    visits.reject(
        starts > times[:, None],
        [column] * starts.shape[1],
        "the time {} is before a treatment was given",
    )
    until = _until(visits, layout, times[known], happened[known], actions[known, 0])

    lengths = np.minimum(
        lengths, np.where(starts < until, np.arange(starts.shape[1]) + 1, 1).max(axis=1)
    )
    last_start = starts[np.arange(len(starts)), lengths - 1]
    ends = np.where(known, np.minimum(times, until), last_start)
    edges = np.where(np.arange(starts.shape[1]) < lengths[:, None], starts, ends[:, None])
    durations = np.diff(np.column_stack([edges, ends]), axis=1)
    happened &= times <= until
    censored = known & ~happened & (times < until)
    visits.table.notes.append(
        f"By {column} = {until:g}, {happened.sum():,} patients had the event and "
        f"{censored.sum():,} were censored. {_WEIGHTED}"
    )
    event = _event_words(layout)
    if layout.risk:
        values, measure = 1.0 * happened, f"the risk of {event} by {column} = {until:g}"
    else:
        values, measure = ends, f"the mean {column} until {event} (restricted to {until:g})"
    minimize = not layout.maximize if layout.risk else layout.minimize
    values = np.where(known, values, np.nan)
    return Outcome(values, measure, lengths, minimize, "", None, censored, durations, until)


def read_periods(visits: Visits, layout: Layout, columns: Columns, lengths: Codes) -> Outcome:
    """A flag in each period, as the risk by the last period or by `until`."""
    assert layout.event
    if visits.long and visits.schedule is None:
        raise visits.table.error(
            f"the values of {layout.stage} are no common periods, so a flag on them gives no risk. "
            "Give the time of the event as the outcome, or pass --visits schedule."
        )
    flags = read_flag(visits, columns.event, layout.event, "event")
    periods = np.array(visits.schedule or np.arange(flags.shape[1]) + 1)
    until = float(periods[-1]) if layout.until is None else layout.until
    if not periods[0] <= until <= periods[-1]:
        raise visits.table.error(
            f"until must be from {periods[0]:g} to {periods[-1]:g}, the periods."
        )
    horizon, everyone = int((periods <= until).sum()), np.arange(len(flags))
    lengths = np.minimum(
        lengths, np.where((flags == 1).any(axis=1), (flags == 1).argmax(axis=1) + 1, horizon)
    )
    lengths = lengths.clip(max=horizon)
    last = flags[everyone, lengths - 1]
    left = (last == 0) & (lengths < horizon)
    if layout.censored:
        flagged = read_flag(visits, columns.censored, layout.censored, "censored")
        if ended := int((left & ~(flagged == 1).any(axis=1)).sum()):
            visits.table.notes.append(
                f"{ended:,} patients' rows end early with neither flag. They count as never having "
                "the event."
            )
        left &= (flagged == 1).any(axis=1)
    # A period's event comes before anyone leaves it, unless their flag for it is blank.
    durations = (np.arange(flags.shape[1]) < lengths[:, None]).astype(float)
    durations[np.isnan(last), lengths[np.isnan(last)] - 1] = 0.5
    censored = left | np.isnan(last)
    visits.table.notes.append(
        f"By period {until:g}, {(last == 1).sum():,} patients had the event and {censored.sum():,} "
        f"were censored. {_WEIGHTED}"
    )
    measure = f"the risk of {_event_words(layout)} by {layout.stage or 'stage'} {until:g}"
    return Outcome(
        1.0 * (last == 1),
        measure,
        lengths,
        not layout.maximize,
        "",
        None,
        censored,
        durations,
        until,
    )


def with_losses(visits: Visits, layout: Layout, columns: Columns, found: Outcome) -> Outcome:
    """A sum over stages, of which flagged patients lack those after their last."""
    assert layout.censored and found.rewards is not None
    flagged = (read_flag(visits, columns.censored, layout.censored, "censored") == 1).any(axis=1)
    censored: Flags = flagged & (found.lengths < found.lengths.max())
    return found._replace(censored=censored)


def _event_words(layout: Layout) -> str:
    return (layout.event or "the event").replace("=", " = ")


def _starts(visits: Visits, layout: Layout, columns: Columns, lengths: Codes) -> Floats:
    """`[n, T]` when each stage began, on the outcome's clock; NaN in padding."""
    within = np.arange(visits.position.shape[1]) < lengths[:, None]
    if within.shape[1] == 1:
        return np.zeros(within.shape)
    if any(columns.time) and visits.long:
        starts = visits.arrange([visits.parser.times(only(columns.time))])
        starts = starts - starts[:, :1] if visits.parser.is_dates(only(columns.time)) else starts
    elif any(columns.time):
        starts = visits.numbers(columns.time)
    elif layout.time:
        starts = np.tile(_listed_times(visits, layout.time, within.shape[1]), (len(within), 1))
    else:
        starts = np.full(within.shape, np.nan)
        if layout.stage:
            starts = visits.arrange([visits.parser.times(visits.table.find(layout.stage))])
        if not np.all(np.nanmin(starts, initial=np.inf) == 0):
            raise visits.table.error(
                "with several stages, censoring needs the time at which each began, on the "
                "outcome's clock. Pass --time (time=) with a column or stem, or a list such as 0,6."
            )
    starts[:, 0] = 0
    starts = np.fmax.accumulate(starts, axis=1) if visits.long else starts  # over a missed visit
    named = [layout.time or layout.stage] * within.shape[1]
    visits.reject(within & np.isnan(starts), named, "the time {} of a treatment is missing")
    backward = np.pad(np.diff(starts, axis=1) < 0, ((0, 0), (1, 0)))
    visits.reject(within & backward, named, "the time {} is before that of the previous stage")
    return np.where(within, starts, np.nan)


def _listed_times(visits: Visits, text: str, stages: int) -> list[float]:
    try:
        times = [float(part) for part in text.split(",")]
    except ValueError:
        visits.table.find(text)
        raise
    if len(times) != stages:
        raise visits.table.error(f"time must list a start for each of the {stages} stages.")
    return times


def _until(visits: Visits, layout: Layout, times: Floats, happened: Flags, first: Codes) -> float:
    """Beyond an arm's last censored time, the table says nothing of that arm."""
    if not len(times):
        raise visits.table.error("no patient has both a time and its status.")
    arms = [first == arm for arm in np.unique(first)]
    open_ends = (
        times[rows].max()
        for rows in arms
        if not happened[rows & (times == times[rows].max())].all()
    )
    limit = min(open_ends, default=math.inf)
    if layout.until is None:
        late = min(np.quantile(times[rows], 1 - _STILL_FOLLOWED) for rows in arms)
        until = min(float(f"{late:.2g}"), limit)
        visits.table.notes.append(
            f"Time is restricted to {until:g}, when about {_STILL_FOLLOWED:.0%} of each arm or "
            "more were still followed. Choose another with --until."
        )
        return until
    if layout.until > limit:
        raise visits.table.error(
            f"until={layout.until:g} is too late: one arm's last patient was censored at {limit:g}."
        )
    return layout.until
