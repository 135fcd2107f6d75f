"""Policy searches that fit all stages at once, on the value of matching at every stage."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from stagewise.agents.base import Training, unit_size
from stagewise.agents.classic.q_learning import backward_regressions
from stagewise.agents.classic.regression import UsesRegressor
from stagewise.agents.matching.objectives import patient_terms
from stagewise.agents.matching.trainer import GradientAgent
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.agents.registry import register
from stagewise.core.options import NonNegative, Positive


@register("sowl")
@dataclass(frozen=True, kw_only=True)
class SOWL(GradientAgent):
    """Simultaneous outcome weighted learning: one multi-stage hinge.

    Maximises E[R / prod_t pi_t * min(A_1 f_1, ..., A_T f_T, 1)], which is concave only for R >= 0,
    so R is the outcome's excess over its mean, or 0. Source: Zhao, Zeng, Laber and Kosorok (2015),
    "New Statistical Learning Methods for Estimating Optimal Dynamic Treatment Regimes".
    """

    def _fit(self, training: Training) -> FittedPolicy:
        terms = unit_size(patient_terms(training, "trajectory").clamp(min=0), training.mask[0])
        terms, signs = self._place(terms), self._place(training.signs)
        padding = self._place(~training.mask)

        def objective(outputs: Tensor) -> Tensor:
            return (terms * (signs * outputs + padding).amin(dim=0).clamp(max=1)).mean()

        return self._maximise(training, objective)


@register("dtreslo")
@dataclass(frozen=True, kw_only=True)
class DTRESLO(GradientAgent):
    """DTRESLO: inverse probability weighting with a Fisher-consistent product surrogate.

    Maximises E[R / prod_t pi_t * prod_t phi(A_t f_t)], with phi(x) = 1 + 2/pi arctan(pi x / 2) and
    R centred. Source: Laha, Sonabend-W, Mukherjee and Cai (2024), "Finding the Optimal Dynamic
    Treatment Regimes Using Smooth Fisher Consistent Surrogate Loss".
    """

    ridge: NonNegative = 8000.0
    learning_rate: Positive = 0.003

    def _fit(self, training: Training) -> FittedPolicy:
        # phi is 2 at a match and 1 in padding, so each stage that a patient lacks counts a 2.
        lengths = training.data.lengths.double()
        terms = patient_terms(training, "trajectory") * 2 ** (lengths.min() - lengths)
        terms, signs = self._place(unit_size(terms, training.mask[0])), self._place(training.signs)

        def objective(outputs: Tensor) -> Tensor:
            steps = 2 / math.pi * (math.pi / 2 * signs * outputs).atan()
            return (terms * steps.log1p().sum(dim=0).clamp(max=30).exp()).mean()

        return self._maximise(training, objective)


@register("aipwe")
@dataclass(frozen=True, kw_only=True)
class AIPWE(UsesRegressor, GradientAgent):
    """AIPWE: search for the rules with the highest doubly robust value.

    With Q_t from Q-learning, the value is V_1, where
    V_t = Q_t(H_t, d_t) + 1[A_t = d_t] / pi_t (r_t + V_{t+1} - Q_t(H_t, A_t)). The source searches
    with a genetic algorithm. With hundreds of coefficients, we start at Q-learning's rule, smooth
    d_t to a probability and follow the gradient. Source: Zhang, Tsiatis, Laber and Davidian (2013),
    "Robust Estimation of Optimal Dynamic Treatment Regimes for Sequential Treatment Decisions".
    """

    ridge: NonNegative = 10_000.0  # on the distance from the starting rule
    learning_rate: Positive = 0.003
    regressor_ridge: NonNegative = 100.0

    def _fit(self, training: Training) -> FittedPolicy:
        models, _ = backward_regressions(training, self._regressor(self.seed), "regret", self.seed)
        fitted = torch.zeros(*training.mask.shape, 2, dtype=torch.float64)
        for stage, model in models.items():
            fitted[stage, training.mask[stage]] = torch.from_numpy(model.held_out(self.seed))
        logged = self._place(fitted.gather(2, training.actions[:, :, None])[:, :, 0])
        q, rewards, signs = map(self._place, (fitted, training.rewards, training.signs))
        log_propensities, mask = (
            self._place(training.propensities.log()),
            self._place(training.mask),
        )

        def objective(outputs: Tensor) -> Tensor:
            values = q[:, :, 0] + outputs.sigmoid() * (q[:, :, 1] - q[:, :, 0])
            logs = torch.nn.functional.logsigmoid(signs * outputs) * mask - log_propensities
            errors = rewards + torch.cat([values[1:], torch.zeros_like(values[:1])]) - logged
            return (values[0] + (logs.cumsum(dim=0).clamp(max=30).exp() * errors).sum(dim=0)).mean()

        gains = self._place(unit_size(fitted[:, :, 1] - fitted[:, :, 0], training.mask))
        imitator = replace(self, ridge=0.03 * len(training.data), learning_rate=0.1)
        start = imitator._train(training, lambda f: (gains * f.sigmoid()).mean(dim=1).sum())
        return self._maximise(training, objective, anchor=start)
