"""Which treatments a trial offered to whom, as far as its table shows."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stagewise.core.parsing.raw import fold
from stagewise.core.parsing.values import Floats
from stagewise.offline_data.tables.cohort import Variable

NO_DECISION = "(no decision)"  # the last label, if some patients had none at some stage
Flags = NDArray[np.bool_]
Codes = NDArray[np.int64]
# One stage's design, as JSON: its `arms`, any covariate that it goes `by` (with a `cut` if that
# is a number), and the arms of each `strata` of previous treatment and that covariate.
Stage = dict[str, Any]

_EXPECTED = 10  # patients who would have got a treatment, for its absence to be by design
_FEWEST = 5  # on either side of a covariate's cut
_MOST_LEVELS = 4


def learn(
    actions: Codes, variables: dict[str, Variable], arms: int, blank: int | None
) -> list[Stage]:
    """Each stage's design. `actions` are -1 where there was no visit; `blank` is no decision."""
    stages, never = [], _never_follows(actions, arms, blank)
    for t, given in enumerate(actions.T):
        rows = given >= 0
        before = actions[rows, t - 1] if t else np.full(rows.sum(), -1)
        offered = np.unique(given[rows]).tolist() if arms > 2 else [0, 1]
        rules: list[Stage] = [{"by": None, "cut": None}]
        if len(offered) > 2:
            for name, (values, levels) in variables.items():
                rules += _rules(name, _at(values, t)[rows], levels, given[rows])
        best, most = rules[0] | {"strata": {}}, 0.0
        for rule in rules:
            keys, stratum = _strata(rule, before, variables, rows, t)
            counts = np.bincount(stratum * arms + given[rows], minlength=len(keys) * arms).reshape(
                -1, arms
            )
            expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / max(counts.sum(), 1)
            closed = (counts == 0) & (expected >= _EXPECTED)
            if t and rule["by"] is None:
                closed |= never[np.unique(before)] & (np.unique(before) >= 0)[:, None]
            if blank is not None and _settles(counts, blank):
                closed |= (counts == 0) & ((np.arange(arms) == blank) | (counts[:, [blank]] > 0))
            some_choice = rule["by"] is None or ((counts > 0).sum(axis=1) > 1).any()
            if some_choice and expected[closed].sum() > most + 1e-9:
                strata = {
                    k: [a for a in offered if not shut[a]]
                    for k, shut in zip(keys, closed, strict=True)
                }
                best, most = rule | {"strata": strata}, expected[closed].sum()
        stages.append(best | {"arms": offered})
    for name, variable in variables.items():
        if found := _only_choice(actions, variable, arms, blank):
            return [
                _narrowed(stage, name, variable, found, actions[:, t - 1] if t else [-1], blank)
                if stage["by"] in (None, name) and not np.isnan(variable.values[:, : t + 1]).all()
                else stage
                for t, stage in enumerate(stages)
            ]
    return stages


def _only_choice(
    actions: Codes, variable: Variable, arms: int, blank: int | None
) -> tuple[float, int] | None:
    """One of a variable's two values under which all stages give one treatment, and which."""
    values = variable.values
    sides = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    if sides[0] == sides[1] or not np.isin(values[~np.isnan(values)], sides).all():
        return None
    stages = np.arange(values.shape[1])
    values = values[:, np.maximum.accumulate(stages * ~np.isnan(values).all(axis=0))]
    decided = (actions >= 0) & (actions != blank) & ~np.isnan(values)
    before = np.pad(actions[:, :-1] + 1, ((0, 0), (1, 0)))
    alike = (stages * (arms + 1) + before)[decided]  # in their stage and previous treatment
    given, values = actions[decided], values[decided]
    for side in sides:
        own, others = np.unique(given[values == side]), np.unique(given[values != side])
        if len(own) == 1 and own[0] in others:
            shares = np.bincount(alike, given != own[0]) / np.bincount(alike).clip(min=1)
            if shares[alike[values == side]].sum() >= _EXPECTED:
                return float(side), int(own[0])
    return None


