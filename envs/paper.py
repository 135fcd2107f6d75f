"""The simulator of "Stage-Aware Learning for Dynamic Treatments"."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from stagewise.core.devices import require_memory
from stagewise.core.observation import Observation
from stagewise.core.seeding import Noise, derive_seed
from stagewise.envs.dynamics import Dynamics
from stagewise.envs.rules import draw_linear, draw_rule
from stagewise.envs.scenario import Scenario

# With A = -1 or +1, X' = (PERSISTENCE + SWING A) X + (PERSISTENCE - SWING A) e.
PERSISTENCE, SWING = 0.7, 0.1


class PaperDynamics(Dynamics):
    """r = w (base_scale b(X) + reward_noise e + A effect(X)) + stage_noise e'.

    The effect is d* = sign f(X), or f(X) / E|f(X)| when it is smooth. The treatment also changes
    how much of X persists, so d* is a reference rule, not the exact optimum.
    """

    def __init__(self, scenario: Scenario, seed: int) -> None:
        self.scenario = scenario
        self.horizon, self.covariates = scenario.horizon, scenario.covariates
        require_memory(self.horizon * (24 * self.covariates + 4000), "This scenario")
        stages = [0 if scenario.shared else stage for stage in range(self.horizon)]
        self.rules = [draw_rule(scenario, _stream(seed, "rule", t)) for t in stages]
        base = np.stack([draw_linear(self.covariates, _stream(seed, "base", t)) for t in stages])
        weights = _draw_weights(scenario, _stream(seed, "weights"))
        self.stage_weights = torch.from_numpy(weights).float()
        self.weights: list[float] = weights.tolist()
        base *= scenario.base_scale * weights[:, None]
        self.base = torch.from_numpy(base).float()
        later = np.zeros_like(base)  # what a unit of the next stage's X adds to all later rewards
        for stage in reversed(range(self.horizon - 1)):
            later[stage] = (1 - scenario.dropout) * (
                base[stage + 1] + PERSISTENCE * later[stage + 1]
            )
        self.later = torch.from_numpy(later).float()
        # The shares of X and of e in X' after treatment 0, and what treatment 1 adds to them.
        scale = torch.tensor([[1.0], [scenario.transition_noise]])
        self.mix = scale * torch.tensor([[PERSISTENCE - SWING], [PERSISTENCE + SWING]])
        self.swing = scale * torch.tensor([[2 * SWING], [-2 * SWING]])
        self.sizes = []  # E|f(X)| of each stage
        if scenario.effect == "smooth":
            sample = _stream(seed, "sizes").standard_normal((20_000, self.covariates), np.float32)
            self.sizes = [
                float(abs(f(torch.from_numpy(sample)).numpy()).mean()) for f in self.rules
            ]

    def rule(self, state: Observation) -> Tensor:
        return self.rules[state.stage].decide(state.covariates)

    def reward(self, state: Observation, action: Tensor, best: Tensor, noise: Noise) -> Tensor:
        weight = self.weights[state.stage]
        spread = math.hypot(weight * self.scenario.reward_noise, self.scenario.stage_noise)
        return self.mean_reward(state, action, best).add_(noise.normal(len(state)), alpha=spread)

    def mean_reward(self, state: Observation, action: Tensor, best: Tensor) -> Tensor:
        """The expected immediate reward."""
        if self.scenario.effect == "sign":
            gain = torch.rsub((action ^ best).float(), 1, alpha=2)  # A d*, in few operations
        else:
            gain = signed(action) * self._effect(state, best)
        return gain.addmv_(state.covariates, self.base[state.stage], beta=self.weights[state.stage])

    def transition(self, state: Observation, action: Tensor, noise: Noise) -> Tensor:
        kept, fresh = torch.addcmul(self.mix, self.swing, action.float())[:, :, None]
        return (
            noise.normal(len(state), self.covariates).mul_(fresh).addcmul_(state.covariates, kept)
        )

    def lookahead(self, state: Observation) -> Tensor:
        now = self.weights[state.stage] * self._effect(state, self.rule(state))
        return (now + SWING * torch.mv(state.covariates, self.later[state.stage]) > 0).long()

    def _effect(self, state: Observation, best: Tensor) -> Tensor:
        if self.scenario.effect == "sign":
            return signed(best)
        return self.rules[state.stage](state.covariates) / self.sizes[state.stage]


def signed(action: Tensor) -> Tensor:
    """Treatment indices 0 and 1 as the paper's -1 and +1."""
    return action.float().mul_(2).sub_(1)


def _stream(seed: int, *purpose: str | int) -> np.random.Generator:
    return np.random.default_rng(derive_seed(seed, "instance", *purpose))


def _draw_weights(scenario: Scenario, rng: np.random.Generator) -> NDArray[np.float64]:
    weights = np.ones(scenario.horizon)
    if scenario.important_stages:
        weights = rng.uniform(0.0, 0.2, scenario.horizon)
        weights[rng.choice(scenario.horizon, scenario.important_stages, replace=False)] += 0.8
    return weights / weights.sum()
