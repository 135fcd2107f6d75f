"""When each covariate was first known: as the layout says, or else by the table's evidence."""

import numpy as np

from stagewise.offline_data.tables import placement, timing
from stagewise.offline_data.tables.cohort import Variable
from stagewise.offline_data.tables.columns import Columns
from stagewise.offline_data.tables.design import Codes
from stagewise.offline_data.tables.layout import NEVER, NEXT, Layout
from stagewise.offline_data.tables.outcomes import is_event_flag
from stagewise.offline_data.tables.placement import BY_NAME, Evidence, Guess
from stagewise.offline_data.tables.visits import Visits

RECODES, GROUPS = "it recodes the treatment", "it groups patients who all had one treatment"
_ENDPOINT = "it is a time within the follow-up"


def has_one_value(variable: Variable, columns: list[str | None]) -> bool:
    """Whether it looks like a baseline variable: one column, and one value for each patient."""
    at_first = not np.isnan(variable.values[:, 0]).all()
    is_alone = bool(columns[0]) and not any(columns[1:])
    return is_alone and at_first and timing.is_constant(variable.values)


class Guesser:
    """It weighs the kinds of evidence, the surest first."""

    def __init__(
        self,
        visits: Visits,
        layout: Layout,
        columns: Columns,
        variables: dict[str, Variable],
        actions: Codes,
    ) -> None:
        self._visits, self._layout, self._columns = visits, layout, columns
        self._variables, self._actions = variables, actions
        self._refuse_unknown_names()
        self._certain = self._by_values()
        others = {name: own for name, own in variables.items() if name not in self._certain}
        endpoints = [name for name, guess in self._certain.items() if guess.reason == _ENDPOINT]
        self.evidence = Evidence(list(visits.table.columns), columns, others, actions, endpoints)

    def guess(self, name: str, lengths: Codes) -> Guess:
        """For a variable, given how many stages each patient had."""
        if name in self._layout.known_from:
            return self._stated(name)
        return self._certain.get(name) or self._by_blanks(name, lengths) or self._by_place(name)

    def _is_single(self, name: str) -> bool:
        return has_one_value(self._variables[name], self._columns.covariates[name])

    def _refuse_unknown_names(self) -> None:
        """Any column may be left out, but only a covariate can be given a stage."""
        for name, stated in self._layout.known_from.items():
            if name not in self._columns.covariates:
                self._visits.table.find(name)
                if str(stated).removesuffix("?") != NEVER:
                    message = f"known_from names {name!r}, which is no covariate."
                    raise self._visits.table.error(message)

    def _stated(self, name: str) -> Guess:
        stated, stages = str(self._layout.known_from[name]), self._actions.shape[1]
        word = stated.removesuffix("?")
        known = int(word) if word.isdigit() else word
        is_constant = timing.is_constant(self._variables[name].values)
        if isinstance(known, int) and known > 1 and (known > stages or not is_constant):
            raise self._visits.table.error(
                f"{name!r} cannot be known from stage {known}: that needs a stage up to "
                f"{stages}, and one value for each patient."
            )
        if word == stated:
            return Guess(known)
        if not self._is_single(name):
            return Guess(known, other=NEXT if known == 1 else 1)
        usual = self.evidence.of_single(name)
        if usual.known == known and usual.other is not None:
            return Guess(known, other=usual.other)
        return Guess(known, other=NEVER if known == 1 else 1)

    def _by_values(self) -> dict[str, Guess]:
        """The variables whose values alone show that they did not precede the treatment."""
        found, visits, columns = {}, self._visits, self._columns
        follow_up = np.full(len(self._actions), np.nan)
        is_timed = (any(columns.event) or any(columns.censored)) and not self._layout.per_stage
        if is_timed and columns.outcome[0]:
            times = visits.parser.numbers(columns.outcome[0], required=False)
            follow_up = np.fmax.reduce(visits.arrange([times]), axis=1)
        for name, (cells, levels) in self._variables.items():
            if placement.recodes(cells, self._actions):
                found[name] = Guess(NEVER, RECODES)
            elif levels is None and timing.ends_with_follow_up(cells, follow_up):
                found[name] = Guess(NEVER, _ENDPOINT)
        return found

    def _by_blanks(self, name: str, lengths: Codes) -> Guess | None:
        """By who has a value."""
        cells, single = self._variables[name].values, self._is_single(name)
        ends = timing.only_at_the_end(cells, lengths) or (
            is_event_flag(cells, lengths) and lengths.min() < lengths.max()
        )
        if self._visits.long and ends:
            return Guess(NEVER, "only patients' last rows have it")
        if single and timing.only_if_treated(cells, self._actions[:, 0]):
            return Guess(NEVER, "only some treatments' patients have it")
        if not single or self._layout.names_covariates:
            return None
        stage = timing.filled_from(cells, lengths) or timing.decides_stage(cells, lengths)
        return Guess(stage + 1, "it tells who reached that stage") if stage else None

    def _by_place(self, name: str) -> Guess:
        """Naming a covariate vouches for it, but does not say how its columns are numbered."""
        single, long = self._is_single(name), self._visits.long
        is_stem = not (self._visits.table.matches(name) or self._layout.stages)
        if is_stem and (guess := self.evidence.by_siblings(name)):
            return guess
        if self._layout.names_covariates:
            is_late = (single or long) and timing.sounds_late(name)
            return Guess(NEVER, BY_NAME) if is_late else Guess(1)
        if single:
            return self._by_group(name) or self.evidence.of_single(name)
        return self.evidence.of_rows(name) if long else self.evidence.of_numbered(name)

    def _by_group(self, name: str) -> Guess | None:
        """A clinic's number is no covariate. An age from which all are treated is one."""
        values, levels = self._variables[name].values[:, 0], self._variables[name].levels
        if not placement.groups_treatment(values, self._actions[:, 0]):
            return None
        changes = np.count_nonzero(
            np.diff(self._actions[np.argsort(values), 0][: (~np.isnan(values)).sum()])
        )
        by_threshold = levels is None and changes <= self._actions.max()
        return Guess(1) if by_threshold else Guess(NEVER, GROUPS)
