"""A policy's value, estimated from a log that another policy made."""

import math
import warnings
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np

from stagewise.core.adapters import as_policy
from stagewise.core.errors import NoMatchError, PositivityWarning, StagewiseError
from stagewise.core.options import Between, Count, check
from stagewise.core.seeding import assign_folds, derive_seed
from stagewise.evaluation.estimators.nuisance import Array, Log, fit_propensities, fit_q
from stagewise.offline_data import Dataset
from stagewise.offline_data.features import Scaling

Method = Literal["ipw", "snipw", "pdis", "k-ipwe", "fitted-q", "dr"]
_Level = Annotated[float, Between(0.01, 0.9999, "a number between 0 and 1")]
_BOOTSTRAPS = 40
_FEW = 10  # an effective sample size below this makes a normal interval unreliable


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
    method: Method = "snipw",
    *,
    level: float = 0.95,
    k: int | None = None,
    average: bool = False,
    folds: int = 5,
    train: Dataset | None = None,
    history: Literal["current", "full"] | None = None,
    outcome_model: Any = None,
    propensity_model: Any = None,
    seed: int = 0,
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
        history: what the Q models see. By default `current` with stage rewards, otherwise `full`.
        outcome_model: a scikit-learn regressor for Q, instead of ridge regression.
        propensity_model: a scikit-learn classifier; it is used even if propensities were logged.
        seed: for the folds and the bootstrap.

    Raises:
        NoMatchError: if the method rests on matching patients alone, and there are none.
    """
    check("method", method, Method)
    check("level", level, _Level)
    check("history", history, Literal["current", "full"] | None)
    if check("folds", folds, Count) < 2 or len(data) < 2:
        raise StagewiseError("An estimate needs at least 2 patients and 2 folds.")
    if method != "k-ipwe" and (k is not None or average):
        raise StagewiseError("k and average apply to method='k-ipwe' only.")
    if train is not None and train.covariates.shape[1:] != data.covariates.shape[1:]:
        raise StagewiseError("train must have the same horizon and covariates as data.")
    data.check_positivity()
    policy, scaling = as_policy(policy), Scaling.fit(train or data)
    policy.check_fits(data.horizon, data.covariates.shape[2], data.arms)
    log = Log.of(policy, data, scaling)
    source = log if train is None else Log.of(policy, train, scaling)
    full = history == "full" or (history is None and data.rewards is None)

    # Each entry: the patients to fit models on, and the rows of the log to apply them to.
    splits: list[tuple[Log, Any]] = [(source, slice(None))]
    if method == "dr" and train is None:
        fold = assign_folds(len(data), folds, seed).numpy()
        splits = [(log.take(fold != held), fold == held) for held in np.unique(fold)]
    known = data.propensities if propensity_model is None else None
    chances = np.ones(log.mask.shape) if known is None else known.numpy()
    q = np.zeros(log.target.shape)
    for fitted_on, rows in splits:
        if known is None:
            chances[rows] = fit_propensities(fitted_on, log.take(rows), propensity_model)
        if method in ("fitted-q", "dr"):
            q[rows] = fit_q(fitted_on, log.take(rows), full, outcome_model)

    with np.errstate(divide="ignore"):
        log_ratios = np.cumsum(np.log(log.agreement) - np.log(chances), axis=1)
    matched, log_weights = int(np.isfinite(log_ratios[:, -1]).sum()), log_ratios[:, -1]
    if method == "k-ipwe":
        log_weights = _log_k_matches(log, k, average) - np.log(chances).sum(axis=1)
    weights = _relative(log_weights)
    size = float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0
    notes = _doubts(size, method, k, log)

    outcome, freedom = data.outcome.numpy(), len(data) - 1.0
    values = (q * log.target).sum(axis=2)
    if method == "snipw":
        value, freedom = float(weights @ outcome / weights.sum()), size - 1
        spread = float(np.linalg.norm(weights * (outcome - value)) / weights.sum())
        stderr = spread * math.sqrt(size / freedom) if freedom > 1e-9 else math.inf
    elif method == "fitted-q":
        value, freedom = float(values[:, 0].mean()), _BOOTSTRAPS - 1
        stderr = _bootstrap_stderr(source, log, full, outcome_model, seed)
    elif method in ("pdis", "dr"):  # per-decision IPW is the doubly robust estimate with Q = 0
        errors = log.rewards + np.pad(values[:, 1:], ((0, 0), (0, 1))) - log.logged(q)
        value, stderr = _weighted_mean(log_ratios, errors, values[:, 0])
    else:
        value, stderr = _weighted_mean(log_weights[:, None], outcome[:, None], values[:, 0])

    from scipy.stats import t

    margin = float(t.ppf((1 + level) / 2, max(freedom, 1))) * stderr
    how = "estimated" if known is None else "logged"
    interval = (value - margin, value + margin)
    return Estimate(method, value, stderr, interval, size, matched, len(data), how, notes)


def _relative(log_weights: Array) -> Array:
    """Weights divided by the largest, which cannot overflow."""
    largest = log_weights.max()
    return np.exp(log_weights - largest) if np.isfinite(largest) else np.zeros_like(log_weights)


def _weighted_mean(log_weights: Array, terms: Array, offsets: Array) -> tuple[float, float]:
    """The mean of offset + sum_t weight_t term_t over patients, and its standard error."""
    largest = max(float(log_weights.max()), 0.0)
    if largest > 650:
        raise StagewiseError(
            f"A patient's weight is 10^{largest / math.log(10):.0f}, too large for a number. "
            "Use method='snipw' or 'fitted-q'."
        )
    scaled = offsets * math.exp(-largest) + (np.exp(log_weights - largest) * terms).sum(axis=1)
    spread = float(scaled.std(ddof=1)) / math.sqrt(len(scaled))
    return float(scaled.mean()) * math.exp(largest), spread * math.exp(largest)


def _log_k_matches(log: Log, k: int | None, average: bool) -> Array:
    """The log probability that the policy agrees with each patient's log at exactly k stages."""
    patients, horizon, arms = log.target.shape
    k = check(
        "k", horizon if k is None else k, Annotated[int, Between(0, horizon, f"0 to {horizon}")]
    )
    misses = horizon - k
    chance = np.eye(1, misses + 1).repeat(patients, axis=0)  # of each number of misses so far
    for agreed in log.agreement.T[:, :, None]:
        chance = chance * agreed + np.pad(chance[:, :-1], ((0, 0), (1, 0))) * (1 - agreed)
    ways = [max(1, math.comb(n, misses) * (arms - 1) ** misses) for n in range(horizon + 1)]
    log_ways = np.array([math.log(count) for count in ways])[log.mask.sum(axis=1)]
    with np.errstate(divide="ignore"):
        return np.log(chance[:, -1]) - average * log_ways


