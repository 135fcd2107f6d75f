"""Scoring policies: true rollouts, off-policy estimates, benchmark studies and their reports."""

from stagewise.evaluation.off_policy import Estimate, estimate_value
from stagewise.evaluation.rollouts import Evaluation, evaluate
from stagewise.evaluation.study.config import Study, suites
from stagewise.evaluation.study.results import load_results
from stagewise.evaluation.study.runner import benchmark

__all__ = [
    "Estimate",
    "Evaluation",
    "Study",
    "benchmark",
    "estimate_value",
    "evaluate",
    "load_results",
    "suites",
]
