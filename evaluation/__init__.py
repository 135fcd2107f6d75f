"""Scoring policies: true rollouts, off-policy estimates, benchmark studies and their reports."""

from stagewise.evaluation.analysis.recommendations import recommend_table
from stagewise.evaluation.analysis.result import Analysis
from stagewise.evaluation.analysis.run import analyze
from stagewise.evaluation.controls.checking import check_suite
from stagewise.evaluation.design.config import Study
from stagewise.evaluation.estimators.interface import (
    estimate_value,
    estimator_names,
    make_estimator,
)
from stagewise.evaluation.estimators.result import Estimate
from stagewise.evaluation.folders.results import load_results
from stagewise.evaluation.leaderboards.catalogue import suites
from stagewise.evaluation.leaderboards.comparing import Comparison, compare_agents, rank_agents
from stagewise.evaluation.leaderboards.tasks import Task, load_task, load_tasks
from stagewise.evaluation.outcome import Evaluation
from stagewise.evaluation.report.interface import export_results, write_report
from stagewise.evaluation.rollouts import evaluate
from stagewise.evaluation.study.events import Event
from stagewise.evaluation.study.runner import benchmark

__all__ = [
    "Analysis",
    "Comparison",
    "Estimate",
    "Evaluation",
    "Event",
    "Study",
    "Task",
    "analyze",
    "benchmark",
    "check_suite",
    "compare_agents",
    "estimate_value",
    "estimator_names",
    "evaluate",
    "export_results",
    "load_results",
    "load_task",
    "load_tasks",
    "make_estimator",
    "rank_agents",
    "recommend_table",
    "suites",
    "write_report",
]
