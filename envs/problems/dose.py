"""One continuous dose, whose best value depends on the patient.

It is a contextual bandit with a continuous action. The setting `case` is what the source calls a
scenario.

## Observation

The covariates are uniform on -1 to 1. Case 1 has 30 of them, and the others have 10.

## Actions

The action is one dose from 0 to 2. In case 1 the best dose is linear in two covariates. In cases 2
and 4 it is the sum of a step, a square and a logarithm.

## Reward

The reward is a prognosis, less a loss for missing the best dose, plus standard normal noise. The
loss is quadratic in case 1, and absolute in the others.

## Endings

Every episode has one stage.

## Logs

The behaviour `source` is uniform in cases 1 and 2. In case 4 it is a truncated normal around the
best dose.

## Truth

Q* has a closed form, and the oracle is exact.
"""

import math
from dataclasses import dataclass
from typing import Any, Literal

from torch import Tensor

from stagewise.core.distributions import TruncatedNormal, UniformDoses
from stagewise.core.doses import Doses
from stagewise.core.observation import Observation
from stagewise.core.seeding import Noise
from stagewise.core.utilities.options import Options
from stagewise.envs.dynamics import Declaration, Dynamics
from stagewise.envs.problem import Preset, Problem
from stagewise.envs.records import Outcome

_SPREAD = 0.5  # of the doses that case 4 logs around the best one


@dataclass(frozen=True, kw_only=True)
class DoseSettings(Options):
    """The source calls its cases scenarios, and has no third.

    Attributes:
        case: in 1, the best dose is linear and the loss quadratic. In 2, neither is. 4 is 2, logged
            around the best dose instead of uniformly.
    """

    case: Literal[1, 2, 4] = 1


class Dose(Dynamics):
    """One stage. Covariates are uniform on -1 to 1, and the reward has standard normal noise."""

    horizon, doses, exact = 1, Doses(0, 2), True

    def __init__(self, settings: DoseSettings, seed: int) -> None:
        self._case, self.covariates = settings.case, 30 if settings.case == 1 else 10
        self.declaration = Declaration(uses_best=False)

    def initial(self, patients: int, noise: Noise) -> Tensor:
        return 2 * noise.uniform(patients, self.covariates) - 1

    def rule(self, state: Observation) -> Tensor:
        x1, x2, _, x4, _, _, x7 = state.covariates[:, :7].unbind(dim=1)
        if self._case == 1:
            return (1 + 0.5 * x1 + 0.5 * x2)[:, None]
        return (0.6 * (x1.abs() > 0.5) + x4.square() + 0.5 * x7.abs().log1p())[:, None]

    def dose_value(self, state: Observation, dose: Tensor) -> Tensor:
        x1, x2, x3, x4, x5 = state.covariates[:, :5].unbind(dim=1)
        miss = (self.rule(state) - dose)[:, 0]
        if self._case == 1:
            return 8 + 4 * x1 - 2 * x2 - 2 * x3 - 25 * miss.square()
        return 8 + 4 * (2 * math.pi * x2).cos() - 2 * x4 - 8 * x5**3 - 15 * miss.abs()

    def advance(self, state: Observation, action: Tensor, best: Tensor, noise: Noise) -> Outcome:
        return Outcome(self.dose_value(state, action) + noise.normal(len(state)), state.covariates)

    def source_behavior(self, state: Observation) -> Any:
        if self._case == 4:
            return TruncatedNormal(self.rule(state), _SPREAD, self.doses)
        return UniformDoses(self.doses)


PROBLEM = Problem(
    Dose,
    {"dose": Preset("One continuous dose, whose best value depends on the patient", patients=800)},
    'Chen, Zeng and Kosorok (2016), "Personalized Dose Finding Using Outcome Weighted Learning"',
    DoseSettings,
)
