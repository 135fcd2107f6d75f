"""From a table and its layout to a checked `Cohort`."""

import dataclasses
import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stagewise.offline_data.tables.cohort import Cohort, Measurements, Variable
from stagewise.offline_data.tables.layout import Columns, Layout, locate
from stagewise.offline_data.tables.raw import fold
from stagewise.offline_data.tables.readers import read_raw
from stagewise.offline_data.tables.values import Floats, Parser
from stagewise.offline_data.tables.visits import Visits

MOST_LEVELS = 50
_CONTROLS = ("no", "n", "false", "f", "none", "control", "placebo", "untreated", "off", "-")


class Trained(NamedTuple):
    """What a policy expects of new patients' tables."""

    horizon: int
    labels: list[str]
    timed: list[str]  # the measurements' columns


def read(source: Any, layout: Layout, measurements: Any, trained: Trained | None = None) -> Cohort:
    """Read patients to learn from or, given `trained`, new ones who may be part-way through."""
    table = read_raw(source, layout.key, layout.encoding, layout.sheet)
    if trained is None and not layout.outcome:
        raise table.error("name the outcome column.")
    timed = None
    if measurements is not None:
        if not layout.stage or not layout.id:
            raise table.error("timed measurements need a long table, with id and stage columns.")
        timed = Parser(read_raw(measurements, layout.id, layout.encoding), layout)
    wanted = layout.covariates
    elsewhere = [
        name
        for name in wanted or []
        if timed and timed.table.matches(name) and not table.matches(name)
    ]
    if wanted is not None:
        layout = dataclasses.replace(layout, covariates=[n for n in wanted if n not in elsewhere])
    columns = locate(table, layout, trained.horizon if trained else None)
    reader = _Reader(
        Visits(Parser(table, layout), layout, len(columns.treatment)), layout, columns, trained
    )
    cohort = reader.cohort()
    if timed:
        cohort = reader.with_measurements(
            cohort, timed, trained.timed if trained else elsewhere or None
        )
    if not cohort.variables and not cohort.measurements:
        raise table.error("there is no usable covariate column.")
    return cohort if trained else _select(cohort, reader)


