"""A table's covariates: which columns they are, and from which stage on each was known."""

import numpy as np

from stagewise.core.parsing.raw import fold
from stagewise.core.utilities.notes import Note, Topic
from stagewise.offline_data.tables import timing
from stagewise.offline_data.tables.cohort import Variable
from stagewise.offline_data.tables.columns import Columns
from stagewise.offline_data.tables.design import Codes, Flags, Stage, explains
from stagewise.offline_data.tables.guessing import GROUPS, RECODES, Guesser, has_one_value
from stagewise.offline_data.tables.layout import NEVER, NEXT, Layout
from stagewise.offline_data.tables.placement import Guess
from stagewise.offline_data.tables.visits import Visits

MOST_LEVELS = 50


def describe(
    roles: dict[str, str], columns: list[str | None], role: str, unit: str = "stage"
) -> None:
    """Note how a variable's columns were read."""
    for stage, name in enumerate(columns):
        if name:
            roles[name] = role if len(columns) == 1 else f"{unit} {stage + 1}: {role}"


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
        self._named = layout.names_covariates
        for name in layout.categorical:
            if fold(name) not in map(fold, columns.covariates):
                raise visits.table.error(
                    f"the categorical column {name!r} is not among the covariates."
                )
        found = {name: self._covariate(name, at) for name, at in columns.covariates.items()}
        self.variables = {name: variable for name, variable in found.items() if variable}
        self.known_from = {name: 0 for name in columns.early if name in self.variables}
        self.lagged: list[str] = []  # whose values are each known from the next stage
        self.guesses: dict[str, Guess] = {}  # and what the layout states
        self.doubtful: dict[str, Variable | None] = {}
        self.suspects: list[str] = []  # the doubtful ones that differ between treatments

    def settle_timing(self, actions: Codes, lengths: Codes) -> None:
        """Leave out, or put at a later stage, what was measured after treatment began."""
        guesser = Guesser(self._visits, self._layout, self._columns, self.variables, actions)
        guesses = {name: guesser.guess(name, lengths) for name in self.variables}
        self.guesses = {k: Guess(NEVER) for k in self._layout.known_from if k not in guesses}
        late = dict.fromkeys(self._columns.late, Guess(NEVER, "its number is that of no stage"))
        for name, guess in (guesses | late).items():
            self._follow(name, guess, stated=name in self._layout.known_from)
        for name in self.lagged:  # a value from after a patient's last stage starts no other
            self.variables[name].values[np.arange(actions.shape[1]) >= lengths[:, None]] = np.nan
        self.suspects = list(filter(guesser.evidence.is_suspect, self.doubtful))

    def _follow(self, name: str, guess: Guess, stated: bool) -> None:
        if guess.other is not None:
            self.doubtful[name] = self._as_if(name, guess.other)
        said = ""
        if guess.known == NEVER:
            self._set_aside(name, guess, stated)
        elif guess.known == NEXT:
            self.lag([name])
            said = f"Each value of {name} was taken as known from the next stage on"
        elif guess.known != 1:
            self.move({name: int(guess.known) - 1})
            said = f"{name} was taken as known from stage {guess.known} on"
        if said and guess.reason:
            self._visits.table.notes.append(f"{said}: {guess.reason}.")
        if stated or said or not self._named:
            self.guesses[name] = guess

    def _as_if(self, name: str, known: int | str) -> Variable | None:
        """A variable as it would be under another reading, which is no later stage's number."""
        cells, levels = self.variables[name]
        if known == NEVER:
            return None
        return Variable(timing.lagged(cells) if known == NEXT else cells, levels)

    def settle_response(self, stages: list[Stage], blank: int) -> None:
        """A column that decides who is randomised again is a response, not known before then."""
        for stage, own in enumerate(stages):
            name = own["by"] if stage and explains(own, blank) and not self._named else None
            if name and self._looks_like_baseline(name) and name not in self._layout.known_from:
                self.doubtful.pop(name, None)
                self.suspects = [other for other in self.suspects if other != name]
                guess = Guess(stage + 1, "it decides who is treated again")
                self._follow(name, guess, stated=False)

    def move(self, known_from: dict[str, int]) -> None:
        """Let some variables be known from a later stage only."""
        for name, stage in known_from.items():
            cells, levels = self.variables[name]
            self.variables[name] = Variable(timing.known_from(cells, stage), levels)
        self.known_from |= known_from

    def lag(self, names: list[str]) -> None:
        """Let each value of some variables be known from the next stage only."""
        for name in names:
            cells, levels = self.variables[name]
            self.variables[name] = Variable(timing.lagged(cells), levels)
        self.lagged += names

    def is_measured_for(self, stage: int) -> bool:
        """Whether any column of a wide table is first known at a stage."""
        return stage in self.known_from.values() or any(
            own[stage - (name in self.lagged)] for name, own in self._columns.covariates.items()
        )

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
                if name in self.lagged:
                    role = f"{role}, measured after the treatment"
                elif not measured[0] and (self._visits.long or name in self.known_from):
                    columns, role = (
                        columns[:1],
                        f"{role}, first known at stage {measured.argmax() + 1}",
                    )
            describe(self._roles, columns, role)
            gaps += [f"{name} {absent:,}"] if absent else []
        if gaps:
            notes.append(f"Missing values that will be filled: {', '.join(gaps)}.")
        baseline = [name for name in baseline if name not in self._layout.known_from]
        if baseline and not self._named:
            notes.append(
                f"Taken as known before the first treatment: {', '.join(baseline)}. The table "
                "cannot show that. If one was measured later, say so with --known-from."
            )

    def _looks_like_baseline(self, name: str) -> bool:
        return has_one_value(self.variables[name], self._columns.covariates[name])

    def _set_aside(self, name: str, guess: Guess, stated: bool) -> None:
        reason, timed = guess.reason, guess.reason not in (RECODES, GROUPS)
        fault = (
            f"seems to have been measured after treatment: {reason}"
            if timed
            else reason.removeprefix("it ")
        )
        if self._named and not stated:
            if name in self.variables:
                self._cautions.append(
                    f"{name} is used as a covariate, but {fault}. Adjusting for it would hide part "
                    "of the effect."
                )
            return
        self.variables.pop(name, None)
        self.known_from.pop(name, None)
        role = f"measured after treatment, as {reason}" if timed else reason
        columns = self._columns.covariates.get(name, [name])
        for column in filter(None, columns):
            self._roles[column] = f"not used: {'as the layout says' if stated else role}"
        if not stated:
            said = (
                f"{name} {fault}. It is not used. If it is a covariate, say so with --known-from."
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
        elif any(values is not None and not np.isnan(values).all() for values in numbers.values()):
            # Beside another stage's numbers, limits are numbers too, and other text is an error.
            cells, role = self._visits.numbers(columns), "numeric covariate"
        else:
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
