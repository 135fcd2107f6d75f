"""The two-stage example of the R package DTRreg.

The treatment effects are linear, but the prognosis is not, and the log is confounded. A linear
model of the outcome is therefore wrong, which tests double robustness.

## Observation

Each stage has a fresh standard normal X. Agents also see the previous one, which is 0 at the first
stage.

## Actions

The patient is treated, A = 1, or not, A = 0. Treatment is best where X is above -1.

## Reward

The outcome is paid at the end. It is the sum over both stages of exp(X) + A (1 + X), plus standard
normal noise.

## Endings

Every episode has two stages.

## Logs

The behaviour `source` treats with probability sigmoid(X).

## Truth

Q* has a closed form, and the oracle is exact.
"""

import math

import torch
from torch import Tensor

from stagewise.core.masks import pick
from stagewise.core.observation import Observation
from stagewise.core.seeding import Noise
from stagewise.envs.dynamics import Dynamics
from stagewise.envs.problem import Preset, Problem
from stagewise.envs.problems.binary import by_arm, chances, positive_part
from stagewise.envs.records import Outcome


class DTRReg(Dynamics):
    """Y = sum_t exp(X_t) + A_t (1 + X_t), plus noise. A linear outcome model is wrong.

    The outcome is paid at the end. `previous_x` is 0 at the first stage.
    """

    horizon, covariates, exact = 2, 2, True
    covariate_names = ("x", "previous_x")
    treatment_names = ("untreated", "treated")

    def initial(self, patients: int, noise: Noise) -> Tensor:
        x = noise.normal(patients)
        return torch.stack([x, torch.zeros_like(x)], dim=1)

    def advance(self, state: Observation, action: Tensor, best: Tensor, noise: Noise) -> Outcome:
        x, fresh = state.covariates[:, 0], noise.normal(len(state))
        if state.stage == 0:
            return Outcome(torch.zeros_like(x), torch.stack([fresh, x], dim=1))
        return Outcome(pick(self.q_star(state), action) + fresh, state.covariates)

    def q_star(self, state: Observation) -> Tensor:
        x, previous = state.covariates.unbind(dim=1)
        if state.stage == 0:
            other_stage = math.exp(0.5) + positive_part(torch.ones_like(x))
        else:
            other_stage = previous.exp() + state.last_action * (1 + previous)
        return by_arm(other_stage + x.exp(), 1 + x)

    def source_behavior(self, state: Observation) -> Tensor:
        return chances(state.covariates[:, 0].sigmoid())


PROBLEM = Problem(
    lambda settings, seed: DTRReg(),
    {"dtrreg": Preset("Linear effects under a curved prognosis and confounding", patients=1000)},
    "Wallace and Moodie, the R package DTRreg",
)
