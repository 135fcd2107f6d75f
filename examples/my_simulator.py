"""Your own rule, transition and reward, with three treatments."""

import gymnasium as gym
from torch import Tensor

from stagewise.agents import QLearning
from stagewise.core import Noise, Observation
from stagewise.envs import Dynamics, Simulator
from stagewise.evaluation import evaluate
from stagewise.offline_data import collect


class Dosing(Dynamics):
    """The right dose (0, 1 or 2) depends on the first covariate, which every dose lowers."""

    horizon, covariates, arms = 4, 3, 3

    def rule(self, state: Observation) -> Tensor:
        return (state.covariates[:, 0] + 1).round().clamp(0, 2).long()

    def reward(self, state: Observation, action: Tensor, best: Tensor, noise: Noise) -> Tensor:
        return 1 - (action - best).abs() + 0.3 * noise.normal(len(state))

    def transition(self, state: Observation, action: Tensor, noise: Noise) -> Tensor:
        drift = 0.8 * state.covariates - 0.1 * action[:, None]
        return drift + 0.6 * noise.normal(len(state), self.covariates)


simulator = Simulator(Dosing())
env = gym.make("stagewise/DTR-v0", scenario=simulator)
policy = QLearning().fit(collect(simulator, patients=2000, behavior="uniform", seed=1))
print(f"{env.action_space}; Q-learning scores {evaluate(policy, simulator).score:.0f}")