class _Reader:
    def __init__(
        self, visits: Visits, layout: Layout, columns: Columns, trained: Trained | None
    ) -> None:
        self.visits, self.layout, self.columns, self.trained = visits, layout, columns, trained
        self.table, self.parser = visits.table, visits.parser
        self.roles = dict.fromkeys(self.table.columns, "not used")

    def _describe(self, columns: list[str | None], role: str) -> None:
        for stage, name in enumerate(columns):
            if name:
                self.roles[name] = role if len(columns) == 1 else f"stage {stage + 1}: {role}"

    def cohort(self) -> Cohort:
        layout, visits = self.layout, self.visits
        for name, role in ((layout.id, "patient id"), (layout.stage, "stage")):
            self._describe([self.table.find(name)] if name else [], role)
        known = {fold(name) for name in self.columns.covariates}
        for name in (name for name in layout.categorical if fold(name) not in known):
            raise self.table.error(f"the categorical column {name!r} is not among the covariates.")
        found = {name: self._covariate(name, at) for name, at in self.columns.covariates.items()}
        variables = {name: variable for name, variable in found.items() if variable}
        actions, labels = self._treatments()
        lengths = self._lengths(actions, variables)
        mask = np.arange(actions.shape[1]) < lengths[:, None]
        chances = visits.numbers(self.columns.propensity) if self.columns.propensity else None
        if chances is not None:
            wrong = mask & ~((chances > 0) & (chances <= 1))
            visits.reject(
                wrong, self.columns.propensity, "the propensity {} must be above 0 and at most 1"
            )
            self._describe(self.columns.propensity, "propensity")
        stage_names = np.broadcast_to(np.arange(1, mask.shape[1] + 1).astype(str), mask.shape)
        if layout.stage:
            codes, names = self.parser.labels(self.table.find(layout.stage), exact=True)
            stage_names = np.array(names, dtype=object)[codes][visits.position]
        elif layout.covariates is None and not layout.stages and mask.shape[1] > 1:
            self.table.notes.append(
                "Every baseline column is taken as known before the first treatment. If one was "
                "measured later, name the covariates or give a layout file."
            )
        used = dataclasses.replace(
            layout,
            covariates=layout.covariates if layout.stages else list(variables),
            categorical=[
                name for name, variable in variables.items() if variable.levels is not None
            ],
        )
        outcome = np.full(len(lengths), np.nan) if self.trained else self._outcome()
        return Cohort(
            used,
            visits.ids,
            lengths,
            actions,
            labels,
            outcome,
            variables,
            chances,
            stage_names,
            None,
            None,
            self.roles,
            self.table.notes,
        )

    def _covariate(self, name: str, columns: list[str | None]) -> Variable | None:
        """None for a column that was not asked for by name and is of no use."""
        coded = fold(name) in map(fold, self.layout.categorical)
        present = [column for column in columns if column]
        numbers = {
            c: None if coded else self.parser.numbers(c, bool(self.trained)) for c in present
        }
        problem, levels = "", None
        if all(values is not None for values in numbers.values()):
            cells = self.visits.arrange([numbers.get(column or "") for column in columns])
            role = "numeric covariate"
        else:
            if not coded and any(v is not None and not np.isnan(v).all() for v in numbers.values()):
                self.visits.numbers(columns)  # text at one stage and numbers at another: an error
            cells, levels = self.visits.labels(columns)
            shown = ", ".join(levels) if len(levels) <= 8 else f"{len(levels)} levels"
            role = f"categorical covariate ({shown})"
            if any(map(self.parser.is_dates, present)):
                problem = "it holds dates"
            elif len(levels) > MOST_LEVELS or (not coded and len(levels) > max(10, len(cells) / 2)):
                problem = f"it has {len(levels)} different texts, as a name or note would"
        if np.isnan(cells).all():
            problem = "it is empty"
        if problem and not self.trained:
            if self.layout.covariates is not None or self.layout.stages or coded:
                raise self.table.error(f"{name!r} cannot be a covariate: {problem}.")
            self._describe(list(present), f"not used: {problem}")
            return None
        if len(present) == 1 and columns[0] and not (np.abs(cells - cells[:, :1]) > 0).any():
            self._describe(list(present), f"{role}, baseline")
        else:
            self._describe(columns, role)
        return Variable(cells, levels)

    def _treatments(self) -> tuple[NDArray[np.int64], list[str]]:
        columns = self.columns.treatment
        cells, names = self.visits.labels(columns)
        if self.trained:
            labels = self.trained.labels
        else:
            counts = np.bincount(cells[~np.isnan(cells)].astype(int), minlength=len(names))
            labels = sorted(
                (names[i] for i in np.argsort(-counts, kind="stable")[:2]), key=_arm_order
            )
            if len(labels) < 2:
                raise self.table.error(
                    f"the treatment {columns[0]!r} needs two labels, but has {labels}."
                )
        arms = {_arm_order(label): arm for arm, label in enumerate(labels)}
        for code, name in enumerate(names):
            if _arm_order(name) not in arms:
                message = f"column {{}} has a third treatment {name!r} beside {labels}"
                self.visits.reject(cells == code, columns, message)
        self._describe(columns, f"treatment, {labels[0]} or {labels[1]}")
        lookup = np.array([*(arms[_arm_order(name)] for name in names), -1])
        return lookup[np.nan_to_num(cells, nan=-1).astype(int)], labels

    def _lengths(
        self, actions: NDArray[np.int64], variables: dict[str, Variable]
    ) -> NDArray[np.int64]:
        reached = self.visits.position >= 0
        if not self.visits.long:  # in a wide table, a stage happened if any of its cells is filled
            reached = np.any(
                [actions >= 0, *(~np.isnan(v.values) for v in variables.values())], axis=0
            )
            reached[:, 0] = True
            if self.trained:  # a stage with no measurements of its own is due once the last is done
                bare = [
                    not any(c[t] for c in self.columns.covariates.values())
                    for t in range(reached.shape[1])
                ]
                named = np.array([column is not None for column in self.columns.treatment])
                reached[:, 1:] |= (actions[:, :-1] >= 0) & (named & bare)[1:]
        stages = np.arange(reached.shape[1])
        lengths = (reached * (stages + 1)).max(axis=1)
        decided = stages < lengths[:, None] - bool(self.trained)
        self.visits.reject(
            decided & (actions < 0), self.columns.treatment, "the treatment {} is missing"
        )
        if self.trained:
            message = f"there are more stages than the policy's horizon of {self.trained.horizon}"
            self.visits.reject(
                reached & (stages >= self.trained.horizon), self.columns.treatment, message
            )
        return lengths

    def _outcome(self) -> Floats:
        assert self.layout.outcome
        column = self.table.find(self.layout.outcome)
        cells = self.visits.numbers([column])
        first = cells[np.arange(len(cells)), (~np.isnan(cells)).argmax(axis=1)]
        varies = np.abs(cells - first[:, None]) > 1e-9 * np.abs(first[:, None])
        self.visits.reject(
            varies, [column], "the outcome {} varies within a patient, but must be one total"
        )
        self._describe(
            [column], f"outcome, {'smaller' if self.layout.minimize else 'larger'} is better"
        )
        return first

    def with_measurements(self, cohort: Cohort, parser: Parser, names: list[str] | None) -> Cohort:
        """Add the second table: an id, a time and numeric columns."""
        assert self.layout.id and self.layout.stage
        table, clock = parser.table, self.layout.time or self.layout.stage
        at_visits, id_column, time_column = (
            self.table.find(clock),
            table.find(self.layout.id),
            table.find(clock),
        )
        if parser.is_dates(time_column) != self.parser.is_dates(at_visits):
            raise table.error(f"{clock!r} must be dates in both tables, or numbers in both.")
        times = self.visits.arrange([self.parser.times(at_visits)])
        backward = np.pad(np.diff(times, axis=1) < 0, ((0, 0), (1, 0)))
        self.visits.reject(
            backward, [at_visits], "the time {} is before that of the previous stage"
        )
        self.roles[at_visits] = (
            "stage and time of the visit" if clock == self.layout.stage else "time of the visit"
        )
        codes, ids = parser.labels(id_column, exact=True)
        parser.reject(id_column, codes < 0, "is missing")
        position = {name: patient for patient, name in enumerate(cohort.ids)}
        patient = np.array([position.get(name, -1) for name in ids])[codes]
        known, values = patient >= 0, {}
        if not known.any():
            raise table.error(f"none of its ids is in {self.table.source}.")
        if not known.all():
            self.table.notes.append(
                f"Left out {(~known).sum():,} measurements whose id has no visit."
            )
        for name in names or [c for c in table.columns if c not in (id_column, time_column)]:
            if fold(name) in map(fold, [*cohort.variables, self.layout.outcome or ""]):
                raise table.error(f"{name!r} is in both tables. Rename one of them.")
            numbers = parser.numbers(table.find(name), required=names is not None)
            role = (
                "not used: it is text"
                if numbers is None
                else "numeric covariate, smoothed onto the visits"
            )
            self.roles[f"{name} (measurements)"] = role
            if numbers is not None:
                values[name] = numbers[known]
        self.table.notes.extend(f"Measurements: {note}" for note in table.notes)
        timed = Measurements(patient[known], parser.times(time_column)[known], values)
        return dataclasses.replace(cohort, times=times, measurements=timed)


