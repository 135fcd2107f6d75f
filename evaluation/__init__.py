"""Scoring policies: true rollouts, off-policy estimates, benchmark studies and their reports."""

from stagewise.evaluation.analysis.recommendations import recommend_table
from stagewise.evaluation.analysis.result import Analysis
from stagewise.evaluation.analysis.run import analyze
from stagewise.evaluation.estimators.estimate import Estimate, estimate_value
from stagewise.evaluation.rollouts import Evaluation, evaluate
from stagewise.evaluation.study.catalogue import suites
from stagewise.evaluation.study.config import Study
from stagewise.evaluation.study.results import load_results
from stagewise.evaluation.study.runner import benchmark

__all__ = [
    "Analysis",
    "Estimate",
    "Evaluation",
    "Study",
    "analyze",
    "benchmark",
    "estimate_value",
    "evaluate",
    "load_results",
    "recommend_table",
    "suites",
]
