"""Behind any wrapper, in any vector, a model gets what a plain loop gives it or is refused."""

import contextlib
import sys

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from hypothesis import given, settings
from hypothesis import strategies as st
from stable_baselines3 import SAC
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize

from stagewise.core import StagewiseError, as_policy
from stagewise.envs import Simulator
from stagewise.evaluation import evaluate
from stagewise.offline_data import collect

pytestmark = [
    pytest.mark.filterwarnings("ignore"),
    pytest.mark.skipif(sys.platform != "linux", reason="the vectors are forked, to be quick"),
]
PROBLEM = Simulator("dose")  # one stage, with doses from 0 to 2


def bare():
    return gym.make("stagewise/Dose-v0")


def normalised(env):
    """It has learned something, and is still learning."""
    env = wrappers.NormalizeObservation(env)
    for seed in range(9):
        env.reset(seed=seed)
    return env


class Doubles(gym.ObservationWrapper):
    def observation(self, observation):
        return 2 * observation


class NormalizeObservation(Doubles):
    """A library's name on other work."""


class LowDoses(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.action_space = gym.spaces.Box(0, 0.5, (1,), np.float32)


WRAPPERS = {  # and whether we know what it does
    lambda env: wrappers.RecordEpisodeStatistics(normalised(env)): True,
    lambda env: wrappers.RescaleAction(env, np.float32(-1), np.float32(1)): True,
    lambda env: normalised(wrappers.NormalizeReward(env)): True,
    Doubles: False,
    NormalizeObservation: False,
    LowDoses: False,
    lambda env: Doubles(normalised(env)): False,
}
VECTORS = {  # and whether we can see inside it
    "one": (lambda makers: makers[0](), True),
    "sync": (gym.vector.SyncVectorEnv, True),
    "dummy": (DummyVecEnv, True),
    "async": (lambda makers: gym.vector.AsyncVectorEnv(makers, context="fork"), False),
    "subprocess": (lambda makers: SubprocVecEnv(makers, "fork"), False),
}


def plain_loop(env, module, seed):
    """The dose that the patient gets, with every running statistic frozen."""
    layer = env
    while isinstance(layer, gym.Wrapper):
        layer.update_running_mean, layer = False, layer.env
    dose = module(torch.tensor(env.reset(seed=seed)[0]).float()).detach().numpy()
    env.step(dose)
    return env.unwrapped._episodes.on_host("given")[0, 0], dose[0]


@pytest.mark.parametrize("vector", VECTORS)
@pytest.mark.parametrize("wrap", WRAPPERS)
@settings(max_examples=2)
@given(seed=st.integers(0, 99), is_closed=st.booleans())
def test_a_model_gets_its_wrappers_or_is_refused_and_stepping_works(wrap, vector, seed, is_closed):
    def make():
        return wrap(bare())

    torch.manual_seed(seed)
    module = torch.nn.Linear(make().observation_space.shape[0], 1)
    module.weight.data /= 10
    module.bias.data[:] = 0.25
    (given, picked), (hold, is_visible) = plain_loop(make(), module, seed), VECTORS[vector]
    with contextlib.closing(hold([make])) as env:
        if is_closed:
            env.close()
        policy = as_policy(module, env=env)
        if is_visible and WRAPPERS[wrap]:
            assert collect(PROBLEM, 1, policy, seed).actions.item() == pytest.approx(
                given, abs=1e-5
            )
        else:
            with pytest.raises(StagewiseError, match="in place of the simulator"):
                evaluate(policy, PROBLEM, 1)
        if is_closed and not is_visible:
            with pytest.raises(StagewiseError, match="is closed"):
                evaluate(policy, env, 1)
        for stepped in (make(), *[env] * (not is_closed)):
            log = collect(stepped, 1, policy, seed)
            assert log.actions.item() == pytest.approx(picked.clip(*log.doses.low, *log.doses.high))


def test_the_user_may_say_that_a_model_needs_no_wrapper():
    def model(env):
        return SAC("MlpPolicy", env, buffer_size=9, seed=0, policy_kwargs={"net_arch": [4]})

    with contextlib.closing(SubprocVecEnv([bare], "fork")) as env:
        hidden = model(env)
    with pytest.raises(StagewiseError, match=r"cannot see into.*env=False"):
        evaluate(hidden, PROBLEM, 9)
    assert evaluate(as_policy(hidden, env=False), PROBLEM, 9) == evaluate(model(bare()), PROBLEM, 9)
    with pytest.raises(StagewiseError, match="unlike wrappers"):
        evaluate(model(DummyVecEnv([bare, lambda: Doubles(bare())])), PROBLEM, 9)

    narrowed, log = model(LowDoses(bare())), collect(PROBLEM, 9, "uniform")
    own = narrowed.predict(log.to_transitions()["observations"], deterministic=True)[0]
    with pytest.raises(StagewiseError, match=r"action_range=\(0.0, 2.0\) if its actions are doses"):
        as_policy(narrowed.policy).recommend(log)
    found = as_policy(narrowed.policy, action_range=(0, 2)).recommend(log)
    np.testing.assert_allclose(found[:, 0], own, atol=1e-6)


def test_a_wrapper_that_an_environment_lacks_is_not_applied_after_those_that_it_has():
    policy = as_policy(torch.nn.Linear(32, 1), env=Doubles(normalised(bare())))
    with pytest.raises(StagewiseError, match="behind NormalizeObservation"):
        evaluate(policy, Doubles(bare()), 1)


class OwnScale(gym.RewardWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.moments = wrappers.utils.RunningMeanStd()

    def reward(self, reward):
        self.moments.update(np.array([reward]))
        return reward / float(np.sqrt(self.moments.var))


def smart(lanes=0):
    return gym.make_vec("stagewise/Smart-v0", lanes) if lanes else gym.make("stagewise/Smart-v0")


@pytest.mark.parametrize(
    "make",
    [
        lambda: wrappers.NormalizeReward(smart()),
        lambda: OwnScale(smart()),
        lambda: wrappers.vector.NormalizeReward(smart(20)),
        lambda: type("Own", (VecNormalize,), {})(smart(20).to_sb3(), norm_obs=False),
    ],
)
def test_a_score_does_not_depend_on_a_running_scale_of_rewards(make):
    def treats(seen):
        return seen.covariates[:, 0] > 0

    env = make()
    (moments,) = (one for one in vars(env).values() if hasattr(one, "update_from_moments"))
    right = evaluate(treats, env, 40)
    assert moments.count < 1
    moments.update(np.array([-30.0, 30.0]))  # it learns again
    assert moments.count > 1
    assert evaluate(treats, env, 40).score == pytest.approx(right.score, abs=1e-3)
