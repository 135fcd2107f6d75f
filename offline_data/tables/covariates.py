"""A table's covariates: which columns they are, and from which stage on each was known."""

import numpy as np

from stagewise.core.notes import Note, Topic
from stagewise.offline_data.tables import timing
from stagewise.offline_data.tables.cohort import Variable
from stagewise.offline_data.tables.design import Codes, Flags, Stage, explains
from stagewise.offline_data.tables.layout import Columns, Layout
from stagewise.offline_data.tables.raw import fold
from stagewise.offline_data.tables.visits import Visits

MOST_LEVELS = 50
_REMEDY = "name the covariates, or give a layout file"


def describe(roles: dict[str, str], columns: list[str | None], role: str) -> None:
    """Note how a variable's columns were read."""
    for stage, name in enumerate(columns):
        if name:
            roles[name] = role if len(columns) == 1 else f"stage {stage + 1}: {role}"


class Covariates:
    """The variables, with `known_from` for those that look like baseline ones but came later."""

    def __init__(
        self,
        visits: Visits,
        layout: Layout,
        columns: Columns,
        roles: dict[str, str],
        cautions: list[str],
        trained: bool,
    ) -> None:
        self._visits, self._layout, self._columns, self._trained = visits, layout, columns, trained
        self._roles, self._cautions, self._kinds = roles, cautions, dict[str, str]()
        self._named = layout.covariates is not None or bool(layout.stages)
        for name in layout.categorical:
            if fold(name) not in map(fold, columns.covariates):
                raise visits.table.error(
                    f"the categorical column {name!r} is not among the covariates."
                )
        found = {name: self._covariate(name, at) for name, at in columns.covariates.items()}
        self.variables = {name: variable for name, variable in found.items() if variable}
        self.known_from: dict[str, int] = {}

    def settle_timing(self, actions: Codes, lengths: Codes) -> None:
        """Leave out, or put at a later stage, what was measured after treatment began."""
        late = dict.fromkeys(self._columns.late, "its number is that of no stage")
        for name, (cells, _) in self.variables.items():
            single = self._looks_like_baseline(name)
            if (single or self._visits.long) and timing.sounds_late(name):
                late[name] = "its name suggests so"
            elif self._visits.long and timing.only_at_the_end(cells, lengths):
                late[name] = "only patients' last rows have it"
            elif single and timing.only_if_treated(cells, actions[:, 0]):
                late[name] = "only some treatments' patients have it"
            elif (single and not self._named and (stage := timing.filled_from(cells, lengths))) or (
                single and not self._named and (stage := timing.decides_stage(cells, lengths))
            ):
                self.move({name: stage})
            elif single and not self._named and timing.sounds_like_response(name):
                if cells.shape[1] == 2:
                    self.move({name: 1})
                else:
                    late[name] = "its name suggests so"
        for name, reason in late.items():
            self._set_aside(name, reason)

    def settle_response(self, stages: list[Stage], blank: int) -> None:
        """A column that decides who is randomised again is a response, not known before then."""
        for stage, own in enumerate(stages):
            name = own["by"] if stage and explains(own, blank) and not self._named else None
            if name and self._looks_like_baseline(name):
                self.move({name: stage})

    def move(self, known_from: dict[str, int]) -> None:
        """Let some variables be known from a later stage only."""
        for name, stage in known_from.items():
            cells, levels = self.variables[name]
            self.variables[name] = Variable(timing.known_from(cells, stage), levels)
        self.known_from |= known_from

    def later_columns(self) -> list[str | None]:
        """The columns that a patient at the first stage need not have."""
        late = (n for n, (cells, _) in self.variables.items() if np.isnan(cells[:, 0]).all())
        return [column for name in late for column in self._columns.covariates[name]]

    def report(self, happened: Flags) -> None:
        """Say how each variable was read, and how many of its values are to be filled."""
        notes, baseline, gaps = self._visits.table.notes, [], []
        for name, (cells, _) in self.variables.items():
            columns, role = self._columns.covariates[name], self._kinds[name]
            measured = np.asarray((~np.isnan(cells) & happened).any(axis=0))
            if self._looks_like_baseline(name):
                baseline.append(name)
                columns, role = columns[:1], f"{role}, baseline"
                absent = int(np.isnan(cells).all(axis=1).sum())
            else:
                absent = int((np.isnan(cells) & happened & measured).sum())
                if not measured[0] and (self._visits.long or name in self.known_from):
                    columns, role = (
                        columns[:1],
                        f"{role}, first known at stage {measured.argmax() + 1}",
                    )
            describe(self._roles, columns, role)
            gaps += [f"{name} {absent:,}"] if absent else []
        if gaps:
            notes.append(f"Missing values that will be filled: {', '.join(gaps)}.")
        if baseline and not self._named:
            notes.append(
                f"Taken as known before the first treatment: {', '.join(baseline)}. The table "
                f"cannot show that. If one was measured later, {_REMEDY}."
            )

    def _looks_like_baseline(self, name: str) -> bool:
        cells, columns = self.variables[name].values, self._columns.covariates[name]
        at_first = not np.isnan(cells[:, 0]).all()
        return bool(columns[0]) and not any(columns[1:]) and at_first and timing.is_constant(cells)

    def _set_aside(self, name: str, reason: str) -> None:
        if self._named:
            if name in self.variables:
                self._cautions.append(
                    f"{name} is used as a covariate, but seems to have been measured after "
                    f"treatment: {reason}. Adjusting for it would hide part of the effect."
                )
            return
        self.variables.pop(name, None)
        columns = self._columns.covariates.get(name, [name])
        describe(self._roles, columns[:1], f"not used: measured after treatment, as {reason}")
        said = (
            f"{name} seems to have been measured after treatment, so it is not used: {reason}. "
            f"If it came before, {_REMEDY}."
        )
        self._visits.table.notes.append(Note(said, Topic.AFTER_TREATMENT))

    def _covariate(self, name: str, columns: list[str | None]) -> Variable | None:
        """None for a column that was not asked for by name and is of no use."""
        coded = fold(name) in map(fold, self._layout.categorical)
        present = [column for column in columns if column]
        numbers = {
            c: None if coded else self._visits.parser.numbers(c, bool(self._trained))
            for c in present
        }
        problem, levels = "", None
        if all(values is not None for values in numbers.values()):
            cells = self._visits.arrange([numbers.get(column or "") for column in columns])
            role = "numeric covariate"
        else:
            if not coded and any(v is not None and not np.isnan(v).all() for v in numbers.values()):
                self._visits.numbers(columns)  # text at one stage and numbers at another: an error
            cells, levels = self._visits.labels(columns)
            shown = ", ".join(levels) if len(levels) <= 8 else f"{len(levels)} levels"
            role = f"categorical covariate ({shown})"
            if any(map(self._visits.parser.is_dates, present)):
                problem = "it holds dates"
            elif len(levels) > MOST_LEVELS or (not coded and len(levels) > max(10, len(cells) / 2)):
                problem = f"it has {len(levels)} different texts, as a name or note would"
        if np.isnan(cells).all():
            problem = "it is empty"
        if problem and not self._trained:
            if self._named or coded:
                raise self._visits.table.error(f"{name!r} cannot be a covariate: {problem}.")
            describe(self._roles, list(present), f"not used: {problem}")
            return None
        self._kinds[name] = role
        return Variable(cells, levels)
