"""The two-stage example of the R package polle.

The first treatment also raises the effect of the second, so acting greedily falls short.

## Observation

Each stage has a level L and a treatment effect C. Agents also see the previous L and C, which are 0
at the first stage, and a baseline value and a group that have no effect.

## Actions

The patient is treated, A = 1, or not, A = 0.

## Reward

The first stage pays L1 + A1 C1 + L2, and the second A2 C2 + L3. Each L is standard normal. C1 is L1
plus noise, and C2 is 0.5 L1 + A1 plus noise.

## Endings

Every episode has two stages.

## Logs

The behaviour `source` treats with probability sigmoid(C), so it is already a fair policy.

## Truth

Q* has a closed form, and the oracle is exact.
"""

import torch
from torch import Tensor

from stagewise.core.observation import Observation, one_hot
from stagewise.core.seeding import Noise
from stagewise.envs.dynamics import Dynamics
from stagewise.envs.problem import Preset, Problem
from stagewise.envs.problems.binary import by_arm, chances, positive_part
from stagewise.envs.records import Outcome


class Polle(Dynamics):
    """U = L1 + (A1 C1 + L2) + (A2 C2 + L3). The first treatment raises C2, so greed falls short.

    The baseline and the group have no effect. The previous L and C are 0 at the first stage.
    """

    horizon, covariates, exact = 2, 7, True
    covariate_names = ("L", "C", "previous_L", "previous_C", "baseline", "group_2", "group_3")
    treatment_names = ("untreated", "treated")

    def initial(self, patients: int, noise: Noise) -> Tensor:
        level, error, baseline = noise.normal(patients, 3).unbind(dim=1)
        group, nothing = (3 * noise.uniform(patients)).long(), torch.zeros_like(level)
        measured = torch.stack([level, level + error, nothing, nothing, baseline], dim=1)
        return torch.cat([measured, one_hot(group, 3)[:, 1:]], dim=1)

    def advance(self, state: Observation, action: Tensor, best: Tensor, noise: Noise) -> Outcome:
        x, (level, error) = state.covariates, noise.normal(len(state), 2).unbind(dim=1)
        reward = action * x[:, 1] + level + x[:, 0] * (state.stage == 0)
        now = torch.stack([level, 0.5 * x[:, 0] + action + error], dim=1)
        return Outcome(reward, torch.cat([now, x[:, :2], x[:, 4:]], dim=1))

    def q_star(self, state: Observation) -> Tensor:
        level, gain = state.covariates[:, 0], state.covariates[:, 1]
        if state.stage:
            return by_arm(torch.zeros_like(gain), gain)
        return by_arm(level, gain) + positive_part(by_arm(0.5 * level, torch.ones_like(level)))

    def source_behavior(self, state: Observation) -> Tensor:
        return chances(state.covariates[:, 1].sigmoid())


PROBLEM = Problem(
    lambda settings, seed: Polle(),
    {"polle": Preset("A first treatment that also raises the second's effect", patients=500)},
    "Nordland and Holst, the R package polle",
)
