"""The built-in estimators, and the doubts that go with an estimate."""

import dataclasses
import warnings
from typing import Annotated, Any

import numpy as np

from stagewise.core.adapters import as_policy
from stagewise.core.doses import needs_arms
from stagewise.core.errors import NoMatchError, PositivityWarning, StagewiseError, unknown
from stagewise.core.policy import Policy
from stagewise.core.seeding import borrowed_global_rng, derive_seed
from stagewise.core.utilities.options import Between, Count, Index, Options, Positive
from stagewise.evaluation.estimators import checks, k_ipwe
from stagewise.evaluation.estimators.dose_log import DoseLog
from stagewise.evaluation.estimators.doubly_robust import dr
from stagewise.evaluation.estimators.estimator import (
    Estimand,
    Method,
    PointEstimate,
    effective_size,
)
from stagewise.evaluation.estimators.fitted_log import FittedLog, History, Memo
from stagewise.evaluation.estimators.fitted_q import fitted_q
from stagewise.evaluation.estimators.marginal import mis
from stagewise.evaluation.estimators.model_based import model_based
from stagewise.evaluation.estimators.normal_scores import NormalScores
from stagewise.evaluation.estimators.normalised import wdr, wpdis
from stagewise.evaluation.estimators.pooled_q import fqe
from stagewise.evaluation.estimators.result import Estimate
from stagewise.evaluation.estimators.weighting import ipw, pdis, snipw
from stagewise.evaluation.estimators.widening import (
    Interval,
    for_unseen_patients,
    spanning,
    thinnest_stage,
)
from stagewise.offline_data import Dataset

METHODS = {
    "ipw": Method("Importance sampling of whole trajectories", ipw, "matches", checked_by="snipw"),
    "snipw": Method("Weighted (self-normalised) importance sampling", snipw, "matches"),
    "pdis": Method("Per-decision importance sampling", pdis, "early matches", checked_by="wpdis"),
    "wpdis": Method("Weighted per-decision importance sampling", wpdis, "early matches"),
    "mis": Method("Marginalised importance sampling", mis, "early matches", needs_state=True),
    "k-ipwe": k_ipwe.METHOD,
    "fitted-q": Method(
        "Backward regression, with a model of Q for each stage",
        fitted_q,
        "model",
        checked_by="wdr",
        needs_state=True,
    ),
    "fqe": Method(
        "Fitted-Q evaluation (FQE), with one model for all stages",
        fqe,
        "model",
        checked_by="wdr",
        needs_state=True,
    ),
    "model-based": Method(
        "Rollouts in a model that is learned from the log", model_based, "model", checked_by="wdr"
    ),
    "dr": Method("Doubly robust, cross-fitted over patients", dr, "model"),
    "wdr": Method("Weighted doubly robust", wdr, "model"),
}
Level = Annotated[float, Between(0.01, 0.9999, "a number between 0 and 1")]


@dataclasses.dataclass(frozen=True, kw_only=True)
class BuiltIn(Options):
    """A built-in estimator, as `NAME` or `NAME:VARIANT`, with the options of `estimate_value`."""

    name: str
    level: Level = 0.95
    k: int | None = None
    average: bool = False
    folds: Count = 5
    train: Dataset | None = None
    history: History | None = None
    outcome_model: Any = None
    propensity_model: Any = None
    seed: Index = 0
    bandwidth: Positive | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.share(Memo())
        for option in self._own().keys() - set(METHODS[parse_estimator(self.name)[0]].options):
            owner = next(other for other in METHODS if option in METHODS[other].options)
            raise StagewiseError(
                f"{' and '.join(METHODS[owner].options)} apply to method={owner!r} only."
            )

    def share(self, memo: Memo) -> None:
        """Keep fitted models in `memo`, which other estimators with these options may use too."""
        vars(self)["_memo"] = memo

    def _own(self) -> dict[str, Any]:
        own = {"k": self.k, "average": self.average or None}
        return {name: value for name, value in own.items() if value is not None}

    def __call__(self, policy: Any, data: Dataset) -> Estimate:
        if self.folds < 2 or len(data) < 2:
            raise StagewiseError("An estimate needs at least 2 patients and 2 folds.")
        if self.train is not None and self.train.covariates.shape[1:] != data.covariates.shape[1:]:
            raise StagewiseError("train must have the same horizon and covariates as data.")
        policy = as_policy(policy)
        policy.check_fits(data.horizon, data.covariates.shape[2], data.arms)
        method, options, estimated = parse_estimator(self.name, data.horizon)
        data = data.replace(propensities=None) if estimated else data
        names = ("train", "history", "outcome_model", "propensity_model", "folds", "seed")
        models = {name: getattr(self, name) for name in names}
        memo = vars(self)["_memo"].of(data, self.seed)
        with borrowed_global_rng(derive_seed(self.seed, "policy")):
            estimand = ask(policy, data, self.level, self.bandwidth, **models, memo=memo)
            return estimate(estimand, method, **options | self._own())


