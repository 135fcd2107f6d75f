"""Train a Stable-Baselines3 model, log data with it, and score it."""

import gymnasium as gym
from stable_baselines3 import PPO

from stagewise.envs import Scenario, Simulator
from stagewise.evaluation import evaluate
from stagewise.offline_data import EpsilonGreedy, collect

simulator = Simulator(Scenario.preset("paper-tables", horizon=3, rule="linear", shared=True))
env = gym.make_vec("stagewise/DTR-v0", num_envs=64, scenario=simulator).to_sb3()
model = PPO("MlpPolicy", env, n_steps=16, batch_size=256, learning_rate=2e-3, seed=0).learn(8000)

print(collect(simulator, patients=500, behavior=EpsilonGreedy(model, 0.2), seed=1))
print(f"After {model.num_timesteps} steps, PPO scores {evaluate(model, simulator).score:.0f}")
