"""The forms of a result folder's JSON, as `require_fields` takes them."""

from stagewise.core.utilities.json_values import NUMBER

FIGURE = (None, *NUMBER)
SEED = range(2**63)
STATUS = {"ok", "failed", "not applicable"}
VERSIONS = {str: str}
CELL = {
    "scenario": str,
    "patients": int,
    "behavior": str,
    "feedback": {"total", "stage", "online"},
    "horizon": (None, int),
    "floor_policy?": str,
    "scored_on?": dict,
}
_ENTRANT = {
    "agent": str,
    "options": dict,
    "sweep?": str,
    "log?": str,
    "hide?": [str],
    "submitted?": bool,
}
_TAGS: dict[str, object] = {"tags": [str]}
STUDY = {
    **dict.fromkeys(("name", "description", "device", "leaderboard?", "ranked_by?"), str),
    "seeds": range(1, 10**6 + 1),
    "first_seed": SEED,
    "eval_patients": int,
    "online_steps?": (None, int),
    "estimators": [str],
    "cells": [CELL],
    "agents": {str: _ENTRANT},
    "estimator_settings?": {str: _ENTRANT},
    "control_settings?": {str: {"ability": str, "with": _ENTRANT, "without": _ENTRANT}},
    "problem_names?": {str: str},
    "briefs?": [dict.fromkeys(("problem", "question", "harm", "reachable"), str) | _TAGS],
    "ladder?": bool,
    "departures?": [str],
    "notes?": [str],
    "problems?": [str],
    "curve_patients?": int,
    "paper?": [{str: dict}],
    "versions": [VERSIONS],
}
_FIGURES = (
    *("value", "stderr", "accuracy", "regret", "score", "oracle_value", "random_value"),
    *("fit_seconds", "score_stderr", "forbidden", "distance", "horizon"),
)
# The fields of an `Evaluation` that a run has only if its cell has a limit, or a floor.
UNDER_LIMIT = ("limit", "cost", "cost_stderr", "within_limit")
OVER_FLOOR = ("floor_value", "floor_score", "floor_score_stderr")
_FURTHER: dict[str, object] = {f"{name}?": FIGURE for name in (*UNDER_LIMIT, *OVER_FLOOR)}
_FURTHER["within_limit?"] = (None, bool)
_BRIEF: dict[str, object] = {"value": FIGURE, "score": FIGURE, "measures": {str: FIGURE}}
_ESTIMATE = {"value": FIGURE, "interval": [FIGURE], "size?": FIGURE, "noted?": bool}
RUN = {
    "cell": CELL,
    "agent": str,
    "seed": SEED,
    "status": STATUS,
    **{f"{name}?": FIGURE for name in _FIGURES},
    **dict.fromkeys(("error?", "traceback?", "device?", "code?"), str),
    **dict.fromkeys(("reference?", "privileged?", "stored?", "submitted?"), bool),
    **{name: {str: FIGURE} for name in ("measures?", "measure_stderrs?")},
    **{name: [FIGURE] for name in ("stage_accuracy?", "stage_weights?", "true_weights?")},
    "oracle?": {"", "exact", "upper bound", "reference"},
    "versions?": VERSIONS,
    "warnings?": [str],
    "estimates?": {str: (None, _ESTIMATE)},
    "estimators?": [str],
    **_FURTHER,
    "frontier?": (None, [{"cost": NUMBER, "value": NUMBER}]),
    "at_home?": (None, _BRIEF | _FURTHER),
    "curve?": [_BRIEF | _FURTHER | {"step": int}],
    "ladder?": (None, [{"truth": NUMBER} | {f"{k.rstrip('?')}?": v for k, v in _ESTIMATE.items()}]),
    "info?": dict,
}
# What a successful run must have: an agent's, and an estimator's on a ladder.
SCORED = {"value": float, "score": float, "oracle": str}
LADDER = {"oracle_value": NUMBER, "random_value": NUMBER, "ladder": list}
