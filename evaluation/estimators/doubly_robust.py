"""The doubly robust estimator, cross-fitted over patients."""

import numpy as np

from stagewise.evaluation.estimators.evidence import Evidence
from stagewise.evaluation.estimators.method import Answer, Question, mean_of, weighted_terms
from stagewise.offline_data.nuisance.terms import Array


def dr(question: Question) -> Answer:
    """The model's value, corrected by its weighted errors at each stage."""
    return mean_of(robust_terms(question))


def robust_terms(question: Question) -> Array:
    """`[n]` terms whose mean is the estimate."""
    return _terms(question.evidence, question.target, question.q, question.log_ratios)


def logged_terms(evidence: Evidence) -> Array:
    """The same for the logging policy: the outcomes themselves, unless some are missing."""
    log = evidence.log
    if not log.lost.any():
        return evidence.data.outcome.numpy()
    target = np.eye(evidence.data.arms)[log.actions] * log.mask[..., None]
    return _terms(evidence, target, evidence.q(target), evidence.log_ratios(None))


def _terms(evidence: Evidence, target: Array, q: Array, log_ratios: Array) -> Array:
    values = (q * target).sum(axis=2)
    errors = evidence.log.rewards + np.pad(values[:, 1:], ((0, 0), (0, 1))) - evidence.log.logged(q)
    return values[:, 0] + weighted_terms(log_ratios, errors)
