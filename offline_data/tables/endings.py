"""Flags of how a record ended, and which of the records that end early were censored."""

from typing import NamedTuple

import numpy as np

from stagewise.core.parsing.raw import fold
from stagewise.core.parsing.values import ANSWERS, Floats
from stagewise.offline_data.tables.columns import Columns, only, split_flag
from stagewise.offline_data.tables.design import Flags
from stagewise.offline_data.tables.layout import Layout
from stagewise.offline_data.tables.visits import Visits


class Endings(NamedTuple):
    """Both are `[n]`."""

    censored: Flags
    unexplained: Flags  # records that end early, of which neither a flag nor the layout says why


def read_endings(
    visits: Visits, layout: Layout, columns: Columns, early: Flags, presumed_censored: bool
) -> Endings:
    """Of the records that end `early`, those that no flag explains are read as presumed."""

    def flagged(option: str) -> Flags:
        if not (stated := getattr(layout, option)):
            return np.zeros_like(early)
        return (read_flag(visits, getattr(columns, option), stated, option) == 1).any(axis=1)

    early = early & ~flagged("competing")
    lost = early & flagged("censored")
    if layout.early_ends == "auto" and not layout.uncensored:
        return Endings(early if presumed_censored else lost, early & ~lost)
    return Endings(early if layout.early_ends == "censored" else lost, np.zeros_like(early))


def read_status(visits: Visits, layout: Layout, columns: Columns, option: str) -> Floats:
    """The flags of an option that must tell who had the event from who did not."""
    own = getattr(columns, option)
    flags = read_flag(visits, own, getattr(layout, option), option)
    if not (flags == 0).any():
        message = (
            "{} is blank, and has no value that means No, so a blank could be that or unknown. "
            "Write 0 or No wherever that is meant"
        )
        is_blank = np.isnan(flags).all(axis=1, keepdims=True) & (visits.position >= 0)
        visits.reject(is_blank, [only(own)] * flags.shape[1], message)
    return flags


def read_flag(visits: Visits, columns: list[str | None], stated: str, option: str) -> Floats:
    """`[n, T]` 1 where a column has a value that `COLUMN=A,B` names, or else a 1 or a Yes."""
    cells, names = visits.labels(columns)
    words, wanted = [fold(name) for name in names], split_flag(visits.table, stated)[1]
    if only(columns) in visits.table.codes and not {*map(fold, wanted or ANSWERS)} & {*words}:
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
            f"--{option} {only(columns)}={names[-1] if names else 1} ({option}=) if that one does."
        )
    counting = [words.index(word) for word in map(fold, wanted or usual[0]) if word in words]
    return np.where(np.isnan(cells), np.nan, np.isin(cells, counting))
