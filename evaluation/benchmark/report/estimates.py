"""Off-policy estimates as tables: every one, and each estimator's record on agents' policies."""

from typing import Any

import numpy as np
import pandas as pd

from stagewise.evaluation.benchmark.records.ladder_scores import in_points, rank_correlation
from stagewise.evaluation.benchmark.store.results import SETTING

_RUN = [*SETTING, "changes", "seed"]
_PLACE = ["problem", "track"]
_FIGURES = ["estimate", "estimate_low", "estimate_high", "true_value", "estimated_score"]
_FIGURES += ["true_score", "effective_size", "noted"]


def _row(run: dict[str, Any], found: dict[str, Any] | None, truth: float) -> dict[str, Any]:
    found = found or {}
    value, ends = found.get("value"), found.get("interval", (None, None))
    scores = in_points([value, truth], run["random_value"], run["oracle_value"])
    figures = np.array([value, *ends, truth, *scores], float).tolist()
    figures += [found.get("size", 0.0), found.get("noted", True)]
    return {key: run[key] for key in (*_RUN, *_PLACE)} | dict(zip(_FIGURES, figures, strict=True))


def of_agents(runs: Any) -> Any:
    """A row for each run and estimator. The estimate is empty where there was none."""
    rows = [
        {"agent": run["agent"], "estimator": name, "setting": run["setting"]}
        | {"trial": run.get("trial")}
        | _row(run, found, run["value"])
        for run in runs.dropna(subset="estimates").to_dict("records")
        for name, found in run["estimates"].items()
    ]
    columns = ["agent", "estimator", "setting", *_RUN, *_FIGURES, *_PLACE]
    return pd.DataFrame(rows, columns=[*columns, "trial"] if "trial" in runs else columns)


def of_ladders(runs: Any) -> Any:
    """A row for each run and policy of its ladder."""
    rows = [
        {"estimator": run["estimator"], "policy": number} | _row(run, entry, entry["truth"])
        for run in runs.dropna(subset="ladder").to_dict("records")
        for number, entry in enumerate(run["ladder"], start=1)
    ]
    return pd.DataFrame(rows, columns=["estimator", "problem", "policy", *_RUN, *_FIGURES, "track"])


def score_estimators(runs: Any) -> Any:
    """Each estimator against the true values. Ranks are compared within a seed, over policies."""
    rows, keys = [], ["track", "setting", "horizon", "estimator"]
    for key, group in of_agents(runs).groupby(keys, sort=False, dropna=False):
        found = group.dropna(subset="estimate")
        errors = found["estimate"] - found["true_value"]
        stated = found.dropna(subset="estimate_low")
        covered = stated["true_value"].between(stated["estimate_low"], stated["estimate_high"])
        ranks = [
            rank_correlation(one["estimate"].to_numpy(), one["true_value"].to_numpy())
            for _, one in found.groupby("seed")
            if one["true_value"].nunique() > 1
        ]
        rows.append(
            dict(zip(keys, key, strict=True))
            | {"estimates": len(found), "unmatched": len(group) - len(found)}
            | {"bias": errors.mean(), "rmse": (errors**2).mean() ** 0.5}
            | {"coverage": covered.mean(), "noted": found["noted"].astype(float).mean()}
            | {"coverage_unnoted": covered[~stated["noted"].astype(bool)].mean()}
            | {"rank_correlation": pd.Series(ranks, dtype=float).mean()}
            | {"effective_size": group["effective_size"].median()}
        )
    return pd.DataFrame(rows)
