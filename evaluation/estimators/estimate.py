"""A policy's value, estimated from a log that another policy made."""

import warnings
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from stagewise.core.adapters import as_policy
from stagewise.core.doses import needs_arms
from stagewise.core.errors import NoMatchError, PositivityWarning, StagewiseError, unknown
from stagewise.core.options import Between, Count, Positive, check
from stagewise.core.policy import Policy
from stagewise.evaluation.estimators import checks, doubly_robust, fitted_q, k_ipwe, weighting
from stagewise.evaluation.estimators.dose_log import DoseLog
from stagewise.evaluation.estimators.estimator import Estimand, Estimator, effective_size
from stagewise.evaluation.estimators.fitted_log import FittedLog, History
from stagewise.offline_data import Dataset

METHODS = {
    "ipw": Estimator(weighting.ipw, "matches"),
    "snipw": Estimator(weighting.snipw, "matches"),
    "pdis": Estimator(weighting.pdis, "early matches"),
    "k-ipwe": k_ipwe.ESTIMATOR,
    "fitted-q": Estimator(fitted_q.fitted_q, "model"),
    "dr": Estimator(doubly_robust.dr, "model"),
}
_Level = Annotated[float, Between(0.01, 0.9999, "a number between 0 and 1")]


@dataclass(frozen=True)
class Estimate:
    """An off-policy estimate, with what is needed to judge it."""

    method: str
    value: float
    stderr: float
    interval: tuple[float, float]
    effective_sample_size: float  # (sum of weights)^2 / (sum of squared weights)
    matched: int  # patients whom the policy could have treated as logged at every stage
    patients: int
    propensities: str  # "logged" or "estimated"
    notes: tuple[str, ...]  # reasons for doubt


def estimate_value(
    policy: Any,
    data: Dataset,
    method: str = "snipw",
    *,
    level: float = 0.95,
    k: int | None = None,
    average: bool = False,
    folds: int = 5,
    train: Dataset | None = None,
    history: History | None = None,
    outcome_model: Any = None,
    propensity_model: Any = None,
    seed: int = 0,
    bandwidth: float | None = None,
) -> Estimate:
    """Estimate the mean outcome under `policy`, from patients that it was not fitted to.

    Args:
        policy: anything that `as_policy` takes.
        data: the log. Propensities are estimated if it has none.
        method: `ipw`; `snipw`, self-normalised (the paper's empirical value); `pdis`, per-decision;
            `k-ipwe`; `fitted-q`; or `dr`, doubly robust and cross-fitted.
        level: of the confidence interval.
        k: for `k-ipwe`, the number of matching stages, by default all. Padding counts as matching.
        average: for `k-ipwe`, divide by the number of ways to match k stages, as the paper's proof
            does. By default they are summed, as in its Proposition 1.
        folds: for cross-fitting.
        train: other patients to fit the models on, instead of `data` or its folds.
        history: what the models see. By default, propensities see as many earlier stages as fit in
            300 columns, and so does Q unless there are stage rewards.
        outcome_model: a scikit-learn regressor for Q. By default, the best of a linear model, one
            with curves and products, and boosted trees, on held-out patients.
        propensity_model: a scikit-learn classifier; it is used even if propensities were logged.
        seed: for the folds and the bootstrap.
        bandwidth: for doses, the standard deviation of the kernel that stands in for a match, as a
            share of the range. By default it shrinks with the number of patients.

    Raises:
        NoMatchError: if the method rests on matching patients alone, and there are none.
    """
    if not isinstance(method, str) or method not in METHODS:
        raise unknown("method", method, METHODS)
    check("level", level, _Level)
    check("history", history, History | None)
    if check("folds", folds, Count) < 2 or len(data) < 2:
        raise StagewiseError("An estimate needs at least 2 patients and 2 folds.")
    options: dict[str, Any] = ({} if k is None else {"k": k}) | (
        {"average": True} if average else {}
    )
    for name in options.keys() - set(METHODS[method].options):
        owner = next(other for other in METHODS if name in METHODS[other].options)
        raise StagewiseError(
            f"{' and '.join(METHODS[owner].options)} apply to method={owner!r} only."
        )
    if train is not None and train.covariates.shape[1:] != data.covariates.shape[1:]:
        raise StagewiseError("train must have the same horizon and covariates as data.")
    policy = as_policy(policy)
    policy.check_fits(data.horizon, data.covariates.shape[2], data.arms)
    models = {"train": train, "history": history, "outcome_model": outcome_model, "folds": folds}
    models |= {"propensity_model": propensity_model, "seed": seed}
    return estimate(ask(policy, data, level, bandwidth, **models), method, **options)


