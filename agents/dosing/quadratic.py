"""Backward regression that is quadratic in the dose, for Q-learning and dWOLS."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from stagewise.agents.base import Agent
from stagewise.agents.dosing.policies import QuadraticPolicy, peak
from stagewise.agents.dosing.reach import Reaching
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.policies.critic import PREFIX
from stagewise.agents.policies.layers import name_layers
from stagewise.core.utilities.arrays import Array
from stagewise.core.utilities.options import NonNegative
from stagewise.offline_data import Dataset

_LEAST_RIDGE = 1e-3  # against a sum over patients; it matters only at a stage that few reached
SEARCHED_CAUTIONS = [0, 0.5, 1, 2, 4]


@dataclass(frozen=True, kw_only=True)
class QuadraticInDoses(Reaching):
    """An agent whose Q-function of doses is h . b + a . (P h) + a' C a at each stage.

    Attributes:
        caution: with doses, Q is bent down until the ends of each range are lower by this many
            standard errors of their effect. At 0, as in the sources, a small log's noise often
            leaves Q no peak, and the policy then gives the lowest or the highest dose.
    """

    caution: NonNegative = 2.0

    _tags = Agent._tags.but(doses=True)

    def _idle(self, data: Dataset) -> dict[str, str]:
        idle = {"calibrate": "it is for arms"} if data.doses else {"caution": "it is for doses"}
        return super()._idle(data) | idle

    def _backward_quadratic(
        self, training: DoseTraining, ridge: float, regret: bool, weights: Tensor | None = None
    ) -> QuadraticPolicy:
        """By weighted least squares, from the last stage back.

        With `regret`, a stage passes back its outcome plus the estimated regret; otherwise the
        fitted Q of its doses.
        """
        horizon, count = training.data.horizon, training.count
        slopes = torch.zeros(horizon, 1 + training.features.width, count, dtype=torch.float64)
        curvatures = torch.zeros(horizon, count, count, dtype=torch.float64)
        untreated = torch.zeros_like(slopes[..., :1])  # the part of Q that no dose enters
        response = np.zeros(len(training.data))
        for stage in training.stages_backward():
            response = training.backup(stage, response)
            rows, history, given = training.dosed(stage)
            x = np.column_stack([np.ones(len(history)), history])
            design, width = _terms(x, given), x.shape[1]
            shares = np.ones(len(x)) if weights is None else weights[stage].numpy()[rows]
            fit, covariance = _regression(design, response[rows], shares, ridge)

            linear = fit[width : width * (1 + count)].reshape(width, count)
            bends = np.zeros((count, count))
            bends[np.triu_indices(count)] = fit[width * (1 + count) :] / 2
            errors = _errors_at_the_ends(x, covariance, count)
            curvatures[stage] = torch.from_numpy(bends + bends.T - self.caution * np.diag(errors))
            slopes[stage, :width] = torch.from_numpy(linear)
            untreated[stage, :width, 0] = torch.from_numpy(fit[:width])

            best = peak(torch.from_numpy(x @ linear), curvatures[stage]).numpy()
            kept = response[rows] - design @ fit if regret and stage else 0
            response[rows] = _terms(x, best) @ fit + kept
        if not training.bounds:  # otherwise the policy may stop short of the best doses
            value = float(response.mean()) / (training.outcome_scale or 1)
            training.info["estimated_value"] = training.outcome_mean + value
        tensors = name_layers([(slopes[:, 1:], slopes[:, 0])]) | {"curvature": curvatures}
        values = name_layers([(untreated[:, 1:], untreated[:, 0])], PREFIX)
        critic = training.critic(values, stages=training.stages_backward())
        return training.policy(QuadraticPolicy, tensors, critic)


def _terms(x: Array, doses: Array) -> Array:
    first, second = np.triu_indices(doses.shape[1])
    products = (x[:, :, None] * doses[:, None]).reshape(len(x), -1)
    return np.column_stack([x, products, doses[:, first] * doses[:, second]])


def _regression(design: Array, y: Array, weights: Array, ridge: float) -> tuple[Array, Array]:
    """The coefficients and their covariance. The first is an intercept, and has no penalty."""
    weighted = design.T * (weights / weights.mean())
    penalty = np.diag([0.0, *[max(ridge, _LEAST_RIDGE)] * (design.shape[1] - 1)])
    solver = np.linalg.solve(weighted @ design + penalty, weighted)
    fit, freedom = solver @ y, len(y) - np.einsum("ij,ji", solver, design)
    variance = np.square(y - design @ fit).sum() / max(freedom, 1)
    return fit, variance * solver @ solver.T


def _errors_at_the_ends(x: Array, covariance: Array, count: int) -> Array:
    """`[d]` the typical standard error of moving one dose from its range's middle to an end."""
    errors, middle = [], _terms(x, np.zeros((len(x), count)))
    for end in np.eye(count):
        both = [_terms(x, np.tile(side * end, (len(x), 1))) - middle for side in (-1, 1)]
        moves = np.concatenate(both)
        errors.append(np.sqrt(np.mean(np.sum(moves @ covariance * moves, axis=1))))
    return np.array(errors)
