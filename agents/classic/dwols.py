"""Dynamic weighted ordinary least squares."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stagewise.agents.classic.linear import best_available, linear_critic, linear_tensors
from stagewise.agents.classic.shrinkage import (
    MOST_UNSHRUNK,
    calibration,
    slope_penalty,
    some_end_before,
)
from stagewise.agents.dosing.quadratic import SEARCHED_CAUTIONS, QuadraticInDoses
from stagewise.agents.dosing.reach import SEARCHED_REACHES
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.agents.policies.kinds import NetworkPolicy
from stagewise.agents.registry import register
from stagewise.agents.training import Training
from stagewise.core.seeding import derive_seed
from stagewise.core.utilities.arrays import Array
from stagewise.core.utilities.options import NonNegative
from stagewise.offline_data.features import feature_names

_RIDGE = 1.0
_DRAWS = 400  # multipliers behind a standard error, which is then good to about 4%


class BlipPolicy(NetworkPolicy):
    """A linear rule that also holds its blip coefficients.

    Args:
        config, tensors, preparation: as in `FittedPolicy`.
    """

    _kind = "blips"

    def blips(self) -> Any:
        """A data frame of `stage`, `treatment`, `versus`, `term`, `estimate` and `stderr`.

        A blip is what a treatment adds to the outcome over the `versus` one, if all later ones are
        optimal. It is linear in the terms, in the data's own units. The errors allow for the later
        stages being estimated, but not for estimated propensities, nor for a later blip near zero.
        """
        import pandas as pd

        rows = []
        for stage, (versus, *others) in self._config["compared"]:
            names = ["intercept", *feature_names(self._config, stage, self._config["history"])]
            estimates, errors = self._tensors[f"blips{stage}"].tolist()
            rows += [
                (stage + 1, self.labels[arm], self.labels[versus], name, value, error)
                for arm in others
                for name, value, error in zip(names, estimates[arm], errors[arm], strict=True)
                if error
            ]
        columns = ["stage", "treatment", "versus", "term", "estimate", "stderr"]
        return pd.DataFrame(rows, columns=columns)


@register("dwols")
@dataclass(frozen=True, kw_only=True)
class DWOLS(QuadraticInDoses):
    """Dynamic weighted least squares: linear blips, doubly robust through balancing weights.

    From the last stage backward, minimises sum w (Y_t - H b - H psi_A)^2, and adds the estimated
    regret to Y_t. With w = |A - pi(H)|, or with more arms (1 / pi_A) / sum_a (1 / pi_a), psi is
    consistent if either the propensities or the treatment-free model H b are right. Source: Wallace
    and Moodie (2015), "Doubly-Robust Dynamic Treatment Regimen Estimation via Weighted Least
    Squares". With doses, the blip is quadratic in them and w is 1 over their density.

    A blip is what a treatment adds to the outcome, if all later treatments are optimal.

    Attributes:
        ridge: the penalty on the slopes, against a sum over patients. By default it is 1, which
            matters only where an arm has very few. With more than three arms, each stage chooses it
            by marginal likelihood, and the blips are then shrunk towards 0.
        calibrate: where episodes end early, shrink the regrets to the share of them that held-out
            patients confirm, as `QLearning` does.
    """

    ridge: NonNegative | None = None
    calibrate: bool = True

    search_space = {
        "ridge": [0, 1, 3, 10, 30, 100, 300, 1000],
        "history": ["current"] * 7 + ["full"],
        "calibrate": [True, False],
    }
    dose_search_space = {
        "ridge": search_space["ridge"],
        "reach": SEARCHED_REACHES,
        "caution": SEARCHED_CAUTIONS,
    }

    def _fit_doses(self, training: DoseTraining) -> FittedPolicy:
        ridge = _RIDGE if self.ridge is None else self.ridge
        return self._backward_quadratic(training, ridge, True, training.inverse_densities)

    def _fit(self, training: Training) -> BlipPolicy:
        rng = np.random.default_rng(derive_seed(self.seed, "multipliers"))
        multipliers = rng.choice(np.array([-1, 1], np.int8), (len(training.data), _DRAWS))
        response, drift = np.zeros(len(training.data)), np.zeros(multipliers.shape)
        rules, tensors, compared = {}, {}, list[Any]()
        for stage in training.stages_backward():
            response = training.backup(stage, response)
            drift *= training.carry[stage].numpy()[:, None]
            rows, history, given, available = training.decisions(stage)
            if not rows.any():
                continue
            x, y = np.column_stack([np.ones(len(history)), history]), response[rows]
            weights = self._weights(training, stage)[rows]
            ridge = _RIDGE if self.ridge is None else self.ridge
            if shrunk := self.ridge is None and training.arms > MOST_UNSHRUNK:
                ridge = training.note("ridge", stage, slope_penalty(history, given, y, weights))
            left_out = np.zeros(len(y))  # each patient's prediction, had they been left out
            # `shifts` is how the coefficients would move with each draw of the patients' weights.
            fits = np.zeros((training.arms, x.shape[1]))
            shifts = np.zeros((*fits.shape, _DRAWS))
            for arm in (seen := np.unique(given).tolist()):
                own = np.flatnonzero(given == arm)
                weighted = x[own].T * weights[own]
                unit = (weights[own] if shrunk else weights).mean()
                penalty = np.diag([0] + [ridge * unit] * history.shape[1])
                solver = np.linalg.pinv(weighted @ x[own] + penalty, hermitian=True) @ weighted
                fits[arm] = solver @ y[own]
                leverage = np.einsum("ij,ji->i", x[own], solver).clip(max=0.9)
                errors = (y[own] - x[own] @ fits[arm]) / np.sqrt(1 - leverage)
                left_out[own] = y[own] - errors / np.sqrt(1 - leverage)
                patients = np.flatnonzero(rows)[own]
                shifts[arm] = solver @ (errors[:, None] * multipliers[patients] + drift[patients])
            values, share = x @ fits.T, 1.0
            best = best_available(values, available)
            if self.calibrate and some_end_before(training, stage):
                values[np.arange(len(y)), given] = left_out
                share = training.note(
                    "calibration", stage, calibration(values, given, available, y)
                )
            response[rows] += share * (x * (fits[best] - fits[given])).sum(axis=1)
            for arm in seen:
                sign = share * ((best == arm).astype(float) - (given == arm))
                drift[np.flatnonzero(rows)[sign != 0]] += (sign[:, None] * x)[sign != 0] @ shifts[
                    arm
                ]
            rules[stage] = fits.T
            tensors[f"blips{stage}"] = _blips(training, stage, fits, shifts, seen[0])
            compared.insert(0, [stage, seen])
        tensors |= linear_tensors(training, rules)
        critic = linear_critic(training, rules)
        return training.policy(BlipPolicy, tensors, critic, compared=compared)

    def _weights(self, training: Training, stage: int) -> Array:
        inverse = (1 / training.chances[stage]).where(training.available[stage], 0).sum(dim=1)
        return (1 / training.propensities[stage] / inverse).numpy()


def _blips(training: Training, stage: int, fits: Array, shifts: Array, versus: int) -> Tensor:
    """`[2, arms, 1 + d]` estimates and standard errors, in the data's own units."""
    mean, scale = (part.numpy() for part in training.features.units(training.scaling, stage))
    to_raw = np.diag(np.append(1, scale))
    to_raw[0, 1:] = -mean * scale
    estimates = (fits - fits[versus]) @ to_raw.T
    errors = np.sqrt(((to_raw @ (shifts - shifts[versus])) ** 2).mean(axis=2))
    return torch.from_numpy(np.stack([estimates, errors])) / (training.outcome_scale or 1)