def _narrowed(
    stage: Stage,
    name: str,
    variable: Variable,
    only: tuple[float, int],
    before: Any,
    blank: int | None,
) -> Stage:
    """A stage's design, with what `_only_choice` found."""
    (side, arm), (values, levels) = only, variable
    cut = float(np.nanmin(values) + np.nanmax(values)) / 2
    names = ["low", "high"] if levels is None else [*map(fold, levels)]
    closed = names[int(side > cut if levels is None else side)]
    strata = {}
    for last, group in itertools.product(np.unique(before), [*names, "?"]):
        offered = stage["strata"].get(f"{last} {group if stage['by'] else ''}", stage["arms"])
        left = [own for own in offered if own in (arm, blank)]
        strata[f"{last} {group}"] = left if left and group == closed else offered
    return stage | {"by": name, "cut": cut if levels is None else None, "strata": strata}


def _never_follows(actions: Codes, arms: int, blank: int | None) -> Flags:
    """`[arms, arms]` the changes of treatment that no stage has, although all together should."""
    counts, expected = np.zeros((2, arms, arms))
    for before, given in itertools.pairwise(actions.T):
        rows, own = (before >= 0) & (given >= 0), np.zeros((arms, arms))
        np.add.at(own, (before[rows], given[rows]), 1)
        counts += own
        expected += np.outer(own.sum(axis=1), own.sum(axis=0)) / max(own.sum(), 1)
    never = (counts == 0) & (expected >= _EXPECTED)
    return never if blank is None else never & (np.arange(arms) != blank)


def allowed(
    stages: list[Stage], actions: Codes, variables: dict[str, Variable], arms: int
) -> Flags:
    """`[n, T, arms]` what the design offers each patient. No decision is one of the arms here."""
    found, everyone = np.ones((*actions.shape, arms), np.bool_), np.ones(len(actions), np.bool_)
    for t, stage in enumerate(stages[: actions.shape[1]]):
        before = actions[:, t - 1] if t else np.full(len(actions), -1)
        keys, stratum = _strata(stage, before, variables, everyone, t)
        sets = [np.isin(range(arms), stage["strata"].get(key, stage["arms"])) for key in keys]
        found[:, t] = np.array(sets)[stratum]
    return found


def explains(stage: Stage, blank: int) -> bool:
    """Whether the design tells who has no decision."""
    own = stage["strata"].values()
    return [blank] in own and all(arms == [blank] or blank not in arms for arms in own)


def _at(values: Floats, stage: int) -> Floats:
    """A variable at a stage, or if that stage has none of it, as it was last measured."""
    measured = np.flatnonzero(~np.isnan(values[:, : stage + 1]).all(axis=0))
    return values[:, measured[-1] if len(measured) else stage]


def _settles(counts: Codes, blank: int) -> bool:
    without, total = counts[:, blank], counts.sum(axis=1)
    return bool(without.sum() >= _FEWEST and ((without == 0) | (without == total)).all())


def _rules(name: str, values: Floats, levels: list[str] | None, given: Codes) -> Iterator[Stage]:
    """Ways to group patients: by a few levels, or at a number that no treatment straddles."""
    known = ~np.isnan(values)
    if not known.any():
        return
    if levels is not None:
        if len(levels) <= _MOST_LEVELS:
            yield {"by": name, "cut": None}
        return
    values, given = values[known], given[known]
    low, high = values.min(), values.max()
    if ((values == low) | (values == high)).all():
        yield {"by": name, "cut": float(low + high) / 2}
        return
    spans = sorted(
        (values[given == arm].min(), values[given == arm].max()) for arm in np.unique(given)
    )
    for (start, _), reached in zip(
        spans[1:], np.maximum.accumulate([end for _, end in spans]), strict=False
    ):
        if start > reached and min((values < start).sum(), (values >= start).sum()) >= _FEWEST:
            yield {"by": name, "cut": float(start + reached) / 2}


def _strata(
    rule: Stage, before: Codes, variables: dict[str, Variable], rows: Flags, stage: int
) -> tuple[list[str], Codes]:
    """The names of the strata that occur, and each patient's."""
    group, names = np.zeros(len(before), np.int64), [""]
    if rule["by"] is not None:
        values, levels = variables[rule["by"]]
        values, names = (
            _at(values, stage)[rows],
            ["low", "high"] if levels is None else [*map(fold, levels)],
        )
        codes = (
            values
            if levels is not None
            else np.where(np.isnan(values), np.nan, values > rule["cut"])
        )
        group, names = np.nan_to_num(codes, nan=len(names)).astype(np.int64), [*names, "?"]
    found, stratum = np.unique((before + 1) * len(names) + group, return_inverse=True)
    return [f"{code // len(names) - 1} {names[code % len(names)]}" for code in found], stratum
