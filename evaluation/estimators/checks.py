"""Checks of the weights that can fail. Each failure is a plain reason for doubt."""

import math
from typing import Any

import numpy as np

from stagewise.core.utilities.arrays import Array
from stagewise.core.utilities.notes import Note, Topic
from stagewise.evaluation.estimators.bounds import return_range
from stagewise.evaluation.estimators.estimator import Estimand, effective_size
from stagewise.evaluation.estimators.fitted_log import FittedLog
from stagewise.offline_data.features import feature_names

RELIABLE_FROM = 20  # effective patients; with fewer, intervals were seen to cover too seldom
# A check fails only if its miss is both too large for chance and large enough to matter.
_FALSE_ALARMS = 0.01  # the chance that a check fails on right propensities
_IMBALANCE = 0.1  # in standard deviations
_MISCALIBRATION = 0.05  # in probability
_WEIGHT_SLACK = 0.1  # from a mean of 1
_BINS = 5
_FEWEST = 20  # decisions, for a stage to be checked
_RARE, _RARE_SHARE = 0.04, 0.05  # a chance, relative to a uniform one; and the share that may be so


def propensity_doubts(fitted_log: FittedLog) -> list[str]:
    """Whether weighting by the propensities does what it should, whatever the policy."""
    if fitted_log.data.doses:  # these checks are of arms; `policy_doubts` still tests the weights
        return []
    found = (_imbalance(fitted_log), _miscalibration(fitted_log), _stage_weights(fitted_log))
    return [doubt for doubt in found if doubt]


def policy_doubts(estimand: Estimand, decisions: Any = True) -> list[str]:
    """Whether the log says enough about this policy, in these `[n, T]` decisions or in all."""
    size, found = effective_size(estimand.log_ratios[:, -1]), list[str]()
    weights = np.exp(estimand.log_ratios[:, -1].clip(max=300))
    if 0 < size < RELIABLE_FROM:
        said = f"The effective sample size is only {size:.1f}: do not rely on the interval."
        found.append(Note(said, Topic.FEW_PATIENTS))
    elif size and (mean := _off_one(estimand.fitted_log, weights, slice(None), 1)):
        said = (
            f"The weights average {mean:.2g}, not 1, so the propensities are wrong or the log "
            f"lacks some of the patients that the policy would make: do not rely on the interval."
        )
        found.append(Note(said, Topic.WEIGHTS_OFF))
    chances, log = estimand.fitted_log.treatment_chances, estimand.fitted_log.log
    if chances is not None:
        rare = log.available & (chances * log.available.sum(axis=2, keepdims=True) < _RARE)
        counted = log.mask & decisions
        if (share := (estimand.target * rare)[counted].sum() / counted.sum()) > _RARE_SHARE:
            said = (
                f"In {share:.0%} of decisions the policy wants a treatment that such patients "
                "almost never got: do not rely on the interval."
            )
            found.append(Note(said, Topic.RARELY_GIVEN))
    return found


def unseen_weights(estimand: Estimand) -> str:
    """Whether the weights only look even because none of the rare, large ones was drawn.

    Such a log is the likeliest to mislead. Each stage's weights are seen in every patient, so the
    product of their mean squares tells what effective size to expect, whoever matched throughout.
    """
    fitted_log, seen = estimand.fitted_log, effective_size(estimand.log_ratios[:, -1])
    squares = ((fitted_log.agreement(estimand.target) / fitted_log.chances) ** 2).mean(axis=0)
    if seen < RELIABLE_FROM:
        return ""
    expected = len(fitted_log.data) * math.exp(-np.log(squares).sum())
    if expected >= RELIABLE_FROM:
        return ""
    return (
        f"Such a log should have an effective sample size near {expected:.1f}, so it lacks the "
        "patients with the largest weights: do not rely on the interval."
    )


def out_of_range(fitted_log: FittedLog, value: float) -> list[str]:
    """Whether an estimate is one that no policy could have."""
    low, high = return_range(fitted_log.log)
    if low <= value <= high or np.isclose(value, [low, high]).any():
        return []
    return [f"The estimate is outside the range of the returns, which is {low:.3g} to {high:.3g}."]


def no_evidence(estimand: Estimand, decisions: Any = True) -> str:
    """What the policy wants that the log could not have given, in these decisions or in all."""
    log, labels = estimand.fitted_log.log, estimand.fitted_log.data.labels
    wanted = (estimand.target * ~log.available * np.expand_dims(decisions, -1)).sum(axis=0)
    if wanted.sum() < 1e-6:
        return ""
    stage, arm = np.unravel_index(wanted.argmax(), wanted.shape)
    return Note(
        f"The log has no evidence on {wanted.sum() / log.mask.sum():.2g} of the policy's "
        f"decisions, such as treatment {labels[arm]} at stage {stage + 1}: it never gave that to "
        f"such patients.",
        Topic.NO_EVIDENCE,
    )


def _limit(tests: int) -> float:
    from scipy.stats import norm

    return float(norm.isf(_FALSE_ALARMS / 2 / max(tests, 1)))


