"""A table's covariates: which columns they are, and from which stage on each was known."""

import numpy as np

from stagewise.core.utilities.notes import Note, Topic
from stagewise.offline_data.tables import placement, timing
from stagewise.offline_data.tables.cohort import Variable
from stagewise.offline_data.tables.columns import Columns
from stagewise.offline_data.tables.design import Codes, Flags, Stage, explains
from stagewise.offline_data.tables.layout import NEVER, NEXT, Layout
from stagewise.offline_data.tables.outcomes import is_event_flag
from stagewise.offline_data.tables.parsing.raw import fold
from stagewise.offline_data.tables.placement import BY_NAME, Evidence, Guess
from stagewise.offline_data.tables.visits import Visits

MOST_LEVELS = 50
_RECODES, _GROUPS = "it recodes the treatment", "it groups patients who all had one treatment"
_ENDPOINT = "it is a time within the follow-up"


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
        self._named = layout.covariates is not None or bool(layout.stages)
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
        certain = self._from_afterwards(actions)
        others = {name: own for name, own in self.variables.items() if name not in certain}
        endpoints = [name for name, guess in certain.items() if guess.reason == _ENDPOINT]
        order = list(self._visits.table.columns)
        evidence = Evidence(order, self._columns, others, actions, endpoints)
        stated = self._stated(actions.shape[1], evidence)
        guesses = {
            name: stated.get(name)
            or certain.get(name)
            or self._by_blanks(name, actions, lengths)
            or self._by_place(name, actions, evidence)
            for name in self.variables
        }
        late = dict.fromkeys(self._columns.late, Guess(NEVER, "its number is that of no stage"))
        for name, guess in (guesses | late).items():
            self._follow(name, guess, stated=name in self._layout.known_from)
        for name in self.lagged:  # a value from after a patient's last stage starts no other
            self.variables[name].values[np.arange(actions.shape[1]) >= lengths[:, None]] = np.nan
        self.suspects = list(filter(evidence.is_suspect, self.doubtful))

    def _from_afterwards(self, actions: Codes) -> dict[str, Guess]:
        """The variables whose values alone show that they did not precede the treatment."""
        found, visits, columns = {}, self._visits, self._columns
        follow_up = np.full(len(actions), np.nan)
        is_timed = (any(columns.event) or any(columns.censored)) and not self._layout.per_stage
        if is_timed and columns.outcome[0]:
            times = visits.parser.numbers(columns.outcome[0], required=False)
            follow_up = np.fmax.reduce(visits.arrange([times]), axis=1)
        for name, (cells, levels) in self.variables.items():
            if placement.recodes(cells, actions):
                found[name] = Guess(NEVER, _RECODES)
            elif levels is None and timing.ends_with_follow_up(cells, follow_up):
                found[name] = Guess(NEVER, _ENDPOINT)
        return found

    def _stated(self, stages: int, evidence: Evidence) -> dict[str, Guess]:
        table, found = self._visits.table, {}
        for name, stated in self._layout.known_from.items():
            word = str(stated).removesuffix("?")
            known = int(word) if word.isdigit() else word
            if name not in self.variables:  # it is of no use, or the covariates leave it out
                if name not in self._columns.covariates:
                    table.find(name)
                    if known != NEVER:
                        raise table.error(f"known_from names {name!r}, which is no covariate.")
                self.guesses[name] = Guess(NEVER)
                continue
            is_later = isinstance(known, int) and known > 1
            if is_later and (
                int(known) > stages or not timing.is_constant(self.variables[name].values)
            ):
                raise table.error(
                    f"{name!r} cannot be known from stage {known}: that needs a stage up to "
                    f"{stages}, and one value for each patient."
                )
            other: int | str | None = None
            if word != str(stated) and not self._looks_like_baseline(name):
                other = NEXT if known == 1 else 1
            elif word != str(stated):
                usual = evidence.of_single(name)
                other = (usual.other if usual.known == known else None) or (
                    NEVER if known == 1 else 1
                )
            found[name] = Guess(known, "", other)
        return found

    def _by_blanks(self, name: str, actions: Codes, lengths: Codes) -> Guess | None:
        """By who has a value."""
        cells, single = self.variables[name].values, self._looks_like_baseline(name)
        ends = timing.only_at_the_end(cells, lengths) or (
            is_event_flag(cells, lengths) and lengths.min() < lengths.max()
        )
        if self._visits.long and ends:
            return Guess(NEVER, "only patients' last rows have it")
        if single and timing.only_if_treated(cells, actions[:, 0]):
            return Guess(NEVER, "only some treatments' patients have it")
        if not single or self._named:
            return None
        stage = timing.filled_from(cells, lengths) or timing.decides_stage(cells, lengths)
        return Guess(stage + 1, "it tells who reached that stage") if stage else None

    def _by_place(self, name: str, actions: Codes, evidence: Evidence) -> Guess:
        """Naming a covariate vouches for it, but does not say how its columns are numbered."""
        single, long = self._looks_like_baseline(name), self._visits.long
        is_stem = not (self._visits.table.matches(name) or self._layout.stages)
        if is_stem and (guess := evidence.by_siblings(name)):
            return guess
        if self._named:
            is_late = (single or long) and timing.sounds_late(name)
            return Guess(NEVER, BY_NAME) if is_late else Guess(1)
        if single:
            return self._by_group(name, actions) or evidence.of_single(name)
        return evidence.of_rows(name) if long else evidence.of_numbered(name)

    def _by_group(self, name: str, actions: Codes) -> Guess | None:
        """A clinic's number is no covariate. An age from which all are treated is one."""
        values, levels = self.variables[name].values[:, 0], self.variables[name].levels
        if not placement.groups_treatment(values, actions[:, 0]):
            return None
        changes = np.count_nonzero(
            np.diff(actions[np.argsort(values), 0][: (~np.isnan(values)).sum()])
        )
        by_threshold = levels is None and changes <= actions.max()
        return Guess(1) if by_threshold else Guess(NEVER, _GROUPS)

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
