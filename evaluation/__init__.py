"""Scoring policies: true rollouts, off-policy estimates, benchmark studies and their reports."""

from stagewise.evaluation.analysis.recommendations import recommend_table
from stagewise.evaluation.analysis.result import Analysis
from stagewise.evaluation.analysis.run import analyze
from stagewise.evaluation.benchmark.checking import check_suite
from stagewise.evaluation.benchmark.freezing import freeze
from stagewise.evaluation.benchmark.plan.study import Study
from stagewise.evaluation.benchmark.plan.suites import suites
from stagewise.evaluation.benchmark.rank.comparing import Comparison, compare_agents, rank_agents
from stagewise.evaluation.benchmark.report.interface import export_results, write_report
from stagewise.evaluation.benchmark.run.events import Event
from stagewise.evaluation.benchmark.runner import benchmark
from stagewise.evaluation.benchmark.store.results import load_results
from stagewise.evaluation.benchmark.tasks import Task, load_task, load_tasks
from stagewise.evaluation.benchmark.tuning import tune
from stagewise.evaluation.diagnosis.answers import Finding
from stagewise.evaluation.diagnosis.interface import diagnose
from stagewise.evaluation.diagnosis.result import Diagnosis
from stagewise.evaluation.diagnosis.truth import LogTruth, log_truth
from stagewise.evaluation.estimators.interface import (
    estimate_value,
    estimator_names,
    make_estimator,
)
from stagewise.evaluation.estimators.result import Estimate
from stagewise.evaluation.rollouts.interface import evaluate
from stagewise.evaluation.rollouts.outcome import Evaluation

__all__ = [
    "Analysis",
    "Comparison",
    "Diagnosis",
    "Estimate",
    "Evaluation",
    "Event",
    "Finding",
    "LogTruth",
    "Study",
    "Task",
    "analyze",
    "benchmark",
    "check_suite",
    "compare_agents",
    "diagnose",
    "estimate_value",
    "estimator_names",
    "evaluate",
    "export_results",
    "freeze",
    "load_results",
    "load_task",
    "load_tasks",
    "log_truth",
    "make_estimator",
    "rank_agents",
    "recommend_table",
    "suites",
    "tune",
    "write_report",
]