def ask(
    policy: Policy,
    data: Dataset,
    level: float = 0.95,
    bandwidth: float | None = None,
    **models: Any,
) -> Estimand:
    """A policy's value, to be estimated from a log. `models` are fields of `FittedLog`."""
    train, models["policy"] = models.get("train"), policy
    # A researcher's own model may be right only for the covariates as they were logged.
    if all(models.get(name) is None for name in ("outcome_model", "propensity_model")):
        models["scores"] = NormalScores(train or data)
    if data.doses:
        if models.get("propensity_model") is not None:
            raise needs_arms("A propensity_model")
        doses = DoseLog(data, **models, bandwidth=bandwidth)
        return Estimand(doses, doses.target, doses.source_target, level, policy)
    if bandwidth is not None:
        raise StagewiseError("bandwidth applies to a log of doses only.")
    target = policy.probabilities(data).numpy()
    source_target = target if train is None else policy.probabilities(train).numpy()
    return Estimand(FittedLog(data, **models), target, source_target, level, policy)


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
        warnings.warn(gap, PositivityWarning, stacklevel=4)
    notes = [
        *filter(None, gaps),
        *checks.policy_doubts(estimand),
        *checks.propensity_doubts(fitted_log),
        *([] if point.notes else checks.out_of_range(fitted_log, point.value)),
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
    if METHODS[method].needs_state and not fitted_log.sees_all_memory:
        notes.append(
            f"The policy has a memory that is too large or not an array by patient, so {method} "
            "cannot follow it and may be biased. wdr and model-based can."
        )
    if estimand.outcome.min() == estimand.outcome.max():
        notes.append(
            "All returns are the same, so the log cannot say how far the value may be off."
        )
    return Estimate(
        method,
        point.value,
        point.spread.stderr,
        _interval(estimand, METHODS[method], point, size),
        size,
        int(np.isfinite(own).sum()),
        len(own),
        "estimated" if fitted_log.estimated else "logged",
        (*map(str, notes), *point.notes),
    )


def _interval(estimand: Estimand, method: Method, point: PointEstimate, size: float) -> Interval:
    """`size` is the effective one of the estimator's own weights."""
    patients = thinnest_stage(estimand)
    if method.rests_on != "model":
        patients = min(patients, size)
    points = [point, METHODS[method.checked_by].point(estimand)] if method.checked_by else [point]
    own = (one.interval or one.spread.interval(one.value, estimand.level) for one in points)
    return spanning(*own, *(for_unseen_patients(estimand, one.value, patients) for one in points))


def _unmatched(estimand: Estimand, method: str, stages: str) -> str:
    """What an estimate rests on when nobody followed the policy, or an error if on nothing."""
    log, rests_on = estimand.fitted_log.log, METHODS[method].rests_on
    message = f"Nobody among the {len(log.mask)} patients matched the policy at {stages}"
    total_only = not log.rewards[log.goes_on].any()
    unseen = total_only or not np.isfinite(estimand.log_ratios[:, 0]).any()
    if rests_on == "matches" or (rests_on == "early matches" and unseen):
        advice = checks.no_evidence(estimand) or "Try fqe or fitted-q, or more patients."
        raise NoMatchError(f"{message}, so {method} has no estimate. {advice}")
    return f"{message}, so the estimate " + (
        "rests on a model." if rests_on == "model" else "omits later stages."
    )
