"""Whether the answer depends on something that the table leaves open."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stagewise.core.errors import StagewiseError
from stagewise.core.utilities.arrays import Array
from stagewise.evaluation.analysis.comparison import OBSERVED, value_regimes
from stagewise.evaluation.analysis.leaks import find_leak
from stagewise.evaluation.analysis.prepared import Prepared, prepare
from stagewise.evaluation.analysis.regimes import embedded
from stagewise.evaluation.analysis.sample import Valued
from stagewise.evaluation.estimators.checks import RELIABLE_FROM
from stagewise.offline_data import Cohort
from stagewise.offline_data.tables.cohort import Question, Reading

_FALSE_ALARMS = 0.01  # the chance that one of a reading's figures moves so far by chance alone


class Unsettled(NamedTuple):
    """A question that the table leaves open, and on which the answer depends."""

    about: str  # as in "when weight was measured"
    flags: tuple[str, str]  # either settles it. The first confirms how the table was read
    text: str  # the figure under each reading, and how to choose


class _Move(NamedTuple):
    is_fixed: bool  # a learned regime would itself differ under the other reading
    errors: float  # its size, in standard errors of the move itself
    regime: str
    before: float
    after: float


def unsettled(
    cohort: Cohort, ours: Prepared, regimes: dict[str, Valued], targets: dict[str, Array], seed: int
) -> list[Unsettled]:
    """For each subject, the first question under whose other reading a figure moves.

    `regimes` are as they were valued on `ours`, from the probabilities `targets`.
    """

    def asked(questions: list[Question]) -> Iterator[Unsettled]:
        for question in questions:
            for reading in question.readings:
                theirs = _prepared(reading, cohort.everyone or cohort, seed)
                if theirs and (move := max(_moves(ours, theirs, regimes, targets), default=None)):
                    yield Unsettled(question.about, question.flags, _text(question, reading, move))

    return [found for own in cohort.questions.values() if (found := next(asked(own), None))]


def _prepared(reading: Reading, cohort: Cohort, seed: int) -> Prepared | None:
    """The same patients under another reading, unless the table rules that out."""
    try:
        other = reading.read()
    except StagewiseError:
        return None
    other, ids = other.everyone or other, cohort.ids
    other = other.subset(np.isin(other.ids, ids))
    if other.ids != ids:
        return None
    found = prepare(other, seed)
    return None if find_leak(dataclasses.replace(other, layout=cohort.layout), found) else found


def _moves(
    ours: Prepared, theirs: Prepared, regimes: dict[str, Valued], targets: dict[str, Array]
) -> Iterator[_Move]:
    """The regimes' gains, and the value of the observed care, that move by more than their error.

    Leaving out a good predictor moves an estimate by chance too, so the move must also be clear of
    its own error.
    """
    from scipy.stats import norm

    # A fixed regime gives what each reading's design allows.
    fixed = {k: v.probabilities(theirs.data).numpy() for k, v in embedded(theirs.data).items()}
    shape = (*theirs.data.actions.shape, theirs.data.arms)
    both = {name: fixed.get(name, own) for name, own in targets.items() if own.shape == shape}
    others, sample = value_regimes(theirs.fitted_log, both), ours.sample

    def size(name: str) -> float:
        return max(sample.figures(own[name])["effective_size"] for own in (regimes, others))

    def figure(name: str, prepared: Prepared, valued: dict[str, Valued]) -> Array:
        terms, observed = (prepared.preparation.reverse(valued[k].terms) for k in (name, OBSERVED))
        return observed if name == OBSERVED else terms - observed

    names = [OBSERVED, *([name for name in both if size(name) >= RELIABLE_FROM] or both)]
    for name in names:
        first, second = figure(name, ours, regimes), figure(name, theirs, others)
        (before, error), (after, other_error) = sample.mean(first), sample.mean(second)
        chance, moved = sample.mean(first - second)[1].stderr, abs(after - before)
        needed = chance * norm.isf(_FALSE_ALARMS / 2 / len(names))
        if moved > max(min(error.stderr, other_error.stderr), needed, 1e-9 * abs(before)):
            yield _Move(
                name in (OBSERVED, *fixed), moved / max(chance, 1e-300), name, before, after
            )


def _text(question: Question, reading: Reading, move: _Move) -> str:
    figure = f'the change under "{move.regime}"'
    if move.regime == OBSERVED:
        figure = "the value of the observed care"
    return (
        f"The table leaves open {question.about}, and the answer depends on it. As the table was "
        f"read, {figure} is {move.before:z.4g}. With {reading.flag}, it is {move.after:z.4g}. "
        f"{question.advice}"
    )
