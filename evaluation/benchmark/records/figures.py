"""An `Evaluation` as a run's record holds it."""

from typing import Any

from stagewise.evaluation.benchmark.records.run import OVER_FLOOR, UNDER_LIMIT
from stagewise.evaluation.rollouts.outcome import Evaluation

_FURTHER = (*UNDER_LIMIT, *OVER_FLOOR)


def in_full(scored: Evaluation) -> dict[str, Any]:
    """Every figure that its cell has."""
    absent = [name for name in _FURTHER if getattr(scored, name) is None]
    return {key: value for key, value in vars(scored).items() if key not in ("patients", *absent)}


def in_brief(figures: dict[str, Any]) -> dict[str, Any]:
    """Those of `in_full` that are kept of a checkpoint, or of the log's own kind of patient."""
    kept = ("value", "score", "measures", "floor_score", "cost", "within_limit")
    return {name: figures[name] for name in kept if name in figures}
