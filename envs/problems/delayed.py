"""A problem built from its regret, so that Q* is known although rewards mislead.

One treatment pays at once and costs as much a stage later. A mistake also costs more after that
treatment than after the other, so a learner must both look ahead and expect to decide well later.

## Observation

The 20 covariates X move as in `paper-tables`.

## Actions

Treatments 0 and 1 are A = -1 and +1. The best one is d* = sign f_t(X), where f_t is linear by
default.

## Reward

    r_t = w_t (1 - 2 m_t 1[A != d*]) + P_t - E[P_{t+1} | history, A] + noise
    P_t = w_t (base_scale b_t(X_t) - 2 A_{t-1}),  and 0 after the last stage
    m_t = 1 + 0.6 A_{t-1}

The potential P telescopes over an episode, so d* stays optimal, yet it makes +1 pay now and cost
later. The margin m makes -1 look safer to anyone who expects to make mistakes afterwards.

## Endings

An episode has `horizon` stages, unless `dropout` ends it sooner.

## Logs

The behaviour `source` is a fair coin.

## Truth

Q* has a closed form, and the oracle is exact. At the default size, acting greedily on the true
immediate reward scores -37, and one exact step of policy improvement over the uniform policy scores
72 (`pytest tests/envs/test_ground_truth.py -s -k scores_under`).
"""

import torch
from torch import Tensor

from stagewise.core.kernels.stages import ByStage
from stagewise.core.observation import Observation, one_hot
from stagewise.envs.problem import Preset, Problem
from stagewise.envs.problems.paper import PERSISTENCE, SWING, PaperDynamics, signed
from stagewise.envs.problems.paper_settings import PaperSettings

DEBT = 2.0  # treatment +1 pays this many stage weights now, and costs as many at the next stage
FRAGILITY = 0.6  # a mistake counts 1 + FRAGILITY after treatment +1, and 1 - FRAGILITY after -1


class DelayedDynamics(PaperDynamics):
    """r_t = w_t (1 - 2 m_t 1[a != d*]) + P_t(h_t) - E[P_{t+1} | h_t, a] + noise.

    The potential is P_t = w_t (base_scale b_t(X_t) - DEBT A_{t-1}), and zero once the episode has
    ended. It telescopes, so d* is optimal, but it makes +1 look best at once. The margin
    m_t = 1 + FRAGILITY A_{t-1} makes -1 look best to anyone who expects to make mistakes later.
    """

    exact = True

    def __init__(self, settings: PaperSettings, seed: int) -> None:
        super().__init__(settings, seed)
        to_come = [0.0] * (self.horizon + 1)  # expected stage weight from each stage on
        for stage in reversed(range(self.horizon)):
            to_come[stage] = self.weights[stage] + self._stay * to_come[stage + 1]
        self.to_come = ByStage(to_come)

    @property
    def _stay(self) -> float:
        return 1 - self.settings.dropout

    def mean_reward(self, state: Observation, action: Tensor, best: Tensor) -> Tensor:
        reward = self.weights[state.stage] - self._mistake(state) * (action != best)
        reward += self._potential(state.stage, state.covariates, _last_sign(state))
        if state.stage + 1 < self.horizon:
            sign = signed(action)
            expected = (PERSISTENCE + SWING * sign)[:, None] * state.covariates
            reward -= self._stay * self._potential(state.stage + 1, expected, sign)
        return reward

    def q_star(self, state: Observation) -> Tensor:
        potential = self._potential(state.stage, state.covariates, _last_sign(state))
        wrong = 1 - one_hot(self.rule(state), self.arms)
        value = self.to_come[state.stage] + potential
        return value[:, None] - self._mistake(state)[:, None] * wrong

    def lookahead(self, state: Observation) -> Tensor:
        return self.rule(state)

    def _mistake(self, state: Observation) -> Tensor:
        return 2 * self.weights[state.stage] * (1 + FRAGILITY * _last_sign(state))

    def _potential(self, stage: int, covariates: Tensor, last_sign: Tensor) -> Tensor:
        return torch.mv(covariates, self.base[stage]) - DEBT * self.weights[stage] * last_sign


def _last_sign(state: Observation) -> Tensor:
    return signed(state.last_action) * (state.last_action >= 0)


PROBLEM = Problem(
    DelayedDynamics,
    {"delayed": Preset("Misleading immediate rewards and an exact Q*", {"rule": "linear"})},
    "stagewise, on the paper's model",
    PaperSettings,
    fixed={"effect": "sign"},
)
