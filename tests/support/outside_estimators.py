"""Estimators, behaviours and checkpointing agents as a researcher would write them."""

import itertools

import torch

from stagewise.core import Policy, as_policy
from stagewise.core.seeding import derive_seed
from stagewise.envs import Scenario, Simulator
from stagewise.evaluation import Estimate, evaluate


def mean_outcome(policy, data):
    assert not data.metadata
    return data.outcome.mean()


def constant(policy, data):
    return 0.5


def fails(policy, data):
    raise KeyError("no such column")


class Counting:
    """Each policy is better than the last."""

    def __init__(self):
        self.count = itertools.count()

    def estimate(self, policy, data):
        return next(self.count)


class Truth:
    """It rebuilds the simulator of a `smart` study, which an honest estimator could not."""

    def __init__(self, seed, sign=1):
        self.simulator, self.sign = Simulator(Scenario.preset("smart"), seed), sign
        self.seed = derive_seed(seed, "evaluate")

    def __call__(self, policy, data):
        value = evaluate(policy, self.simulator, 500, self.seed).value
        return Estimate(value=self.sign * value, stderr=0.01)


class MostlyOne(Policy):
    def act(self, observation, memory):
        return torch.tensor([0.2, 0.8]).expand(len(observation), 2), None


class Constant:
    """Gives `arm` to everyone, after checkpoints of each arm. It draws as it goes."""

    def __init__(self, arm: int = 0, layers=(8, 8), noise: float = 0.0):
        self.arm, self.layers = arm, layers

    def fit(self, data, on_checkpoint=None):
        told = []
        for step, arm in enumerate((0, 1, 7), start=1):  # there is no arm 7
            torch.rand(())
            if on_checkpoint:
                told.append(on_checkpoint(step, lambda seen, a=arm: 0 * seen.last_action + a))
        assert not any(told)
        policy = as_policy(lambda seen: 0 * seen.last_action + self.arm)
        policy.info = {"draw": torch.rand(()), "layers": self.layers}
        policy.info["propensities"] = data.propensities is not None
        policy.info["outcome"] = data.outcome.mean()
        return policy
