"""A table's outcome: a total, a sum over the stages, or a time to an event."""

from typing import NamedTuple

import numpy as np

from stagewise.core.parsing.raw import fold
from stagewise.core.parsing.values import ANSWERS, Floats
from stagewise.offline_data.tables.columns import Columns, only, siblings
from stagewise.offline_data.tables.design import Codes, Flags
from stagewise.offline_data.tables.endings import read_endings
from stagewise.offline_data.tables.layout import Layout
from stagewise.offline_data.tables.visits import Visits

_FEWEST = 5  # patients, for a pattern of endings to mean anything


class Outcome(NamedTuple):
    """What each patient's treatment led to."""

    values: Floats  # [n]; NaN where it is missing. A censored one is what had been seen by then
    measure: str  # what a regime's value is, in the outcome's own words
    lengths: Codes  # the stages up to the end of the follow-up
    minimize: bool
    counted: str = ""  # how its labels were read
    rewards: Floats | None = None  # [n, T]
    censored: Flags | None = None  # [n]
    durations: Floats | None = None  # [n, T]
    until: float | None = None
    happened: Flags | None = None  # [n] whose follow-up ended in the event
    is_timed: bool = False  # whether the table gives the time of the event, and not its period
    doubtful_ends: int = 0  # records that end early and count as complete, but may be censored


def read_total(visits: Visits, layout: Layout, columns: Columns, lengths: Codes) -> Outcome:
    """One value for each patient, which a long table may repeat or give once."""
    column = only(columns.outcome)
    cells, label = _answers(visits, layout, [column])
    values, varies = one_value(cells)
    if varies.any() and is_event_flag(cells, lengths):
        raise visits.table.error(
            f"the outcome {column!r} is set only on patients' last rows, so it looks like an event "
            f"that ends their follow-up. Add --event {column} (event=) for its risk. Whoever "
            "leaves earlier without it then counts as censored."
        )
    message = "the outcome {} varies within a patient. If its values add up, pass --per-stage"
    visits.reject(varies, [column], message)
    binary = np.isin(values[~np.isnan(values)], (0, 1)).all()
    measure = f"the share with {column} = {label or 1}" if binary else f"the mean of {column}"
    counted = f"{label} counts 1 and the rest 0, " if label else ""
    found = Outcome(values, measure, lengths, layout.minimize, counted)
    early = (lengths < lengths.max()) & (values == 0 if binary else ~np.isnan(values))
    ends = read_endings(visits, layout, columns, early, presumed_censored=False)
    if ends.censored.any():
        stages = (np.arange(cells.shape[1]) < lengths[:, None]).astype(float)
        return found._replace(censored=ends.censored, durations=stages if binary else None)
    if binary and _ends_with_ones(values, lengths):
        return found._replace(doubtful_ends=int(ends.unexplained.sum()))
    return found


def read_sum(
    visits: Visits, layout: Layout, columns: Columns, reached: Flags, actions: Codes, lengths: Codes
) -> Outcome:
    """An outcome that is recorded at each stage. A gap leaves the patient's total missing.

    What is recorded after a patient's last stage counts in that stage.
    """
    assert layout.outcome
    if not visits.long and not all(columns.outcome):
        found = siblings(visits.table.columns, layout.outcome).values()
        raise visits.table.error(
            f"--per-stage needs a column of the outcome for each of the {reached.shape[1]} stages, "
            f"but {layout.outcome!r} names {', '.join(found or filter(None, columns.outcome))}. "
            "List those that count in order of time, as in --outcome first,second."
        )
    cells, stages = _answers(visits, layout, columns.outcome)[0], np.arange(reached.shape[1])
    filled, periods = ~np.isnan(cells), np.arange(cells.shape[1])
    due = reached[:, periods.clip(max=stages[-1])] & filled.any(axis=0)
    cells, later = np.where(due, cells, np.nan_to_num(cells)), periods >= lengths[:, None]
    rewards = np.where(later, 0, cells)[:, stages]
    rewards[np.arange(len(cells)), lengths - 1] += np.where(later, cells, 0).sum(axis=1)
    early = (lengths < lengths.max()) & ~filled[:, -1]
    ends = read_endings(visits, layout, columns, early, presumed_censored=False)
    if short := int(ends.unexplained.sum()):
        visits.table.notes.append(
            f"{short:,} patients have fewer stages than others, and their sums are over those they "
            "have. If they were lost to follow-up, pass --early-ends censored."
        )
    return Outcome(
        values=np.where(filled.any(axis=1), rewards.sum(axis=1), np.nan),
        measure=f"the mean of {layout.outcome} summed over the stages",
        lengths=lengths,
        minimize=layout.minimize,
        rewards=rewards,
        censored=ends.censored if layout.censored or ends.censored.any() else None,
        doubtful_ends=0 if _a_treatment_ends_it(actions, lengths) else short,
    )


def _a_treatment_ends_it(actions: Codes, lengths: Codes) -> bool:
    """Whether no record goes on after some treatment. Records then end by design."""
    before_last = actions[:, :-1]
    goes_on = np.arange(1, actions.shape[1]) < lengths[:, None]
    arms, counts = np.unique(before_last[before_last >= 0], return_counts=True)
    return not np.isin(arms[counts >= 2 * _FEWEST], before_last[goes_on]).all()


def one_value(cells: Floats) -> tuple[Floats, Flags]:
    """Each patient's first value, and the cells that differ from it."""
    first = cells[np.arange(len(cells)), (~np.isnan(cells)).argmax(axis=1)]
    return first, np.abs(cells - first[:, None]) > 1e-9 * np.abs(first[:, None])


def is_event_flag(cells: Floats, lengths: Codes) -> bool:
    """Whether a long table's column is 0 until some patients' last rows, where it is 1."""
    last = np.arange(cells.shape[1]) == lengths[:, None] - 1
    earlier = cells[~last & ~np.isnan(cells)]
    binary = np.isin(cells[~np.isnan(cells)], (0, 1)).all()
    return bool(binary and len(earlier) and not earlier.any() and (cells[last] == 1).any())


def _ends_with_ones(values: Floats, lengths: Codes) -> bool:
    """Whether a 1 is clearly commoner in short records, although many of those have a 0."""
    short, full = (
        values[rows & ~np.isnan(values)]
        for rows in (lengths < lengths.max(), lengths == lengths.max())
    )
    if min((short == 0).sum(), (short == 1).sum(), len(full)) < _FEWEST or lengths.max() < 3:
        return False
    return bool(
        short.mean() - full.mean() > 3 * np.nanstd(values) * (1 / len(short) + 1 / len(full)) ** 0.5
    )


def _answers(visits: Visits, layout: Layout, columns: list[str | None]) -> tuple[Floats, str]:
    """The outcome's numbers, and if they were words, the one that counts as 1."""
    success, column = layout.success, only(columns)
    if success is not None or visits.parser.numbers(column, required=False) is None:
        cells, names = visits.labels(columns)
        words = [fold(name) for name in names]
        yes = [word for word, no in ANSWERS.items() if word in words and {*words} <= {word, no}]
        if (word := fold(success) if success is not None else next(iter(yes), None)) in words:
            ones = np.where(np.isnan(cells), np.nan, cells == words.index(word))
            return ones, names[words.index(word)]
        if success is not None or (len(names) == 2 and column not in visits.table.codes):
            raise visits.table.error(
                f"the outcome {column!r} is one of {names[:9]}. Say which counts as 1 with "
                "--success (success=)."
            )
    return visits.numbers(columns), ""
