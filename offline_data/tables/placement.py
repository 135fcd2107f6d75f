"""When a column was measured, by where it stands and how it is numbered.

A table settles that a column preceded a treatment only by standing it there, in an order of time
that nothing contradicts. Any other column is read one way first, and is in doubt.
"""

import re
from typing import NamedTuple

import numpy as np

from stagewise.core.parsing.values import Floats
from stagewise.offline_data.tables import timing
from stagewise.offline_data.tables.cohort import Variable
from stagewise.offline_data.tables.columns import (
    Columns,
    number_of,
    numbered_earlier,
    only,
    siblings,
    treatments_before,
)
from stagewise.offline_data.tables.design import Codes
from stagewise.offline_data.tables.layout import NEVER, NEXT

_DIFFERS, _ALIKE = 1e-4, 0.01  # p-values, of a column's being the same in all arms
_MOST_STAGES = 3  # whose arms are compared
_IN_A_GROUP = 3  # patients on average, for a column's values to be groups
BY_CHANCE = -12.0  # the log of a chance, below which an exact pattern is no accident


class Guess(NamedTuple):
    """When a variable was first known, in the terms of a layout's `known_from`."""

    known: int | str
    reason: str = ""
    other: int | str | None = None  # what it may be instead, if it is in doubt


BY_NAME = "its name suggests so"


class Evidence:
    """Where columns stand and how they are numbered, and which of them differ between arms.

    Args:
        order: the table's columns.
        columns: those that the layout names.
        endpoints: the variables that are further outcomes.
    """

    def __init__(
        self,
        order: list[str],
        columns: Columns,
        variables: dict[str, Variable],
        actions: Codes,
        endpoints: list[str],
    ) -> None:
        self._order, self._columns = order, columns
        self._variables, self._actions = variables, actions
        self._firsts = {name: only(own) for name, own in columns.covariates.items()}
        self._treatments = list(filter(None, columns.treatment))
        self._places = [order.index(column) for column in self._treatments]
        self._p_values: dict[int, dict[str, float]] = {}
        # Whether any covariate stands before the treatments, and the outcomes after them.
        self._some_lead = any(not self._treatments_before(self._firsts[k]) for k in variables)
        ends = [only(own[::-1]) for own in (columns.outcome, columns.event) if any(own)]
        ends += [self._firsts[name] for name in endpoints]
        self._outcome_trails = all(self._treatments_before(c) == len(self._places) for c in ends)

    def of_single(self, name: str) -> Guess:
        """For a variable with one value for each patient."""
        after, numbered = self._treatments_before(self._firsts[name]), self._numbered(name)
        checked = range(min(max(after, 1), _MOST_STAGES))
        differs = any(self._differs_alone(name, stage, 2 if after else 3) for stage in checked)
        if self._places == sorted(self._places) and 0 < after < len(self._places):
            reason = f"it stands between {' and '.join(self._treatments[after - 1 : after + 1])}"
            is_sure = self._some_lead or differs or numbered == after
            return Guess(after + 1, reason, None if is_sure else 1)
        if timing.sounds_late(name):
            return Guess(NEVER, BY_NAME, None if after and self._some_lead else 1)
        if numbered:
            other = NEVER if after > numbered else None if differs else 1
            return Guess(numbered + 1, "it is numbered like that stage's treatment", other)
        between_arms = "it differs between the arms, which otherwise look randomised"
        if after and self._some_lead and differs:
            return Guess(NEVER, f"it stands after the treatment, and {between_arms}", 1)
        if after:
            return Guess(1, "it stands after the treatment", NEVER)
        if not self._outcome_trails:
            return Guess(1, "the columns are not in order of time", NEVER)
        return Guess(1, between_arms, NEVER) if differs else Guess(1)

    def of_rows(self, name: str) -> Guess:
        """For a variable that changes from row to row of a long table."""
        after = self._treatments_before(self._firsts[name])
        if timing.sounds_late(name):
            return Guess(NEXT, BY_NAME, None if after and self._some_lead else 1)
        if after:
            return Guess(1, "it stands after the treatment", NEXT)
        if (self._actions[:, 0] < 0).all():
            return Guess(1, "it starts on a row before the first treatment's", NEXT)
        return Guess(1)

    def of_numbered(self, name: str) -> Guess:
        """For a variable with a column for each of several stages of a wide table."""
        if set(self._offsets(name)) == {0}:
            return Guess(1)
        return Guess(1, "it does not stand just before the treatment of its number", NEXT)

    def by_siblings(self, stem: str) -> Guess | None:
        """For a variable whose other columns show that its numbers may run behind the stages'."""
        own, offsets = self._columns.covariates[stem], set(self._offsets(stem))
        earlier = numbered_earlier(self._order, stem, self._treatments[0])
        last = siblings(self._order, stem).get(number_of(self._treatments[-1]) or -1)
        if last and last == self._columns.outcome[0]:
            if offsets == {0} and self._outcome_trails:
                return None
            return Guess(NEXT, f"it is an earlier value of the outcome {last}")
        if not earlier or (offsets == {0} and any(own[1:])):
            return None
        one_for_each_stage = len(earlier) == 1 and all(own[:-1]) and not own[-1]
        in_place = offsets == {1} and not self._treatments_before(earlier[-1])
        reason = f"its numbers start with {earlier[0]}, before the treatments' do"
        return Guess(NEXT, reason, None if one_for_each_stage or in_place else 1)

    def is_suspect(self, name: str) -> bool:
        """Whether a variable differs between the arms of one of the first stages."""
        stages = range(min(self._actions.shape[1], _MOST_STAGES))
        return any(self._differences(stage).get(name, 1) < _ALIKE for stage in stages)

    def _treatments_before(self, column: str) -> int:
        return treatments_before(self._order, self._places, column)

    def _offsets(self, name: str) -> list[int]:
        """For each column of a variable, how many stages later it stands than its number says."""
        own = enumerate(self._columns.covariates[name])
        return [self._treatments_before(column) - stage for stage, column in own if column]

    def _numbered(self, name: str) -> int:
        """The stage whose number starts the first digits of a name, if a sibling has another's."""
        marks = [re.sub(r".*?(\d*)$", r"\1", column) for column in self._treatments]

        def parts(column: str) -> tuple[str, int] | None:
            found = re.fullmatch(r"(\D*)(\d+)(.*)", column)
            for stage, mark in enumerate(marks if found and all(marks) else ()):
                assert found
                more = found[2].removeprefix(mark)
                if found[2].startswith(mark) and (len(more) == 1 or (not more and found[3])):
                    return f"{found[1]}{len(more)}", stage
            return None

        if (own := parts(self._firsts[name])) is None:
            return 0
        siblings = {found[1] for found in map(parts, self._order) if found and found[0] == own[0]}
        stem = own[0][:-1]
        counted = own[0].endswith("1") and f"{stem}9" in self._order  # as in x1 to x25
        return own[1] if len(siblings) > 1 and not counted else 0

    def _differences(self, stage: int) -> dict[str, float]:
        """By variable, the p-value of its being the same in all of a stage's arms."""
        if stage not in self._p_values:
            self._p_values[stage] = {
                name: _p_value(own, stage, self._actions[:, stage])
                for name, own in self._variables.items()
                if not np.isnan(own.values[:, : stage + 1]).all()
            }
        return self._p_values[stage]

    def _differs_alone(self, name: str, stage: int, fewest: int) -> bool:
        found = self._differences(stage)
        alike = sum(p > _ALIKE for p in found.values())
        return found.get(name, 1) < _DIFFERS and alike >= max(fewest, 2 / 3 * len(found))