def _error(fitted_log: FittedLog, terms: Array, patients: Any) -> Array:
    """The standard error of a sum of these patients' terms, whose mean should be 0."""
    if fitted_log.clusters is not None:
        sums = np.zeros((len(fitted_log.clusters), *terms.shape[1:]))
        np.add.at(sums, fitted_log.clusters[patients], terms)
        terms = sums
    return np.sqrt((terms**2).sum(axis=0))


def _off_one(fitted_log: FittedLog, weights: Array, patients: Any, tests: int) -> float | None:
    """The mean of these patients' `weights`, if it is clearly not 1."""
    mean = float(weights.mean())
    chance = _limit(tests) * float(_error(fitted_log, weights - mean, patients)) / len(weights)
    return mean if abs(mean - 1) > max(chance, _WEIGHT_SLACK) else None


def _decisions(fitted_log: FittedLog) -> list[tuple[int, Array]]:
    decided = fitted_log.log.available.sum(axis=2) > 1
    return [(stage, rows) for stage, rows in enumerate(decided.T) if rows.sum() >= _FEWEST]


def _stage_weights(fitted_log: FittedLog) -> str:
    stages = _decisions(fitted_log)
    for stage, rows in stages:
        arms = fitted_log.log.available[rows, stage].sum(axis=1)
        weights = 1 / (arms * fitted_log.chances[rows, stage])
        if mean := _off_one(fitted_log, weights, rows, len(stages)):
            return (
                f"At stage {stage + 1} the weights average {mean:.2f}, not 1: the propensities "
                "seem wrong."
            )
    return ""


def _imbalance(fitted_log: FittedLog) -> str:
    """Each treatment's weighted patients should look like all who could have had it."""
    log, data, found, tests = fitted_log.log, fitted_log.data, [], 0
    names = {"covariate_names": data.covariate_names, "labels": data.labels}
    for stage, rows in _decisions(fitted_log):
        # Latest stage first, as `feature_names` has them. A model may be told less than was logged.
        reach = min(stage + 1, max(fitted_log.window, 2))
        x = log.current[rows, stage + 1 - reach : stage + 1][:, ::-1].reshape(rows.sum(), -1)
        x = _standard(np.column_stack([x, _standard(x) ** 2]))
        given = np.eye(data.arms)[log.actions[rows, stage]] / fitted_log.chances[rows, stage, None]
        excess = given - log.available[rows, stage]
        excess = excess[:, 1:] - excess[:, :1] if data.arms == 2 else excess
        sums = x.T @ excess
        errors = np.column_stack([_error(fitted_log, x * e[:, None], rows) for e in excess.T])
        errors += 1e-12
        tests += int((errors > 1e-9).sum())
        scores = np.abs(sums) / errors * (np.abs(sums) > _IMBALANCE * len(x))
        column, arm = np.unravel_index(scores.argmax(), scores.shape)
        squared, place = divmod(int(column), x.shape[1] // 2)
        name = "the square of " * squared + feature_names(names, stage, "full")[place]
        found.append((scores.max(), stage, name, abs(sums[column, arm]) / len(x)))
    if not found or (worst := max(found))[0] < _limit(tests):
        return ""
    return (
        f"After weighting, the treatments of stage {worst[1] + 1} still differ in {worst[2]}, by "
        f"{worst[3]:.2f} standard deviations: confounding may remain."
    )


def _standard(x: Array) -> Array:
    spread = x.std(axis=0)
    return (x - x.mean(axis=0)) / np.where(spread > 1e-9, spread, np.inf)


def _miscalibration(fitted_log: FittedLog) -> str:
    """Among decisions with about the same chance of a treatment, that share should have got it."""
    log, chances = fitted_log.log, fitted_log.treatment_chances
    if chances is None:
        return ""
    rows = log.available & (log.available.sum(axis=2, keepdims=True) > 1)
    rows[:, :, 0] &= fitted_log.data.arms > 2  # with two arms, one tells all
    predicted, given = chances[rows], np.eye(fitted_log.data.arms)[log.actions][rows]
    if len(predicted) < _FEWEST:
        return ""
    # A fold's level is estimated from the other folds, so it errs against its own patients' share.
    # Binning on that would show a fault where there is none.
    patient, stage, arm = rows.nonzero()
    group = np.unique(
        (log.folds[patient] * len(rows[0]) + stage) * rows.shape[2] + arm, return_inverse=True
    )[1]
    own = (predicted - (np.bincount(group, predicted) / np.bincount(group))[group]).round(9)
    bins = np.searchsorted(np.quantile(own, np.linspace(0, 1, _BINS + 1)[1:-1]), own)
    for chosen in (bins == number for number in np.unique(bins)):
        expected, share = predicted[chosen].mean(), given[chosen].mean()
        error = math.sqrt(expected * (1 - expected) * chosen.sum())
        if fitted_log.clusters is not None:
            error = float(_error(fitted_log, (given - predicted)[chosen], patient[chosen]))
        chance = _limit(_BINS) * error / chosen.sum()
        if abs(share - expected) > max(chance, _MISCALIBRATION):
            return (
                f"The propensities are not calibrated: where they give a treatment {expected:.0%}, "
                f"{share:.0%} got it."
            )
    return ""
