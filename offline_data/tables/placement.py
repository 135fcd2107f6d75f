"""When a column was measured, by evidence that does not depend on the words in its name."""

import re
from typing import NamedTuple

import numpy as np

from stagewise.offline_data.tables.cohort import Variable
from stagewise.offline_data.tables.design import Codes
from stagewise.offline_data.tables.parsing.values import Floats

_DIFFERS, _ALIKE = 1e-4, 0.01  # p-values, of a column's being the same in all arms
_MOST_STAGES = 3  # whose arms are compared
_IN_A_GROUP = 3  # patients on average, for a column's values to be groups
_BY_CHANCE = -12.0  # the log of the chance that so many groups each have one treatment


class Guess(NamedTuple):
    """When a variable was first known."""

    stage: int | None  # from 0; None if only after the last treatment
    reason: str
    unsure: bool = False


class Evidence:
    """Where columns stand and how they are numbered, and which of them differ between arms.

    Args:
        order: the table's columns.
        treatments: those of the treatment, one for each stage unless the table is long.
        firsts: each variable's first column.
    """

    def __init__(
        self,
        order: list[str],
        treatments: list[str],
        firsts: dict[str, str],
        variables: dict[str, Variable],
        actions: Codes,
    ) -> None:
        self._order, self._firsts, self._treatments = order, firsts, treatments
        self._places = [order.index(column) for column in treatments]
        self._variables, self._actions = variables, actions
        self._p_values: dict[int, dict[str, float]] = {}

    def guess(self, name: str) -> Guess | None:
        """For a variable with one value for each patient; None if it looks like a baseline one."""
        after, numbered = self._treatments_before(name), self._numbered(name)
        checked = range(min(max(after, 1), _MOST_STAGES))
        differs = any(self._differs_alone(name, stage, 2 if after else 3) for stage in checked)
        in_order = self._places == sorted(self._places)
        if in_order and 0 < after < len(self._places):
            reason = f"it stands between {' and '.join(self._treatments[after - 1 : after + 1])}"
            return Guess(after, reason, unsure=not (differs or numbered == after))
        if numbered:
            return Guess(numbered, "it is numbered like that stage's treatment", not differs)
        between_arms = "it differs between the arms, which otherwise look randomised"
        if after and any(not self._treatments_before(other) for other in self._variables):
            reason = "it stands after the treatment, unlike other covariates"
            return (
                Guess(None, f"{reason}, and {between_arms}", True)
                if differs
                else Guess(0, reason, True)
            )
        return Guess(0, between_arms, True) if differs else None

    def _treatments_before(self, name: str) -> int:
        return sum(place < self._order.index(self._firsts[name]) for place in self._places)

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

    def _differs_alone(self, name: str, stage: int, fewest: int) -> bool:
        if stage not in self._p_values:
            known = {
                k: v
                for k, v in self._variables.items()
                if not np.isnan(v.values[:, : stage + 1]).all()
            }
            self._p_values[stage] = {
                k: _p_value(v, stage, self._actions[:, stage]) for k, v in known.items()
            }
        found = self._p_values[stage]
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
        return bool(np.log((shares ** sizes[:, None]).sum(axis=1)).sum() < _BY_CHANCE)
