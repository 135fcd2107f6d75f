"""What a table holds, by a plain calculation that the reader's result is checked against.

It takes cells as they were parsed, and nothing else from the reader. It finds its own columns, and
adds them up by patient with no notion of stages, designs or covariates.
"""

import re
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from stagewise.core.parsing.raw import fold
from stagewise.core.parsing.values import ANSWERS, Parser
from stagewise.offline_data.tables.layout import Layout

_YES = ("1", *ANSWERS)


class Tally(NamedTuple):
    """Data frames, by the patients' ids."""

    # A row for each patient: `treatments`, `weight`, `outcome`, and whether they were `lost`, and
    # the period that a flag says they were `lost in`. With follow-up also its `time`, and whether
    # it ended in the `event`.
    patients: Any
    given: Any  # a row for each treatment, with its label as `value`
    columns: dict[str, list[str]]  # those that each option names


def columns_named(parser: Parser, name: str) -> list[str]:
    """A column, a list of columns, or all that are a stem and a number."""
    table = parser.table
    if table.matches(name):
        return [table.find(name)]
    if "," in name:
        return [table.find(part.strip()) for part in name.split(",")]
    pattern = re.compile(re.escape(fold(name).rstrip("-_. ")) + r"[-_. ]?(\d+)")
    numbered = [(int(found[1]), c) for c in table.columns if (found := pattern.fullmatch(fold(c)))]
    return [column for _, column in sorted(numbered)]


def tally(parser: Parser, layout: Layout, covariates: Collection[str | None]) -> Tally:
    """Of an outcome's numbered columns, those among `covariates` are no part of it."""
    cells = _Cells(parser, layout)
    stems = [stage["treatment"] for stage in layout.stages] or [layout.key]
    given = cells.gather([c for stem in stems for c in columns_named(parser, stem)], cells.text)
    patients = cells.everyone()
    patients["treatments"] = given.groupby("id").size().reindex(patients.index, fill_value=0)
    patients["weight"] = cells.first(layout.weights, parser.numbers) if layout.weights else 1.0
    # The period of each patient's last record.
    patients["time"] = (cells.rows if layout.stage else given).groupby("id")["period"].max()
    until = layout.until
    lost, rival = (cells.flagged(option, patients.index) for option in ("censored", "competing"))
    patients["lost in"] = cells.first_flagged("censored")
    treated_until = given.groupby("id")["period"].max().reindex(patients.index, fill_value=0)
    presumed_lost: Any = False
    event = layout.event and cells.split(layout.event)[0]
    if layout.per_stage:
        assert layout.outcome
        named = [c for c in columns_named(parser, layout.outcome) if c not in covariates]
        cells.columns["outcome"] = named
        paid = cells.gather(named, cells.score).groupby("id")
        patients["outcome"], patients["time"] = paid["value"].sum(), paid["period"].max()
    elif event and fold(layout.outcome or event) == fold(event):
        flags = cells.flags("event")
        events = flags[flags["value"] == 1].groupby("id")["period"].min()
        patients["time"] = events.combine_first(flags.groupby("id")["period"].max())
        patients["time"] = patients["time"].fillna(0)
        patients["event"] = patients.index.isin(events.index)
        until = cells.periods_up_to(layout.until)
        presumed_lost = not layout.censored or treated_until > patients["time"]  # a blank flag
    elif layout.event or layout.censored:
        assert layout.outcome
        option = "event" if layout.event else "censored"
        status = cells.flags(option).groupby("id")["value"].max().reindex(patients.index)
        patients["time"] = cells.first(layout.outcome, parser.numbers)
        patients["time"] = patients["time"].where(status.notna())
        patients["event"], presumed_lost = status == (option == "event"), True
    else:
        assert layout.outcome
        patients["outcome"] = cells.first(layout.outcome, cells.score)
        if layout.early_ends == "censored" and patients["outcome"].dropna().isin([0, 1]).all():
            patients["event"] = patients["outcome"] == 1
    patients["until"] = until or patients["time"].max()
    early = (patients["time"] < patients["until"]) & ~patients.get("event", rival) & ~rival
    presumed_lost = {"censored": True, "complete": False}.get(layout.early_ends, presumed_lost)
    patients["lost"] = early & (lost | presumed_lost)
    return Tally(patients, given, cells.columns)


def mean_outcome(patients: Any) -> float:
    """That of the patients whose outcome was seen in full."""
    seen = patients[patients["outcome"].notna() & ~patients["lost"]]
    return float(np.average(seen["outcome"], weights=seen["weight"]))


