"""Follow-up that ends in an event or is censored, as the durations that censoring weights take."""

import math

import numpy as np

from stagewise.core.parsing.values import Floats
from stagewise.offline_data.tables.columns import Columns, only
from stagewise.offline_data.tables.design import Codes, Flags
from stagewise.offline_data.tables.endings import read_endings, read_status
from stagewise.offline_data.tables.layout import Layout
from stagewise.offline_data.tables.outcomes import Outcome, one_value
from stagewise.offline_data.tables.visits import Visits

_STILL_FOLLOWED = 0.15  # the share of each arm that is, at the default `until`


def read_times(
    visits: Visits, layout: Layout, columns: Columns, actions: Codes, lengths: Codes
) -> Outcome:
    """A time and its status, as the restricted mean or as the risk by `until`."""
    column = only(columns.outcome)
    if visits.parser.is_dates(column):
        raise visits.table.error(
            f"{column!r} holds dates. Give the time since the first treatment."
        )
    if (layout.competing or layout.early_ends == "complete") and not layout.risk:
        raise visits.table.error(
            "after a competing event there is no time to the event, only its risk. Add --risk."
        )
    cells = visits.numbers([column])
    times, varies = one_value(cells)
    visits.reject(varies, [column], "the time {} varies within a patient, but must be their last")
    visits.reject(cells < 0, [column] * cells.shape[1], "the time {} is negative")
    option = "event" if layout.event else "censored"
    flagged = np.fmax.reduce(read_status(visits, layout, columns, option), axis=1)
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
    early = known & ~happened & (times < until)
    event = _event_words(layout)
    if layout.risk:
        values, measure = 1.0 * happened, f"the risk of {event} by {column} = {until:g}"
    else:
        values, measure = ends, f"the mean {column} until {event} (restricted to {until:g})"
    return Outcome(
        values=np.where(known, values, np.nan),
        measure=measure,
        lengths=lengths,
        minimize=not layout.maximize if layout.risk else layout.minimize,
        censored=read_endings(visits, layout, columns, early, presumed_censored=True).censored,
        durations=durations,
        until=until,
        happened=happened,
        is_timed=True,
    )


def read_periods(visits: Visits, layout: Layout, columns: Columns, lengths: Codes) -> Outcome:
    """A flag in each period, as the risk by the last period or by `until`.

    The periods after a patient's last stage are part of that stage.
    """
    flags = _flags_by_period(visits, layout, columns, lengths)
    periods = np.array(visits.schedule or np.arange(flags.shape[1]) + 1)
    until = float(periods[-1]) if layout.until is None else layout.until
    if not periods[0] <= until <= periods[-1]:
        raise visits.table.error(
            f"until must be from {periods[0]:g} to {periods[-1]:g}, the periods."
        )
    horizon, numbers = int((periods <= until).sum()), np.arange(flags.shape[1]) + 1
    happened = (flags[:, :horizon] == 1).any(axis=1)
    last_seen = (numbers * ~np.isnan(flags)).max(axis=1).clip(max=horizon)
    followed = np.where(happened, (flags == 1).argmax(axis=1) + 1, last_seen)
    early = ~happened & (followed < horizon)
    # A period's event comes before anyone leaves it, unless their flag for it is blank.
    unseen = early & (lengths > followed)
    lengths = np.minimum(lengths, followed + unseen)
    stages = np.arange(visits.position.shape[1])
    durations = (stages < lengths[:, None]).astype(float)
    durations[np.arange(len(flags)), lengths - 1] += followed + 0.5 * unseen - lengths
    ends = read_endings(visits, layout, columns, early, presumed_censored=not layout.censored)
    doubtful = ends.unexplained & ~ends.censored & ~unseen
    if doubtful.any():
        visits.table.notes.append(
            f"{doubtful.sum():,} patients' records end early with no flag. They count as never "
            "having the event. If they were lost to follow-up, pass --early-ends censored."
        )
    clock = layout.stage or "period"
    return Outcome(
        values=1.0 * happened,
        measure=f"the risk of {_event_words(layout)} by {clock} {until:g}",
        lengths=lengths,
        minimize=not layout.maximize,
        censored=ends.censored | (ends.unexplained & unseen),
        durations=durations,
        until=until,
        happened=happened,
        doubtful_ends=int(doubtful.sum()),
    )


def _flags_by_period(visits: Visits, layout: Layout, columns: Columns, lengths: Codes) -> Floats:
    """Stop at flags that do not say in which period the event happened."""
    assert layout.event
    if visits.long and visits.schedule is None:
        raise visits.table.error(
            f"the values of {layout.stage} are no common periods, so a flag on them gives no risk. "
            "Give the time of the event as the outcome, or pass --visits schedule."
        )
    flags, column = read_status(visits, layout, columns, "event"), only(columns.event)
    if visits.long:
        repeated = ((flags == 1).sum(axis=1) > 1).any() and not one_value(flags)[1].any()
    else:
        repeated = not all(columns.event)
    if repeated:
        raise visits.table.error(
            f"{layout.event!r} has no flag for each of the {lengths.max()} stages, so it does not "
            f"say when the event happened. If {column} is the patient's outcome, pass --outcome "
            f"{column} --minimize in place of --event."
        )
    return flags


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