def ask(
    policy: Policy,
    data: Dataset,
    level: float = 0.95,
    bandwidth: float | None = None,
    **models: Any,
) -> Estimand:
    """A policy's value, to be estimated from a log. `models` are fields of `FittedLog`."""
    if data.doses:
        if models.get("propensity_model") is not None:
            raise needs_arms("A propensity_model")
        doses = DoseLog(
            data, **models, policy=policy, bandwidth=check("bandwidth", bandwidth, Positive | None)
        )
        return Estimand(doses, doses.target, doses.source_target, level)
    if bandwidth is not None:
        raise StagewiseError("bandwidth applies to a log of doses only.")
    target, train = policy.probabilities(data).numpy(), models.get("train")
    source_target = target if train is None else policy.probabilities(train).numpy()
    return Estimand(FittedLog(data, **models), target, source_target, level)


def parse_estimator(name: object, horizon: int = 1) -> tuple[str, dict[str, Any], bool]:
    """The method and options of a study's `NAME` or `NAME:VARIANT`, and whether to ignore the
    logged propensities, as every method's variant `estimated` does."""
    method, _, variant = str(name).partition(":")
    if method in METHODS:
        options = {} if variant in ("", "estimated") else METHODS[method].variant(variant, horizon)
        if options is not None:
            return method, options, variant == "estimated"
    raise unknown("estimator", name, METHODS)


def estimate(estimand: Estimand, method: str, **options: Any) -> Estimate:
    """`estimate_value`, on a log whose fitted models several estimates can share."""
    if estimand.fitted_log.data.doses and not METHODS[method].takes_doses:
        raise needs_arms(method, ", or use snipw, dr or fitted-q")
    fitted_log, point = estimand.fitted_log, METHODS[method].point(estimand, **options)
    own = estimand.log_ratios[:, -1]
    size = effective_size(own if point.log_weights is None else point.log_weights)
    gaps = [
        checks.no_evidence(estimand),
        "" if size else _unmatched(estimand, method, point.matching),
    ]
    for gap in filter(None, gaps):
        warnings.warn(gap, PositivityWarning, stacklevel=3)
    notes = [
        *filter(None, gaps),
        *checks.policy_doubts(estimand),
        *checks.propensity_doubts(fitted_log),
    ]
    if METHODS[method].rests_on != "model" and (unseen := checks.unseen_weights(estimand)):
        notes.append(unseen)
    if (
        isinstance(fitted_log, DoseLog)
        and fitted_log.smoothed
        and METHODS[method].rests_on != "model"
    ):
        notes.append(
            f"This is the value of the policy with noise of sd {fitted_log.bandwidth:.2g} times "
            "the range on its doses. The interval does not allow for that, and dr corrects for it."
        )
    return Estimate(
        method,
        point.value,
        point.spread.stderr,
        point.interval or point.spread.interval(point.value, estimand.level),
        size,
        int(np.isfinite(own).sum()),
        len(own),
        "estimated" if fitted_log.estimated else "logged",
        (*map(str, notes), *point.notes),
    )


def _unmatched(estimand: Estimand, method: str, stages: str) -> str:
    """What an estimate rests on when nobody followed the policy, or an error if on nothing."""
    log, rests_on = estimand.fitted_log.log, METHODS[method].rests_on
    message = f"Nobody among the {len(log.mask)} patients matched the policy at {stages}"
    total_only = not log.rewards[np.pad(log.mask[:, 1:], ((0, 0), (0, 1)))].any()
    unseen = total_only or not np.isfinite(estimand.log_ratios[:, 0]).any()
    if rests_on == "matches" or (rests_on == "early matches" and unseen):
        advice = checks.no_evidence(estimand) or "Try fitted-q, or more patients."
        raise NoMatchError(f"{message}, so {method} has no estimate. {advice}")
    return f"{message}, so the estimate " + (
        "rests on a model." if rests_on == "model" else "omits later stages."
    )