def _arm_order(label: str) -> tuple[int, float, str]:
    """Numbers by size; otherwise what sounds like a control first, then by the alphabet."""
    if re.fullmatch(r"[-+\u2212]?\d+(\.\d+)?", label):
        return 0, float(label.replace("\u2212", "-")), ""
    return 1, fold(label) not in _CONTROLS, fold(label)


def _select(cohort: Cohort, reader: _Reader) -> Cohort:
    """Leave out the patients who cannot be used or were not asked for, and count them."""
    keep, horizon = np.ones(len(cohort), dtype=np.bool_), reader.layout.horizon
    reasons = {"with no outcome": np.isnan(cohort.outcome)}
    if horizon:
        reasons[f"without exactly {horizon} stages"] = cohort.lengths != horizon
    for reason, excluded in reasons.items():
        if count := int((keep & excluded).sum()):
            some = ", ".join(cohort.ids[patient] for patient in np.flatnonzero(keep & excluded)[:5])
            some += ", ..." * (count > 5)
            cohort.notes.append(f"Left out {count:,} of {len(cohort):,} patients {reason}: {some}.")
        keep &= ~excluded
    if not keep.any():
        raise reader.table.error(f"no patient is left. {cohort.notes[-1]}")
    everyone = None
    if horizon and (cohort.lengths != horizon).any():
        cohort.cautions.append(
            f"Keeping only the patients with exactly {horizon} stages selects on what happened "
            "after treatment began, so the estimates may be biased."
        )
    asked = cohort.lengths == horizon if horizon else np.ones_like(keep)
    stages = int(cohort.lengths[asked].max())
    if (asked & ~keep).any():
        everyone = cohort.subset(asked, stages)
    return dataclasses.replace(cohort.subset(keep, stages), everyone=everyone)
