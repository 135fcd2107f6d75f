"""A table's covariates: which columns they are, and from which stage on each was known."""

import numpy as np

from stagewise.core.utilities.notes import Note, Topic
from stagewise.offline_data.tables import placement, timing
from stagewise.offline_data.tables.cohort import Variable
from stagewise.offline_data.tables.columns import Columns
from stagewise.offline_data.tables.design import Codes, Flags, Stage, explains
from stagewise.offline_data.tables.layout import NEVER, Layout
from stagewise.offline_data.tables.outcomes import is_event_flag
from stagewise.offline_data.tables.parsing.raw import fold
from stagewise.offline_data.tables.placement import Guess
from stagewise.offline_data.tables.visits import Visits

MOST_LEVELS = 50
_REMEDY = "name the covariates, or give a layout file"
_RECODES, _GROUPS = "it recodes the treatment", "it groups patients who all had one treatment"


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
        self.known_from = {name: 0 for name in columns.early if name in self.variables}
        self.guesses: dict[str, Guess] = {}  # and what the layout states
        self.doubtful: dict[str, Variable | None] = {}

    def settle_timing(self, actions: Codes, lengths: Codes) -> None:
        """Leave out, or put at a later stage, what was measured after treatment began."""
        firsts = {name: next(filter(None, at)) for name, at in self._columns.covariates.items()}
        treatments = list(filter(None, self._columns.treatment))
        order, guesses = list(self._visits.table.columns), self._stated(actions.shape[1])
        recoding = [n for n, v in self.variables.items() if placement.recodes(v.values, actions)]
        others = {name: own for name, own in self.variables.items() if name not in recoding}
        evidence = placement.Evidence(order, treatments, firsts, others, actions)
        for name in self.variables.keys() - guesses.keys():
            guess = (
                Guess(None, _RECODES)
                if name in recoding
                else self._by_signs(name, actions, lengths)
            )
            if not guess and self._looks_like_baseline(name) and not self._named:
                guess = self._by_group(name, actions) or evidence.guess(name)
            guesses[name] = guess or Guess(0, "")
        late = dict.fromkeys(self._columns.late, Guess(None, "its number is that of no stage"))
        for name, guess in ({name: guesses[name] for name in self.variables} | late).items():
            self._follow(name, guess, stated=name in self._layout.known_from)

    def _stated(self, stages: int) -> dict[str, Guess]:
        table, found = self._visits.table, {}
        for name, stated in self._layout.known_from.items():
            stage = str(stated).removesuffix("?")
            first = None if stage == NEVER else int(stage) - 1
            if name not in self.variables:  # it is of no use, or the covariates leave it out
                if name not in self._columns.covariates:
                    table.find(name)
                    if first is not None:
                        raise table.error(f"known_from names {name!r}, which is no covariate.")
                self.guesses[name] = Guess(None, "")
            elif first and (first >= stages or not timing.is_constant(self.variables[name].values)):
                raise table.error(
                    f"{name!r} cannot be known from stage {stage}: that needs a stage up to "
                    f"{stages}, and one value for each patient."
                )
            else:
                found[name] = Guess(first, "", unsure=stage != str(stated))
        return found

    def _by_signs(self, name: str, actions: Codes, lengths: Codes) -> Guess | None:
        """By its name, and by who has a value."""
        cells, single = self.variables[name].values, self._looks_like_baseline(name)
        if (single or self._visits.long) and timing.sounds_late(name):
            return Guess(None, "its name suggests so")
        ends = timing.only_at_the_end(cells, lengths) or (
            is_event_flag(cells, lengths) and lengths.min() < lengths.max()
        )
        if self._visits.long and ends:
            return Guess(None, "only patients' last rows have it")
        if single and timing.only_if_treated(cells, actions[:, 0]):
            return Guess(None, "only some treatments' patients have it")
        if not single or self._named:
            return None
        if stage := timing.filled_from(cells, lengths) or timing.decides_stage(cells, lengths):
            return Guess(stage, "it tells who reached that stage")
        if timing.sounds_like_response(name):
            return Guess(1 if cells.shape[1] == 2 else None, "its name suggests so")
        return None

    def _by_group(self, name: str, actions: Codes) -> Guess | None:
        """A clinic's number is no covariate. An age from which all are treated is one."""
        values, levels = self.variables[name].values[:, 0], self.variables[name].levels
        if not placement.groups_treatment(values, actions[:, 0]):
            return None
        changes = np.count_nonzero(
            np.diff(actions[np.argsort(values), 0][: (~np.isnan(values)).sum()])
        )
        by_threshold = levels is None and changes <= actions.max()
        return Guess(0, "") if by_threshold else Guess(None, _GROUPS)

    def _follow(self, name: str, guess: Guess, stated: bool) -> None:
        if guess.unsure:
            self.doubtful[name] = None if guess.stage == 0 else self.variables[name]
        if guess.stage is None:
            self._set_aside(name, guess, stated)
        elif guess.stage:
            self.move({name: guess.stage})
        if guess.stage and guess.reason:
            self._visits.table.notes.append(
                f"{name} was taken as known from stage {guess.stage + 1} on: {guess.reason}."
            )
        if stated or not self._named:
            self.guesses[name] = guess

    def settle_response(self, stages: list[Stage], blank: int) -> None:
        """A column that decides who is randomised again is a response, not known before then."""
        for stage, own in enumerate(stages):
            name = own["by"] if stage and explains(own, blank) and not self._named else None
            if name and self._looks_like_baseline(name) and name not in self._layout.known_from:
                self.doubtful.pop(name, None)
                self._follow(name, Guess(stage, "it decides who is treated again"), stated=False)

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
        baseline = [name for name in baseline if name not in self._layout.known_from]
        if baseline and not self._named:
            notes.append(
                f"Taken as known before the first treatment: {', '.join(baseline)}. The table "
                f"cannot show that. If one was measured later, {_REMEDY}."
            )

    def _looks_like_baseline(self, name: str) -> bool:
        cells, columns = self.variables[name].values, self._columns.covariates[name]
        at_first = not np.isnan(cells[:, 0]).all()
        return bool(columns[0]) and not any(columns[1:]) and at_first and timing.is_constant(cells)

    def _set_aside(self, name: str, guess: Guess, stated: bool) -> None:
        reason, timed = guess.reason, guess.reason not in (_RECODES, _GROUPS)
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
            said = f"{name} {fault}. It is not used. If it is a covariate, {_REMEDY}."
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
