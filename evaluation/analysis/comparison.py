"""Each regime against the observed care, and the fixed ones against each other."""

import itertools
import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from stagewise.core.errors import StagewiseError
from stagewise.core.utilities.arrays import Array
from stagewise.core.utilities.notes import Note, Topic
from stagewise.evaluation.analysis.sample import Sample, Valued
from stagewise.evaluation.estimators import checks
from stagewise.evaluation.estimators.doubly_robust import logged_terms, robust_terms
from stagewise.evaluation.estimators.estimator import Estimand
from stagewise.evaluation.estimators.fitted_log import FittedLog

OBSERVED = "observed care"
LEVEL = 0.95
_FEWEST_CLUSTERS = 4  # effective ones, among a regime's patients
_ALL_PAIRS_UP_TO = 8  # fixed regimes; beyond that, each is compared with the best
_PAIR = ["regime", "against", "difference", "difference_low", "difference_high", "clear"]


class Comparison(NamedTuple):
    """Values are in the outcome's own units."""

    summary: Any  # a data frame with a row for each regime
    by_fold: Any  # the same for each fold of patients
    pairs: Any  # a row for each pair of fixed regimes, the better first
    better: list[str]  # the regimes that beat the observed care, allowing for their number
    apparent: list[str]  # those whose own intervals say so
    doubts: dict[str, list[str]]  # by regime: why its interval cannot be relied on
    regimes: dict[str, Valued]


def value_regimes(fitted_log: FittedLog, targets: dict[str, Array]) -> dict[str, Valued]:
    """The observed care, and each regime with these probabilities."""
    found = {OBSERVED: Valued(logged_terms(fitted_log), fitted_log.log_ratios(None)[:, -1])}
    for name, target in targets.items():
        estimand = Estimand(fitted_log, target, target)
        found[name] = Valued(robust_terms(estimand), estimand.log_ratios[:, -1])
    return found


def compare(
    fitted_log: FittedLog,
    sample: Sample,
    targets: dict[str, Array],
    learned: Collection[str],
    in_own_units: Callable[[Any], Any],
) -> Comparison:
    """`targets` are each regime's probabilities; a `learned` one's come from other folds."""
    import pandas as pd

    regimes = {k: sample.in_range(v) for k, v in value_regimes(fitted_log, targets).items()}
    folds, direction = fitted_log.log.folds, in_own_units(1.0) - in_own_units(0.0)

    def row(name: str, rows: Any = slice(None)) -> dict[str, Any]:
        figures = sample.figures(regimes[name], rows)
        if not math.isfinite(figures["dr"]):
            raise StagewiseError(
                f"The value of {name} came out as {figures['dr']}. Look for extreme numbers among "
                "the outcomes, weights and propensities."
            )
        return {"regime": name} | figures | {k: in_own_units(figures[k]) for k in ("snipw", "dr")}

    def difference(name: str, other: str, tests: int = 1) -> tuple[float, float, float]:
        # Each fold's patients also shaped the other folds' rules, which can double the variance.
        inflation, level = math.sqrt(2) if name in learned else 1, 1 - (1 - LEVEL) / tests
        return sample.difference(regimes[name], regimes[other], level, inflation, other == OBSERVED)

    def in_units(column: str, found: tuple[float, float, float]) -> dict[str, float]:
        low, high = sorted(direction * end for end in found[1:])
        return {column: direction * found[0], f"{column}_low": low, f"{column}_high": high}

    gains = {name: difference(name, OBSERVED) for name in targets}
    rows = [row(OBSERVED), *(row(name) | in_units("change", gains[name]) for name in targets)]
    ranked = sorted(targets, key=lambda name: -gains[name][0])
    doubts = {
        name: _doubts(Estimand(fitted_log, own, own), sample, regimes[name])
        for name, own in targets.items()
    }
    fixed = [
        name
        for name in ranked
        if name not in learned and np.isfinite(regimes[name].log_weights).any()
    ]
    tests = max(math.comb(len(fixed), 2), 1)
    pairs = [
        {"regime": name, "against": other}
        | in_units("difference", difference(name, other))
        | {"clear": difference(name, other, tests)[1] > 0}
        for name, other in itertools.combinations(fixed, 2)
        if len(fixed) <= _ALL_PAIRS_UP_TO or name == fixed[0]
    ]
    by_fold = [
        {"split": int(fold) + 1} | row(name, folds == fold)
        for fold in np.unique(folds)
        for name in regimes
    ]
    return Comparison(
        pd.DataFrame(rows),
        pd.DataFrame(by_fold),
        pd.DataFrame(pairs, columns=_PAIR),
        [name for name in ranked if difference(name, OBSERVED, len(targets))[1] > 0],
        [name for name in ranked if gains[name][1] > 0],
        doubts,
        regimes,
    )


def _doubts(estimand: Estimand, sample: Sample, regime: Valued) -> list[str]:
    """Of the decisions that the regime reaches: those of patients who have followed it so far."""
    reached = np.isfinite(np.pad(estimand.log_ratios[:, :-1], ((0, 0), (1, 0))))
    found = [*filter(None, [checks.no_evidence(estimand, reached)])]
    found += checks.policy_doubts(estimand, reached)
    clustered = len(np.unique(sample.clusters)) < len(sample.clusters)
    if sample.figures(regime)["effective_size"] < checks.RELIABLE_FROM:
        found.append(Note("", Topic.FEW_PATIENTS))
    elif clustered and sample.effective_clusters(regime) < _FEWEST_CLUSTERS:
        found.append(Note("", Topic.FEW_CLUSTERS))
    return found
