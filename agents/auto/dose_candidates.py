"""The two dosing learners that `auto` has besides the named agents."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stagewise.agents.base import Agent
from stagewise.agents.counterfactual.agent import Counterfactual
from stagewise.agents.counterfactual.policy import CounterfactualPolicy
from stagewise.agents.dosing.policies import DoseTreesPolicy
from stagewise.agents.dosing.reach import Reaching
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.dosing.trees import imitate
from stagewise.core.utilities.arrays import Array
from stagewise.offline_data.nuisance import learners

_ROUNDS = 3  # of refitting the prognosis and the best dose, each given the other
_LEAST_CURVATURE = 0.02  # in standard deviations of the outcome


@dataclass(frozen=True, kw_only=True)
class DoseImitation(Counterfactual):
    """The clone that `counterfactual` starts from."""

    def _fit_doses(self, training: DoseTraining) -> CounterfactualPolicy:
        return self._start(training).policy(training)


@dataclass(frozen=True, kw_only=True)
class CurvedPeak(Reaching):
    """Q_t(h, a) = m(h) - c |a - f(h)|^2, where m and the best dose f may curve and interact.

    Given c and f, m is a regression. Given m and c, so is f, by a Gauss-Newton step. Each stage
    passes back its outcome plus the estimated regret.
    """

    _tags = Agent._tags.but(arms=False, doses=True)

    def _pools_stages(self) -> bool:
        return True

    def _fit_doses(self, training: DoseTraining) -> DoseTreesPolicy:
        response, peaks = np.zeros(len(training.data)), {}
        for stage in training.stages_backward():
            response = training.backup(stage, response)
            rows, x, given = training.dosed(stage)
            peaks[stage], curvature = _fit_peak(x, given, response[rows])
            response[rows] += curvature * ((given - peaks[stage](x)) ** 2).sum(axis=1)

        def rule(states: Array) -> Array:
            doses = np.zeros((len(states), training.count))
            stages = ((states[:, -1] + 1) / 2 * training.data.horizon).round()
            for stage in np.unique(stages).astype(int).tolist():
                doses[stages == stage] = peaks[stage](states[stages == stage, :-1].astype(float))
            return doses

        return imitate(training, rule, self.seed)


def _fit_peak(x: Array, given: Array, y: Array) -> tuple[Callable[[Array], Array], float]:
    """f and c."""
    curved, even = learners.regressors(boosting=False)[1], np.ones(len(x))
    best, curvature, parts = np.zeros_like(given), _LEAST_CURVATURE, list[learners.Predict]()

    def peak(new: Array) -> Array:
        return np.stack([part(new) for part in parts], axis=1).clip(-1, 1)

    for _ in range(_ROUNDS):
        squares = ((given - best) ** 2).sum(axis=1)
        left = y - curved.fit(x, y + curvature * squares, even)(x)
        centred = squares - squares.mean()
        curvature = max(-float(centred @ left / (centred @ centred + 1e-12)), _LEAST_CURVATURE)
        left, parts = left - left.mean() + curvature * centred, []
        for own, miss in zip(best.T, (given - best).T, strict=True):
            weights = miss**2 + 1e-3  # left = 2 c miss (f - best) + noise
            parts.append(
                curved.fit(
                    x, own + left * miss / weights / (2 * curvature), weights / weights.mean()
                )
            )
        best = peak(x)
    return peak, curvature
