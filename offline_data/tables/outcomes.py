"""A table's outcome: a total, a sum over the stages, or a time to an event."""

from typing import NamedTuple

import numpy as np

from stagewise.offline_data.tables.columns import Columns
from stagewise.offline_data.tables.design import Codes, Flags
from stagewise.offline_data.tables.layout import Layout
from stagewise.offline_data.tables.parsing.raw import fold
from stagewise.offline_data.tables.parsing.values import Floats
from stagewise.offline_data.tables.visits import Visits

ANSWERS = {"yes": "no", "y": "n", "true": "false", "t": "f", "success": "failure"}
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


def read_total(
    visits: Visits, layout: Layout, columns: Columns, lengths: Codes, cautions: list[str]
) -> Outcome:
    """One value for each patient, which a long table may repeat or give once."""
    column = only(columns.outcome)
    cells, label = _answers(visits, layout, column)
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
    if binary and _ends_with_ones(values, lengths):
        cautions.append(
            f"Records tend to end early where {column} is {label or 1}, and some end early without "
            f"that. If it is an event and those patients were censored, pass --event {column}."
        )
    measure = f"the share with {column} = {label or 1}" if binary else f"the mean of {column}"
    counted = f"{label} counts 1 and the rest 0, " * bool(label)
    return Outcome(values, measure, lengths, layout.minimize, counted)


def read_sum(
    visits: Visits, layout: Layout, columns: Columns, reached: Flags, lengths: Codes
) -> Outcome:
    """An outcome that is recorded at each stage. A gap leaves the patient's total missing."""
    if not visits.long and not all(columns.outcome):
        raise visits.table.error(
            f"--per-stage needs a column of {layout.outcome!r} for each stage, numbered as the "
            "treatments are."
        )
    cells = (
        _answers(visits, layout, only(columns.outcome))[0]
        if visits.long
        else visits.numbers(columns.outcome)
    )
    rewards = np.where(reached, cells, np.nan_to_num(cells))
    rewards[np.arange(rewards.shape[1]) >= lengths[:, None]] = 0
    if short := int((lengths < lengths.max()).sum()):
        visits.table.notes.append(
            f"{short:,} patients have fewer stages than others, and their sums are over those they "
            "have. If some were lost to follow-up, flag them and pass --censored."
        )
    measure = f"the mean of {layout.outcome} summed over the stages"
    return Outcome(rewards.sum(axis=1), measure, lengths, layout.minimize, rewards=rewards)


def only(columns: list[str | None]) -> str:
    """The first column of a variable."""
    return next(filter(None, columns))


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


def _answers(visits: Visits, layout: Layout, column: str) -> tuple[Floats, str]:
    """The outcome's numbers, and if they were words, the one that counts as 1."""
    success = layout.success
    if success is not None or visits.parser.numbers(column, required=False) is None:
        cells, names = visits.labels([column])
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
    return visits.numbers([column]), ""
