"""Outcome weighted learning, from the last stage backward."""

import itertools
import warnings
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from stagewise.agents.base import Agent
from stagewise.agents.classic.linear import (
    as_classification,
    best_available,
    has_signal,
    linear_policy,
    linear_tensors,
    with_intercept,
)
from stagewise.agents.classic.regression import UsesRegressor
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.agents.policies.kinds import PairwisePolicy
from stagewise.agents.registry import register
from stagewise.agents.training import Training, inverse_product
from stagewise.core.seeding import derive_seed
from stagewise.core.utilities.arrays import Array
from stagewise.core.utilities.options import Count, NonNegative, Positive


@dataclass(frozen=True, kw_only=True)
class _Backward(Agent):
    """Each stage learns from the patients whose later treatments follow the rules found so far.

    More than two arms are compared in pairs.

    Attributes:
        ridge: the penalty on squared coefficients, against an objective that is a sum over
            patients.
        min_patients: each stage about halves the sample. When fewer than this are left, matching
            starts afresh: everyone is used again, and the later stages are taken as they were
            logged.
        weighting: `trajectory` divides by the product of this and the later stages' propensities.
            `none` has less variance, but is biased when the behaviour policy depends on the
            patient.
        centre: False subtracts the lowest outcome instead of a baseline, so that no weight is
            negative. With weighting="none", that pulls the rule towards the behaviour policy.
    """

    ridge: Positive = 20.0
    min_patients: Count = 100
    weighting: Literal["trajectory", "none"] = "trajectory"
    centre: bool = True

    search_space = {
        "ridge": (1.0, 3000.0, "log"),
        "min_patients": (10, 1000, "log"),
        "centre": [True, True, True, False],
    }

    @abstractmethod
    def _baseline(self, x: Array, outcome: Array, weights: Array) -> Array | float:
        """What to subtract from the outcome."""

    @abstractmethod
    def _classify(self, x: Array, gains: Array) -> Array:
        """Coefficients of a rule whose sign follows `gains`, weighted by their size."""

    def _fit(self, training: Training) -> FittedPolicy:
        rules, used, arms = {}, [0] * training.data.horizon, training.arms
        followed, end = np.ones(len(training.data), dtype=np.bool_), training.data.horizon
        for stage in training.stages_backward():
            present, given = training.decided[stage].numpy(), training.actions[stage].numpy()
            if not present.any():
                continue
            if (followed & present).sum() < self.min_patients:
                followed, end = np.ones_like(followed), stage + 1
            rows, x = followed & present, with_intercept(training.features.at(stage))
            weights = inverse_product(training.propensities[stage:end, rows]).numpy()
            weights = weights if self.weighting == "trajectory" else np.ones_like(weights)
            outcome = training.returns[stage].numpy()[rows]
            baseline = self._baseline(x[rows], outcome, weights) if self.centre else outcome.min()
            available = training.available[stage].numpy()
            rule = self._compare(
                x[rows], given[rows], available[rows], (outcome - baseline) * weights
            )
            margins = (x[present] @ rule.reshape(len(rule), -1)).reshape(-1, arms, arms)
            rivals = available[present, None] & ~np.eye(arms, dtype=np.bool_)
            chosen = best_available(
                np.where(rivals, margins, np.inf).min(axis=2), available[present]
            )
            followed[present] &= chosen == given[present]
            rules[stage], used[stage] = rule, int(rows.sum())
        training.info["patients_used"] = used
        if arms == 2 or not rules:
            return linear_policy(training, {stage: rule[:, 1, 0] for stage, rule in rules.items()})
        return training.policy(PairwisePolicy, linear_tensors(training, rules))

    def _compare(self, x: Array, given: Any, available: Any, terms: Array) -> Array:
        """`[d, arms, arms]`: each pair's rule, from those who got one and could have had both."""
        arms = available.shape[1]
        rule = np.zeros((x.shape[1], arms, arms))
        for first, second in itertools.combinations(range(arms), 2):
            rows = np.isin(given, (first, second)) & available[:, first] & available[:, second]
            gains = np.where(given == second, terms, -terms)[rows]
            if has_signal(gains):
                rule[:, second, first] = self._classify(x[rows], gains)
        return rule - rule.transpose(0, 2, 1)


@register("bowl")
@dataclass(frozen=True, kw_only=True)
class BOWL(_Backward):
    """Backward outcome weighted learning: a weighted support vector machine at each stage.

    Stage t minimises sum R 1[A_u = d_u for u > t] / prod_{u >= t} pi_u * (1 - A_t f_t(H_t))_+ plus
    a ridge. R is centred, and a negative weight flips the label. Source: Zhao, Zeng, Laber and
    Kosorok (2015), "New Statistical Learning Methods for Estimating Optimal Dynamic Treatment
    Regimes".
    """

    def _baseline(self, x: Array, outcome: Array, weights: Array) -> float:
        return float(np.average(outcome, weights=weights))

    def _classify(self, x: Array, gains: Array) -> Array:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.svm import LinearSVC

        machine = LinearSVC(
            loss="hinge",
            C=0.5 / self.ridge,
            fit_intercept=False,
            random_state=derive_seed(self.seed, "svm"),
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # only the last digits are open
            return machine.fit(*as_classification(x, gains)).coef_[0]


@register("rwl")
@dataclass(frozen=True, kw_only=True)
class RWL(UsesRegressor, _Backward):
    """Residual weighted learning, applied backward as in BOWL.

    The weight is the residual of a weighted regression of R on the history, and the loss is the
    smoothed ramp, which is bounded and so takes negative weights as they are. Source: Zhou,
    Mayer-Hamblett, Khan and Kosorok (2017), "Residual Weighted Learning for Estimating
    Individualized Treatment Rules".
    """

    ridge: Positive = 300.0
    regressor_ridge: NonNegative = 100.0

    def _baseline(self, x: Array, outcome: Array, weights: Array) -> Array:
        from sklearn.utils.validation import has_fit_parameter

        model = self._regressor(self.seed)
        weighted = {"sample_weight": weights} if has_fit_parameter(model, "sample_weight") else {}
        return model.fit(x[:, 1:], outcome, **weighted).predict(x[:, 1:])

    def _classify(self, x: Array, gains: Array) -> Array:
        from scipy.optimize import minimize

        weights = gains / np.abs(gains).mean()

        def loss(rule: Array) -> tuple[float, Array]:
            # The smoothed ramp is 1 - u (2 - |u|), with u clipped to [-1, 1].
            u = np.clip(x @ rule, -1, 1)
            value = self.ridge * rule @ rule - weights @ (u * (2 - np.abs(u)))
            return value, 2 * self.ridge * rule - x.T @ (2 * weights * (1 - np.abs(u)))

        return minimize(loss, np.zeros(x.shape[1]), jac=True, method="L-BFGS-B").x
