"""Fitted-Q evaluation."""

import contextlib

import numpy as np

from stagewise.core.errors import StagewiseError
from stagewise.core.seeding import derive_seed
from stagewise.evaluation.estimators.doubly_robust import dr
from stagewise.evaluation.estimators.intervals import Spread
from stagewise.evaluation.estimators.method import Answer, Question, effective_size

_BOOTSTRAPS = 20
_CHECKED_FROM = 10  # effective patients, for the doubly robust estimate to be any check


def fitted_q(question: Question) -> Answer:
    """The mean of the first stage's Q, with a bootstrap's error.

    A bootstrap cannot see a wrong model, so the interval also spans the doubly robust one.
    """
    evidence = question.evidence
    value = float((question.q * question.target)[:, 0].sum(axis=1).mean())
    rng = np.random.default_rng(derive_seed(evidence.seed, "bootstrap"))
    targets = (question.target, question.source_target)
    values = [evidence.refitted_q(rng, *targets) for _ in range(_BOOTSTRAPS)]
    spread = Spread(float(np.std(values, ddof=1)), _BOOTSTRAPS - 1)
    ends = spread.interval(value, question.level)
    if effective_size(question.log_ratios[:, -1]) >= _CHECKED_FROM:
        with contextlib.suppress(StagewiseError):
            check = dr(question)
            low, high = check.spread.interval(check.value, question.level)
            ends = (min(ends[0], low), max(ends[1], high))
    return Answer(value, spread, interval=ends)
