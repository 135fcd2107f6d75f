"""A small sequential multiple-assignment trial, solved by dynamic programming."""

import math

import torch
from torch import Tensor

from stagewise.core.observation import Observation
from stagewise.core.seeding import Noise
from stagewise.envs.dynamics import Dynamics
from stagewise.envs.scenario import Scenario


class SmartDynamics(Dynamics):
    """Two stages and two binary covariates: `severe`, and `responded` (0 at the first stage).

    The intensive first treatment (1) raises the chance of response and makes the second decision
    matter much more. It is optimal for severe patients. When Condition 1 fails it costs them so
    much at once that it pays only if the second decision is right, so a learner that assumes the
    behaviour policy's second decision avoids it. Every instance seed gives the same trial.
    """

    horizon, covariates, exact = 2, 2, True

    def __init__(self, scenario: Scenario) -> None:
        self.spread = math.hypot(scenario.reward_noise, scenario.stage_noise)
        self.response = torch.tensor([[0.5, 0.7], [0.3, 0.5]])  # [severe, first treatment]
        first = torch.tensor([[0.5, -0.5], [0.0, 0.25 if scenario.optimal_dominance else -0.3]])
        half_contrast = torch.tensor([[0.125, 0.75], [-0.125, 0.5]])  # [responded, first treatment]
        second = torch.stack([-half_contrast, half_contrast], dim=2)
        second += 0.25 * torch.arange(2.0)[:, None, None]  # responders do better
        value = second.amax(dim=2)
        q_first = first + (1 - self.response) * value[0] + self.response * value[1]
        self.rewards, self.q = [first, second], [q_first, second]

    def initial(self, patients: int, noise: Noise) -> Tensor:
        severe = (noise.uniform(patients) < 0.5).float()
        return torch.stack([severe, torch.zeros_like(severe)], dim=1)

    def rule(self, state: Observation) -> Tensor:
        return self.q_star(state).argmax(dim=1)

    def reward(self, state: Observation, action: Tensor, best: Tensor, noise: Noise) -> Tensor:
        mean = _look_up(self.rewards, state).gather(1, action[:, None])[:, 0]
        return mean + self.spread * noise.normal(len(state))

    def transition(self, state: Observation, action: Tensor, noise: Noise) -> Tensor:
        severe = state.covariates[:, 0]
        responded = noise.uniform(len(state)) < self.response[severe.long(), action]
        return torch.stack([severe, responded.float()], dim=1)

    def q_star(self, state: Observation) -> Tensor:
        return _look_up(self.q, state)


def _look_up(tables: list[Tensor], state: Observation) -> Tensor:
    severe, responded = state.covariates.long().unbind(dim=1)
    return tables[0][severe] if state.stage == 0 else tables[1][responded, state.last_action]