def kaplan_meier(patients: Any) -> tuple[float, float]:
    """The risk of the event by `until`, and the mean time without it up to then.

    A record that ends with neither the event nor a loss ends in a competing event, and the
    estimate is then Aalen and Johansen's.
    """
    seen, until = patients[patients["time"].notna()], patients["until"].iloc[0]
    weight = seen["weight"]
    ends = seen.assign(events=weight * seen["event"], stops=weight * ~seen["lost"])
    by_time = ends.groupby("time")[["weight", "events", "stops"]].sum()
    at_risk = by_time["weight"][::-1].cumsum()[::-1]
    before = (1 - by_time["stops"] / at_risk).cumprod().shift(fill_value=1.0)
    steps = (before * by_time["events"] / at_risk)[by_time.index <= until]
    return float(steps.sum()), float(until - steps @ (until - steps.index.to_numpy()))


class _Cells:
    """A table's filled cells, each with its patient's `id`, its `period` from 1 and its `value`."""

    def __init__(self, parser: Parser, layout: Layout) -> None:
        import pandas as pd

        self._parser, self._layout, self.columns = parser, layout, dict[str, list[str]]()
        table = parser.table
        ids: Any = table.numbers.astype(str)
        if layout.id:
            codes, names = parser.labels(table.find(layout.id), exact=True)
            ids = pd.Categorical.from_codes(codes, names)
        when = parser.times(table.find(layout.stage)) if layout.stage else np.zeros(len(ids))
        self._times, period = np.unique(when, return_inverse=True)
        self.rows = pd.DataFrame({"id": np.asarray(ids, object), "period": period + 1})
        if layout.visits == "order":
            self.rows["period"] = self.rows.groupby("id")["period"].rank().astype(int)

    def everyone(self) -> Any:
        """A frame with a row for each patient, and no columns."""
        return self.rows.drop_duplicates("id").set_index("id")[[]]

    def periods_up_to(self, until: float | None) -> int:
        assert until is not None
        return int((self._times <= until).sum() if self._layout.stage else until)

    def gather(self, columns: list[str], read: Callable[[str], Any]) -> Any:
        import pandas as pd

        parts = [
            self.rows.assign(period=self.rows["period"] + place, value=read(column))
            for place, column in enumerate(columns)
        ]
        return pd.concat(parts).dropna()

    def first(self, name: str, read: Callable[[str], Any]) -> Any:
        return self.gather([self._parser.table.find(name)], read).groupby("id")["value"].first()

    def text(self, column: str) -> Any:
        codes, names = self._parser.labels(column)
        return np.array([*names, None], object)[codes]

    def is_one_of(self, column: str, wanted: Collection[str]) -> Any:
        """By a cell's text or, in a statistics file, by the code behind it."""
        codes, names = self._parser.labels(column)
        found = np.array([*(fold(name) in wanted for name in names), np.nan], float)[codes]
        if column in self._parser.table.codes and not (found == 1).any():
            numbers = self._parser.numbers(column)
            assert numbers is not None
            found = np.where(np.isnan(numbers), np.nan, [f"{n:g}" in wanted for n in numbers])
        return found

    def score(self, column: str) -> Any:
        if self._layout.success is not None:
            return self.is_one_of(column, [fold(self._layout.success)])
        if self._parser.numbers(column, required=False) is None:
            words = {*map(fold, self._parser.labels(column).names)}
            if words <= {*ANSWERS, *ANSWERS.values()}:
                return self.is_one_of(column, _YES)
        return self._parser.numbers(column)

    def split(self, stated: str) -> tuple[str, list[str]]:
        """The name and the values in `NAME=A,B`."""
        if self._parser.table.matches(stated) or "=" not in stated:
            return stated, [*_YES]
        name, _, values = stated.rpartition("=")
        return name.strip(), [*map(fold, values.split(","))]

    def flags(self, option: str) -> Any:
        name, wanted = self.split(getattr(self._layout, option))
        self.columns[option] = columns_named(self._parser, name)
        return self.gather(self.columns[option], lambda column: self.is_one_of(column, wanted))

    def flagged(self, option: str, ids: Any) -> Any:
        """Whether each patient has this option's flag anywhere."""
        if not getattr(self._layout, option):
            return np.zeros(len(ids), np.bool_)
        flags = self.flags(option)
        return ids.isin(flags.loc[flags["value"] == 1, "id"])

    def first_flagged(self, option: str) -> Any:
        """The period in which each patient first has a flag, unless it is one for the patient."""
        if not getattr(self._layout, option):
            return np.nan
        flags = self.flags(option)
        varies = flags.groupby("id")["value"].nunique().max() > 1
        if not (varies or len(self.columns[option]) > 1):
            return np.nan
        return flags[flags["value"] == 1].groupby("id")["period"].min()
