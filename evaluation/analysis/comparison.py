"""Each regime against the observed care, on the whole cross-fitted sample."""

import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from stagewise.evaluation.estimators import checks
from stagewise.evaluation.estimators.doubly_robust import logged_terms, robust_terms
from stagewise.evaluation.estimators.estimator import Estimand, effective_size, mean_of, relative
from stagewise.evaluation.estimators.fitted_log import FittedLog
from stagewise.offline_data.nuisance.terms import Array

OBSERVED = "observed care"
_LEVEL = 0.95


class Comparison(NamedTuple):
    """Values are in the outcome's own units."""

    summary: Any  # a data frame with a row for each regime
    by_fold: Any  # the same for each fold of patients
    better: list[str]  # the regimes that beat the observed care, allowing for their number
    doubts: dict[str, list[str]]  # by regime


def compare(
    fitted_log: FittedLog,
    targets: dict[str, Array],
    learned: Collection[str],
    in_own_units: Callable[[Any], Any],
) -> Comparison:
    """`targets` are each regime's probabilities; a `learned` one's come from other folds."""
    import pandas as pd

    estimands = {name: Estimand(fitted_log, target, target) for name, target in targets.items()}
    terms = {name: robust_terms(estimand) for name, estimand in estimands.items()}
    observed = logged_terms(fitted_log)
    outcome = fitted_log.data.outcome.numpy()
    folds = fitted_log.log.folds
    weights = {name: estimand.log_ratios[:, -1] for name, estimand in estimands.items()}
    terms = {OBSERVED: observed} | terms
    weights = {OBSERVED: fitted_log.log_ratios(None)[:, -1]} | weights
    direction = in_own_units(1.0) - in_own_units(0.0)

    def values(name: str, rows: Any) -> dict[str, Any]:
        own = relative(weights[name][rows])
        weighted = own @ outcome[rows] / own.sum() if own.any() else math.nan
        return {
            "regime": name,
            "snipw": in_own_units(weighted),
            "dr": in_own_units(terms[name][rows].mean()),
            "effective_size": effective_size(weights[name][rows]),
            "matched": float(np.isfinite(weights[name][rows]).sum()),
        }

    rows, better, doubts = [values(OBSERVED, slice(None))], [], {}
    for name, estimand in estimands.items():
        gain = mean_of(terms[name] - observed)
        spread = gain.spread
        if name in learned:
            # Each fold's patients also shaped the other folds' rules, which can double the
            # variance.
            spread = spread._replace(stderr=math.sqrt(2) * spread.stderr)
        low, high = sorted(direction * end for end in spread.interval(gain.value, _LEVEL))
        rows.append(
            values(name, slice(None))
            | {"change": direction * gain.value, "change_low": low, "change_high": high}
        )
        doubts[name] = [
            *filter(None, [checks.no_evidence(estimand)]),
            *checks.policy_doubts(estimand),
        ]
        if spread.interval(gain.value, 1 - (1 - _LEVEL) / len(estimands))[0] > 0:
            better.append(name)
    by_fold = [
        {"split": int(fold) + 1} | values(name, folds == fold)
        for fold in np.unique(folds)
        for name in terms
    ]
    return Comparison(pd.DataFrame(rows), pd.DataFrame(by_fold), better, doubts)
