"""Policy searches that fit all stages at once, on the value of matching at every stage."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from stagewise.agents.classic.q_learning import backward_regressions
from stagewise.agents.classic.regression import UsesRegressor
from stagewise.agents.matching.margins import Margins
from stagewise.agents.matching.objectives import patient_terms
from stagewise.agents.matching.trainer import GradientAgent
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.agents.registry import register
from stagewise.agents.training import Training, unit_size
from stagewise.core.masks import pick
from stagewise.core.utilities.options import Index, NonNegative, Positive

_FAR = 1e3  # a margin that is never a patient's worst
_RIDGE_PER_PATIENT, _STEP_PER_REACH, _LARGEST_STEP = 8.0, 0.03, 0.1
_IMITATION_RIDGE = 0.03  # for each patient: it leaves AIPWE's starting rule with margins near 1


@register("sowl")
@dataclass(frozen=True, kw_only=True)
class SOWL(GradientAgent):
    """Simultaneous outcome weighted learning: one multi-stage hinge.

    Maximises E[R / prod_t pi_t * min(A_1 f_1, ..., A_T f_T, 1)], with R centred. Where R is
    negative the hinge is on missing some stage instead, which keeps the aim on the mean. Source:
    Zhao, Zeng, Laber and Kosorok (2015), "New Statistical Learning Methods for Estimating Optimal
    Dynamic Treatment Regimes".
    """

    def _fit(self, training: Training) -> FittedPolicy:
        terms = self._place(patient_terms(training, "trajectory"))
        margins, idle = Margins(training, self._place), self._place(~training.decided)

        def objective(outputs: Tensor) -> Tensor:
            worst = (margins(outputs) + _FAR * idle).amin(dim=0)
            return (terms.abs() * (terms.sign() * worst.clamp(max=_FAR / 2)).clamp(max=1)).mean()

        return self._maximise(training, objective)


@dataclass(frozen=True, kw_only=True)
class _Search(GradientAgent):
    """A search on a value that only the patients who match at every stage inform.

    Its noise grows with the number of patients that it takes for one to match, so the penalty does
    too. Against a sum over patients it is fixed, and so it fades as they are added.

    Attributes:
        ridge: the penalty on squared parameters, against a sum over patients. By default it is 8
            times the number of patients that it takes for one to match at every stage.
        learning_rate: the first step size. By default it is set to suit the penalty.
    """

    ridge: NonNegative | None = None  # type: ignore[assignment]
    learning_rate: Positive | None = None  # type: ignore[assignment]
    steps: Index = 100

    def _ridge(self, training: Training) -> float:
        return _RIDGE_PER_PATIENT * training.weight_inflation if self.ridge is None else self.ridge

    def _rate(self, training: Training) -> float:
        # A penalty of p for each patient holds the optimum within about 1 / p of the start.
        reach = len(training.data) / max(self._ridge(training), 1e-9)
        return self.learning_rate or min(_LARGEST_STEP, _STEP_PER_REACH * reach)


@register("dtreslo")
@dataclass(frozen=True, kw_only=True)
class DTRESLO(_Search):
    """DTRESLO: inverse probability weighting with a Fisher-consistent product surrogate.

    Maximises E[R / prod_t pi_t * prod_t phi(A_t f_t)], with phi(x) = 1 + 2/pi arctan(pi x / 2) and
    R centred. Source: Laha, Sonabend-W, Mukherjee and Cai (2024), "Finding the Optimal Dynamic
    Treatment Regimes Using Smooth Fisher Consistent Surrogate Loss".
    """

    def _fit(self, training: Training) -> FittedPolicy:
        # phi is 2 at a match and 1 in padding, so each decision that a patient lacks counts a 2.
        lengths = training.decided.sum(dim=0).double()
        terms = patient_terms(training, "trajectory") * 2 ** (lengths.min() - lengths)
        terms, margins = (
            self._place(unit_size(terms, training.mask[0])),
            Margins(training, self._place),
        )

        def objective(outputs: Tensor) -> Tensor:
            steps = 2 / math.pi * (math.pi / 2 * margins(outputs)).atan()
            return (terms * steps.clamp(min=-0.9999).log1p().sum(dim=0).clamp(max=30).exp()).mean()

        return self._maximise(training, objective)


@register("aipwe")
@dataclass(frozen=True, kw_only=True)
class AIPWE(UsesRegressor, _Search):
    """AIPWE: search for the rules with the highest doubly robust value.

    With Q_t from Q-learning, the value is V_1, where
    V_t = Q_t(H_t, d_t) + 1[A_t = d_t] / pi_t (r_t + V_{t+1} - Q_t(H_t, A_t)). The source searches
    with a genetic algorithm. With hundreds of coefficients, we start at Q-learning's rule, smooth
    d_t to a probability and follow the gradient, with a ridge on the distance from the start.
    Source: Zhang, Tsiatis, Laber and Davidian (2013),
    "Robust Estimation of Optimal Dynamic Treatment Regimes for Sequential Treatment Decisions".
    """

    regressor_ridge: NonNegative = 100.0

    def _fit(self, training: Training) -> FittedPolicy:
        regressor = self._regressor(self.seed)  # its Q only augments the weighted outcomes
        models, _ = backward_regressions(training, regressor, "regret", self.seed, calibrate=False)
        fitted = torch.zeros(training.available.shape, dtype=torch.float64)
        for stage, model in models.items():
            fitted[stage, training.decided[stage]] = torch.from_numpy(model.held_out(self.seed))
        margins = Margins(training, self._place)
        tensors = (fitted, pick(fitted, training.actions), training.rewards, training.decided)
        q, logged, rewards, decided = map(self._place, tensors)
        log_propensities = self._place(training.propensities.log())
        carry = self._place(training.carry)
        reached = torch.cat([torch.ones_like(carry[:1]), carry[:-1].cumprod(dim=0)])

        def objective(outputs: Tensor) -> Tensor:
            values = (margins.probabilities(outputs) * q).sum(dim=2)
            logs = torch.nn.functional.logsigmoid(margins(outputs)) * decided - log_propensities
            later = torch.cat([values[1:], torch.zeros_like(values[:1])])
            errors = reached * (rewards + carry * later - logged)
            return (values[0] + (logs.cumsum(dim=0).clamp(max=30).exp() * errors).sum(dim=0)).mean()

        def imitation(outputs: Tensor) -> Tensor:
            return (gains * margins.probabilities(outputs)).mean(dim=1).sum()

        worst = fitted.masked_fill(~training.available, math.inf).amin(dim=2, keepdim=True)
        spans = (fitted - worst).where(training.available & training.decided[..., None], 0)
        size = spans.amax(dim=2).sum(dim=1) / training.decided.sum(dim=1).clamp(min=1)
        gains = self._place(spans / size.clamp(min=1e-9)[:, None, None])
        ridge = _IMITATION_RIDGE * len(training.data)
        imitator = replace(
            self, ridge=ridge, learning_rate=_LARGEST_STEP, steps=min(self.steps, 50)
        )
        return self._maximise(training, objective, anchor=imitator._train(training, imitation))