def _doubts(size: float, method: str, k: int | None, log: Log) -> tuple[str, ...]:
    if size >= _FEW:
        return ()
    if size:
        return (f"The effective sample size is only {size:.1f}: do not rely on the interval.",)
    stages = "every stage" if k is None else f"exactly {k} stages"
    message = f"Nobody among the {len(log.mask)} patients matched the policy at {stages}"
    total_only = not log.rewards[np.pad(log.mask[:, 1:], ((0, 0), (0, 1)))].any()
    unseen = total_only or not log.agreement[:, 0].any()
    if method in ("ipw", "snipw", "k-ipwe") or (method == "pdis" and unseen):
        raise NoMatchError(
            f"{message}, so {method} has no estimate. Try fitted-q, or more patients."
        )
    message += ", so the estimate " + (
        "omits later stages." if method == "pdis" else "rests on a model."
    )
    warnings.warn(message, PositivityWarning, stacklevel=3)
    return (message,)


def _bootstrap_stderr(source: Log, log: Log, full: bool, model: Any, seed: int) -> float:
    rng, values = np.random.default_rng(derive_seed(seed, "bootstrap")), []
    for _ in range(_BOOTSTRAPS):
        fitted_on, applied_to = (
            s.take(rng.integers(len(s.mask), size=len(s.mask))) for s in (source, log)
        )
        applied_to = fitted_on if source is log else applied_to
        q = fit_q(fitted_on, applied_to, full, model)
        values.append((q * applied_to.target)[:, 0].sum(axis=1).mean())
    return float(np.std(values, ddof=1))
