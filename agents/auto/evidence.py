"""What `auto` records of its candidates, and how it says why it chose."""

from typing import Any

Report = dict[str, dict[str, Any]]  # by candidate: its value, error and weight, or why it is out


def findings(report: Report, weights: dict[str, float], logged: float) -> dict[str, Any]:
    """For `policy.info`. `logged` is the log's own mean return."""
    ranked = sorted(weights, key=lambda name: -weights[name])
    reason = f"Too few patients to compare candidates, so {ranked[0]} was used."
    if "value" in report[ranked[0]]:
        shares = ", ".join(f"{name} ({weights[name]:.0%})" for name in ranked)
        tried = sum("value" in entry for entry in report.values())
        reason = (
            f"Of {tried} candidates, the likeliest to be best on held-out patients: {shares}. The "
            f"value of {ranked[0]} was estimated at {report[ranked[0]]['value']:.4g}, against the "
            f"log's {logged:.4g}."
        )
    return {"chosen": ranked[0], "candidates": weighted(report, weights), "reason": reason}


def weighted(report: Report, weights: dict[str, float]) -> Report:
    """With each candidate's share in the policy that `auto` returns."""
    return {name: entry | {"weight": weights.get(name, 0.0)} for name, entry in report.items()}
