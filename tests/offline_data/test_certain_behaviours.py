"""A propensity of 1 is logged only for a behaviour that repeats itself."""

import random

import gymnasium as gym
import numpy as np
import pytest
import torch

from stagewise.core import Policy, StagewiseError
from stagewise.envs import RandomPolicy, Simulator
from stagewise.offline_data import Softmax, collect

pytestmark = pytest.mark.filterwarnings("ignore:The environment is stepped")
PROBLEM, OWN = Simulator("smart"), np.random.default_rng(0)
OF_PYTHON = random.Random(0)
DRAWS = {
    "its own generator": lambda seen: OWN.integers(2, size=len(seen)),
    "Python's": lambda seen: [OF_PYTHON.random() < 0.5 for _ in range(len(seen))],
    "a new one each time": lambda seen: np.random.default_rng(1).integers(2, size=len(seen)),
    "seldom": lambda seen: OWN.random(len(seen)) < 0.02,
    "at one stage": lambda seen: (
        OWN.integers(2, size=len(seen)) if seen.stage else torch.full((len(seen), 2), 0.5)
    ),
}


@pytest.mark.parametrize("name", DRAWS)
def test_a_behaviour_that_draws_for_itself_gives_no_propensities(name):
    with pytest.warns(match="does not repeat itself"):
        assert collect(PROBLEM, 200, DRAWS[name]).propensities is None


@pytest.mark.parametrize("problem", [PROBLEM, gym.Wrapper(gym.make("stagewise/Smart-v0"))])
def test_one_patient_is_enough_to_find_that_out(problem):
    with pytest.warns(match="does not repeat itself"):
        assert collect(problem, 1, DRAWS["its own generator"]).propensities is None


def test_it_is_the_wrapper_s_kind_of_action_that_counts():
    levels, shares = gym.spaces.Discrete(2), gym.spaces.Box(0, 1, (1,))
    env = gym.wrappers.TransformAction(gym.make("stagewise/Dose-v0"), np.float32, levels)
    with pytest.warns(match="does not repeat itself"):
        assert collect(env, 9, DRAWS["its own generator"]).propensities is None
    env = gym.wrappers.TransformAction(gym.make("stagewise/Smart-v0"), lambda x: 0, shares)
    assert (collect(env, 9, RandomPolicy()).propensities == 1).all()  # a density


class Remembers(Policy):
    def act(self, seen, memory):
        torch.rand(1)  # which it does not use
        first = seen.covariates[:, 0] > 0 if memory is None else memory
        return first, first


@pytest.mark.parametrize("compile", [False, True])
def test_a_behaviour_that_repeats_itself_keeps_its_ones(compile):
    assert (collect(PROBLEM, 50, Remembers(), compile=compile).propensities == 1).all()


def test_scores_without_a_memory_are_refused_although_two_patients_look_like_a_pair():
    class Forgets(Remembers):
        def scores(self, seen, memory):
            return torch.zeros(len(seen), 2)

    with pytest.raises(StagewiseError, match="must return a pair"):
        collect(PROBLEM, 2, Softmax(Forgets(), 1.0))
