"""Arranging a table's rows by patient and stage."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stagewise.core.devices import require_memory
from stagewise.core.parsing.raw import fold
from stagewise.core.parsing.values import Floats, Labels, Parser
from stagewise.offline_data.tables.layout import Layout

MOST_STAGES = 1000
_ATTENDED = 0.5  # the share of patients in care who must have come, for a visit to be scheduled


class Visits:
    """`position[i, t]` is the table's row that holds patient i's stage t, or -1 if none does.

    Patients are in order of their ids and stages in order of time, whatever the order of the rows.
    `schedule` has the visits' values if stages are aligned on them, and is given for new patients.
    """

    def __init__(
        self, parser: Parser, layout: Layout, stages: int, schedule: list[float] | None = None
    ) -> None:
        self.parser, self.table, self.long = parser, parser.table, layout.stage is not None
        self.schedule = schedule
        count = len(self.table.rows)
        patient, self.ids = np.arange(count), list(map(str, self.table.numbers))
        if layout.id:
            patient, self.ids = self._patients(self.table.find(layout.id))
        when = parser.times(self.table.find(layout.stage)) if layout.stage else np.zeros(count)
        order = np.lexsort((when, patient))
        repeated = np.flatnonzero((np.diff(patient[order]) == 0) & (np.diff(when[order]) == 0))
        if len(repeated):
            first, second = order[repeated[0] : repeated[0] + 2]
            same = (
                f"the same {layout.stage!r}" if self.long else "no stage column to tell them apart"
            )
            message = f"duplicate id {self.ids[patient[first]]!r}, with {same}."
            raise self.table.error(message, first, second)
        if not self.long:
            self.position = np.repeat(order[:, None], stages, axis=1)
            return
        lengths = np.bincount(patient)
        if lengths.max() > MOST_STAGES:
            who = self.ids[lengths.argmax()]
            raise self.table.error(f"id {who!r} has {lengths.max():,} stages; the limit is 1,000.")
        assert layout.stage
        column = self.table.find(layout.stage)
        if schedule is None and layout.visits != "order":
            self.schedule = self._find_schedule(column, patient, when, layout.visits == "schedule")
        stage = np.empty(count, np.int64)
        stage[order] = np.arange(count) - np.repeat(lengths.cumsum() - lengths, lengths)
        if self.schedule is not None:
            listed = ", ".join(f"{value:g}" for value in self.schedule[:12])
            reason = f"is none of the visits {listed} in the horizon of {len(self.schedule)}"
            parser.reject(column, ~np.isin(when, self.schedule), reason)
            stage = np.searchsorted(self.schedule, when)
        require_memory(
            40 * len(lengths) * (stage.max() + 1) * len(self.table.columns), "This table"
        )
        self.position = np.full((len(lengths), stage.max() + 1), -1)
        self.position[patient, stage] = np.arange(count)
        self._refuse_split_ids(when)

    def _find_schedule(
        self, column: str, patient: NDArray[np.int64], when: Floats, stated: bool
    ) -> list[float] | None:
        """The visits' values, if most of the patients who were in care at each one came to it."""
        values, counts = np.unique(when, return_counts=True)
        if stated and len(values) > MOST_STAGES:
            raise self.table.error(f"{column!r} has {len(values):,} values; the limit is 1,000.")
        found: Any = stated
        if not stated and len(values) <= MOST_STAGES and not self.parser.is_dates(column):
            first, last = np.full(patient.max() + 1, np.inf), np.full(patient.max() + 1, -np.inf)
            np.minimum.at(first, patient, when)
            np.maximum.at(last, patient, when)
            in_care = np.searchsorted(np.sort(first), values, "right") - np.searchsorted(
                np.sort(last), values
            )
            longest = np.bincount(patient).max()
            found = len(values) == longest or (
                len(values) <= 2 * longest and (counts >= _ATTENDED * in_care).all() and longest > 1
            )
        if found:
            shown = ", ".join(f"{value:g}" for value in values[:8]) + ", ..." * (len(values) > 8)
            self.table.notes.append(f"Stages follow the value of {column}, as a schedule: {shown}.")
            return values.tolist()
        self.table.notes.append(
            f"The values of {column} are irregular, so stages follow each patient's order of "
            f"visits."
        )
        return None

    def _patients(self, column: str) -> tuple[NDArray[np.int64], list[str]]:
        codes, names = self.parser.labels(column, exact=True)
        if (codes < 0).any():
            raise self.table.error(f"the id in column {column!r} is missing.", int(codes.argmin()))
        numeric = all(name.isdecimal() for name in names)
        keys = [
            (len(name.lstrip("0")), name.lstrip("0")) if numeric else (0, name.casefold())
            for name in names
        ]
        order = sorted(range(len(names)), key=lambda index: (keys[index], names[index]))
        return np.argsort(order)[codes], [names[index] for index in order]

    def _refuse_split_ids(self, when: Floats) -> None:
        """Ids such as `p1` and `P1` that never share a stage may well be one patient."""
        seen: dict[str, int] = {}
        for patient, name in enumerate(self.ids):
            if (other := seen.setdefault(name.casefold(), patient)) != patient:
                one, two = (rows[rows >= 0] for rows in self.position[[other, patient]])
                if not np.intersect1d(when[one], when[two]).size:
                    message = f"ids {self.ids[other]!r} and {name!r} differ only in letter case."
                    raise self.table.error(message, one[0], two[0])

    def arrange(self, columns: Sequence[Floats | None]) -> Floats:
        """`[n, T]`, NaN where absent, from a long table's column or a wide table's T or more."""
        if self.long and columns[0] is not None:
            return np.append(columns[0], np.nan)[self.position]
        patients, stages = self.position.shape
        cells = np.full((patients, max(stages, len(columns))), np.nan)
        for stage, values in enumerate(columns):
            if values is not None:
                cells[:, stage] = values[self.position[:, 0]]
        return cells

    def numbers(self, columns: Sequence[str | None]) -> Floats:
        """A numeric variable."""
        return self.arrange([self.parser.numbers(name) if name else None for name in columns])

    def labels(self, columns: Sequence[str | None]) -> tuple[Floats, list[str]]:
        """A categorical variable: codes, and the names they stand for."""
        found = [self.parser.labels(name) if name else None for name in columns]
        spelling = {
            fold(name): name for labels in filter(None, found[::-1]) for name in labels.names
        }
        order = {key: index for index, key in enumerate(sorted(spelling))}

        def recoded(labels: Labels) -> Floats:
            return np.array([*(order[fold(name)] for name in labels.names), np.nan])[labels.codes]

        cells = self.arrange([recoded(labels) if labels else None for labels in found])
        return cells, [spelling[key] for key in order]

    def reject(self, wrong: NDArray[np.bool_], columns: Sequence[Any], message: str) -> None:
        """Raise an error for the earliest row with a `wrong` cell. `{}` stands for its column."""
        if wrong.any():
            patients, stages = wrong.nonzero()
            first = self.position[patients, stages].argmin()
            patient, stage = patients[first], stages[first]
            message = message.replace("{}", repr(columns[0 if self.long else stage]), 1)
            raise self.table.error(
                f"{message} (id {self.ids[patient]!r}).", self.position[patient, stage]
            )