def _p_value(variable: Variable, stage: int, given: Codes) -> float:
    """Kruskal and Wallis's test, or for categories Pearson's."""
    from scipy import stats

    values = np.fmax.reduce(variable.values[:, : stage + 1], axis=1)
    if not np.isnan(variable.values[:, stage]).all():
        values = variable.values[:, stage]
    known = ~np.isnan(values) & (given >= 0)
    values, given = values[known], given[known]
    if min(len(np.unique(values)), len(np.unique(given))) < 2:
        return _ALIKE  # it tells nothing either way
    if variable.levels is None:
        return float(stats.kruskal(*(values[given == arm] for arm in np.unique(given))).pvalue)
    return float(stats.chi2_contingency(stats.contingency.crosstab(values, given).count).pvalue)


def recodes(cells: Floats, actions: Codes) -> bool:
    """Whether a variable is a function of its stage's treatment, or numbers the sequences."""
    known = ~np.isnan(cells) & (actions >= 0)
    if not known[:, 0].any():
        return False
    values, given = cells[known], actions[known]
    if len(values) >= 2 * _IN_A_GROUP * len(np.unique(given)) and _settles(given, values):
        return True
    sequences = np.unique(actions[known[:, 0]], axis=0, return_inverse=True)[1].ravel()
    own = cells[known[:, 0], 0]
    return len(np.unique(own)) <= 2 * (sequences.max() + 1) and _settles(own, sequences)


def groups_treatment(values: Floats, first: Codes) -> bool:
    """Whether many groups of patients, by their `[n]` values, each had one first treatment."""
    known = ~np.isnan(values) & (first >= 0)
    groups = len(np.unique(values[known]))
    many = 2 * len(np.unique(first[known])) < groups <= known.sum() / _IN_A_GROUP
    return bool(many and _settles(values[known], first[known]))


def _settles(cause: Floats | Codes, effect: Floats | Codes) -> bool:
    """Whether each value of `cause` goes with one value of `effect`, and not by chance."""
    _, first, group, sizes = np.unique(cause, True, True, True)
    if not (effect == effect[first][group]).all():
        return False
    shares = np.unique(effect, return_counts=True)[1] / len(effect)
    with np.errstate(divide="ignore"):
        return bool(np.log((shares ** sizes[:, None]).sum(axis=1)).sum() < BY_CHANCE)
