"""Any estimator, ours or a researcher's, as a function from a policy and a log to an `Estimate`."""

import dataclasses
import inspect
import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np

from stagewise.core.adapters import as_policy
from stagewise.core.errors import NoMatchError, StagewiseError
from stagewise.core.utilities.naming import resolve
from stagewise.core.utilities.options import check, check_names
from stagewise.evaluation.estimators.estimate import METHODS, BuiltIn, Level, parse_estimator
from stagewise.evaluation.estimators.fitted_log import History
from stagewise.evaluation.estimators.result import Estimate
from stagewise.offline_data import Dataset

Estimator = Callable[[Any, Dataset], Estimate]


def estimator_names() -> dict[str, str]:
    """The built-in estimators' names, each with a one-line description."""
    return {name: method.description for name, method in METHODS.items()}


def is_built_in(estimator: object) -> bool:
    """Whether `estimator` is a name that is not of a researcher's code."""
    return isinstance(estimator, str) and (
        ":" not in estimator or estimator.partition(":")[0] in METHODS
    )


def make_estimator(estimator: Any, /, **options: Any) -> Estimator:
    """A function from a policy and a `Dataset` to an `Estimate`.

    A built-in one keeps the models that do not depend on the policy, so estimating many policies
    from one log is quicker with it than with `estimate_value`. The results are the same.

    Args:
        estimator: a built-in name; or a function from a policy and a `Dataset` to a number or an
            `Estimate`; or a class or instance that is such a function, or has one as its method
            `estimate`; or any of those as `package.module:name`.
        options: for a built-in one, those of `estimate_value`. Otherwise they go to the class, or
            to the function as keywords.
    """
    return with_context(estimator, options)


def with_context(estimator: Any, options: dict[str, Any], **context: Any) -> Estimator:
    """`make_estimator`, adding each setting of `context`, such as a seed, that it takes."""
    if is_built_in(estimator):
        parse_estimator(estimator)
        check_names(f"{estimator} option", options, BuiltIn)
        return BuiltIn(name=estimator, **context | options)
    return _Outside(estimator, options, context)


class _Outside:
    """A researcher's estimator, which gets its own copy of the log and has its result checked."""

    def __init__(self, given: Any, options: dict[str, Any], context: dict[str, Any]) -> None:
        found = resolve("estimator", given) if isinstance(given, str) else given
        self._name = given if isinstance(given, str) else name_of(given)
        self._level = check("level", context.get("level", 0.95), Level)
        if isinstance(found, type):
            found, options = found(**self._keywords(found, (), options, context)), {}
        self._function = getattr(found, "estimate", found)
        if not callable(self._function):
            raise StagewiseError(
                f"{self._name} is no estimator: it must be a function of a policy and a Dataset, "
                "or have one as its method estimate."
            )
        self._options = self._keywords(self._function, ("policy", "data"), options, context)

    def _keywords(
        self, call: Any, first: tuple[str, ...], options: dict[str, Any], context: dict[str, Any]
    ) -> dict[str, Any]:
        signature = inspect.signature(call)
        keywords = {k: v for k, v in context.items() if k in signature.parameters} | options
        try:
            signature.bind(*first, **keywords)
        except TypeError as error:
            arguments = ", ".join([*first, *(f"{name}=..." for name in keywords)])
            raise StagewiseError(
                f"The estimator {self._name} cannot be called with ({arguments}): {error}."
            ) from error
        return keywords

    def __call__(self, policy: Any, data: Dataset) -> Estimate:
        policy = as_policy(policy)
        policy.check_fits(data.horizon, data.covariates.shape[2], data.arms)
        found = self._function(policy, data.replace(), **self._options)
        found = found if isinstance(found, Estimate) else Estimate(value=found)
        if not isinstance(found.method, str):
            raise StagewiseError(f"{self._name} must give its number as Estimate(value=...).")
        value, stderr, size = (
            self._number(name, getattr(found, name))
            for name in ("value", "stderr", "effective_sample_size")
        )
        if not math.isfinite(value):
            raise NoMatchError(f"{self._name} has no estimate for this policy: it gave {value}.")
        ends = list(found.interval) if np.iterable(found.interval) else []
        ends = [self._number("interval", end) for end in ends]
        if len(ends) != 2 or ends[0] > ends[1] or stderr < 0:
            raise StagewiseError(
                f"{self._name} must give its interval as (low, high), and no negative stderr."
            )
        if any(map(math.isnan, ends)):
            margin = NormalDist().inv_cdf((1 + self._level) / 2) * stderr
            ends = [value - margin, value + margin]
        notes = [found.notes] if isinstance(found.notes, str) else found.notes
        return dataclasses.replace(
            found,
            method=found.method or self._name,
            value=value,
            stderr=stderr,
            interval=(ends[0], ends[1]),
            effective_sample_size=size,
            patients=found.patients or len(data),
            notes=tuple(map(str, notes)),
        )

    def _number(self, name: str, value: Any) -> float:
        try:
            if not isinstance(value, str | bytes | bool):
                return float(value.item() if hasattr(value, "item") else value)
        except (TypeError, ValueError, RuntimeError):
            pass
        raise StagewiseError(
            f"{self._name} must return one number or an Estimate, but its {name} was "
            f"{repr(value)[:60]}."
        )


def name_of(estimator: Any) -> str:
    """What a function, class or instance is called."""
    if isinstance(estimator, BuiltIn):
        return estimator.name
    return getattr(estimator, "__name__", type(estimator).__name__)


def estimate_value(
    policy: Any,
    data: Dataset,
    method: Any = "snipw",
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
        method: one of `estimator_names()`, or your own estimator in any form that `make_estimator`
            takes. Yours is given `level` and `seed` if it has such parameters, and any other of
            these options that you set.
        level: the confidence level of the interval.
        k: for `k-ipwe`, the number of matching stages, by default all. Padding counts as matching.
        average: for `k-ipwe`, divide by the number of ways to match k stages, as the paper's proof
            does. By default they are summed, as in its Proposition 1.
        folds: the number of folds for cross-fitting.
        train: other patients to fit the models on, instead of `data` or its folds.
        history: what the models see. By default, propensities see as many earlier stages as fit in
            300 columns, and so do the other models unless there are stage rewards.
        outcome_model: a scikit-learn regressor for the Q of `fitted-q`, `dr` and `wdr`, and for the
            rewards of `model-based`. By default, the best of a linear model, one with curves and
            products, and boosted trees, on held-out patients.
        propensity_model: a scikit-learn classifier; it is used even if propensities were logged.
        seed: fixes the folds and the bootstrap.
        bandwidth: for doses, the standard deviation of the kernel that stands in for a match, as a
            share of the range. By default it shrinks with the number of patients.

    Raises:
        NoMatchError: if the method rests on matching patients alone, and there are none; or if your
            own estimator returns NaN.
    """
    if not isinstance(data, Dataset):
        raise StagewiseError(f"An estimate needs a Dataset, not {type(data).__name__}.")
    given: dict[str, Any] = {
        "k": k,
        "average": average or None,
        "folds": None if folds == 5 else folds,
    }
    given |= {"train": train, "history": history, "bandwidth": bandwidth}
    given |= {"outcome_model": outcome_model, "propensity_model": propensity_model}
    options = {name: value for name, value in given.items() if value is not None}
    return with_context(method, options, level=level, seed=seed)(policy, data)
