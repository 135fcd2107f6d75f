"""The three-arm study of tree-based reinforcement learning.

The best treatment at each stage is a small decision tree, which linear rules cannot represent, and
the log is confounded.

## Observation

Five standard normal covariates stay fixed. The sixth is the first stage's reward, and is 0 before
that.

## Actions

The three treatments are ordered. At the first stage the best one depends on x1 and x2, and at the
second on x3 and the first reward.

## Reward

Each stage's mean reward falls exponentially with the squared distance from the best treatment, and
has standard normal noise.

## Endings

Every episode has two stages.

## Logs

The behaviour `source` is a multinomial logistic function of the covariates.

## Truth

Q* has a closed form, and the oracle is exact.
"""

import torch
from torch import Tensor

from stagewise.core.masks import pick
from stagewise.core.observation import Observation
from stagewise.core.seeding import Noise
from stagewise.envs.dynamics import Dynamics
from stagewise.envs.problem import Preset, Problem
from stagewise.envs.records import Outcome


class ThreeArms(Dynamics):
    """Each stage's best treatment is a small tree, and a reward falls with the distance from it.

    The first reward is a covariate of the second stage, and 0 before.
    """

    horizon, covariates, arms, exact = 2, 6, 3, True
    covariate_names = ("x1", "x2", "x3", "x4", "x5", "first_reward")
    treatment_names = ("low", "medium", "high")

    def initial(self, patients: int, noise: Noise) -> Tensor:
        return torch.nn.functional.pad(noise.normal(patients, 5), (0, 1))

    def advance(self, state: Observation, action: Tensor, best: Tensor, noise: Noise) -> Outcome:
        reward = pick(self._mean_rewards(state), action) + noise.normal(len(state))
        return Outcome(reward, torch.cat([state.covariates[:, :5], reward[:, None]], dim=1))

    def rule(self, state: Observation) -> Tensor:
        x1, x2, x3, _, _, first = state.covariates.unbind(dim=1)
        if state.stage == 0:
            return (x1 > -1) * ((x2 > -0.5).long() + (x2 > 0.5))
        return (x3 > -1) * ((first > 0).long() + (first > 2))

    def q_star(self, state: Observation) -> Tensor:
        later = (1.18 + 0.2 * state.covariates[:, 1:2]).exp() * (state.stage == 0)
        return self._mean_rewards(state) + later

    def source_behavior(self, state: Observation) -> Tensor:
        x1, x2, _, x4, x5, first = state.covariates.unbind(dim=1)
        logits = (
            (0.2 * first - 0.5, 0.5 * x2) if state.stage else (0.5 * (x4 + x1), 0.5 * (x5 - x1))
        )
        return torch.stack([torch.zeros_like(x1), *logits], dim=1).softmax(dim=1)

    def _mean_rewards(self, state: Observation) -> Tensor:
        x1, x2, x3, x4, _, _ = state.covariates.unbind(dim=1)
        if state.stage == 0:
            peak, steepness = 1.5 + 0.3 * x4, 1.5 * x1 - 2
        else:
            peak, steepness = 1.18 + 0.2 * x2, 1.5 * x3 + 2
        distance = torch.arange(self.arms, device=x1.device) - self.rule(state)[:, None]
        return (peak[:, None] - steepness.abs()[:, None] * distance.square()).exp()


PROBLEM = Problem(
    lambda settings, seed: ThreeArms(),
    {"three-arms": Preset("Three treatments and tree-shaped optimal rules", patients=500)},
    'Tao, Wang and Almirall (2018), "Tree-Based Reinforcement Learning for Estimating Optimal '
    'Dynamic Treatment Regimes"',
)
