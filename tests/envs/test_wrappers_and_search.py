import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from helpers import always, constant_dose

from stagewise.core import Policy, StagewiseError
from stagewise.envs import Simulator
from stagewise.evaluation import evaluate
from stagewise.offline_data import collect

SEPSIS = "stagewise/Sepsis-v0"


def bent(rewards):
    return 100 * rewards + np.abs(rewards) - 0.5


@pytest.mark.parametrize(
    "make",
    [
        lambda **limit: wrappers.TransformReward(gym.make(SEPSIS, **limit), bent),
        lambda **limit: gym.vector.SyncVectorEnv(
            [lambda: wrappers.TransformReward(gym.make(SEPSIS, **limit), bent)]
        ),
        lambda **limit: wrappers.vector.TransformReward(
            gym.vector.SyncVectorEnv([lambda: gym.make(SEPSIS, **limit)] * 3), bent
        ),
    ],
)
def test_a_time_limit_and_reward_wrappers_are_honoured(make):
    whole = collect(Simulator("sepsis"), 500, always(1), seed=4)
    env, expected = (
        make(max_episode_steps=3),
        (bent(whole.rewards.numpy()) * whole.mask.numpy())[:, :3],
    )
    result = evaluate(always(1), env, 500, seed=4)
    assert (
        result.value == pytest.approx(expected.sum(axis=1).mean()) and result.oracle == "reference"
    )
    log = collect(env, 500, always(1), seed=4)
    assert log.lengths.equal(whole.lengths.clamp(max=3)) and "scenario" not in log.metadata
    np.testing.assert_allclose(log.rewards[:, :3], expected)


def test_they_reach_a_problem_whose_arms_are_levels_of_a_dose():
    env = gym.make("stagewise/Dose-v0", doses=3)
    doubled = wrappers.TransformReward(env, lambda reward: 2 * reward)
    assert evaluate(always(1), doubled, 50).value == pytest.approx(
        2 * evaluate(always(1), env, 50).value
    )


class Watches(gym.Wrapper):
    def step(self, action):
        return self.env.step(action)


class Bonus(gym.Wrapper):
    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return observation, reward + (action == 0), *rest


class Impatient(gym.Wrapper):
    def step(self, action):
        *first, _, info = self.env.step(action)
        return *first, action == 0, info


@pytest.mark.parametrize("wrapper", [Bonus, Impatient, wrappers.NormalizeReward])
def test_a_wrapper_that_cannot_be_honoured_is_refused_by_name(wrapper):
    env = Watches(wrappers.RecordEpisodeStatistics(gym.make("stagewise/Smart-v0")))
    assert evaluate(always(0), env, 50) == evaluate(always(0), Simulator("smart"), 50)
    for call in (lambda e: evaluate(always(0), e), lambda e: collect(e, 5)):
        with pytest.raises(StagewiseError, match=wrapper.__name__):
            call(wrapper(env))


def test_a_time_limit_that_would_withhold_the_total_is_refused():
    with pytest.raises(StagewiseError, match="TimeLimit"):
        collect(gym.make(SEPSIS, feedback="total", max_episode_steps=2), 5)


@pytest.mark.parametrize("batch", [None, 3])
@pytest.mark.parametrize("name", ["PaperEquations", "Epicare", "Cd4", "GeneratedDoses"])
def test_a_state_can_be_set_again_with_the_same_noise_or_with_new(name, batch):
    name, options = f"stagewise/{name}-v0", {"observation": "history"}
    env, other = (
        (gym.make_vec(name, batch, **options) if batch else gym.make(name, **options)).unwrapped
        for _ in range(2)
    )
    env.reset(seed=4), env.action_space.seed(0)
    action, state = env.action_space.sample(), env.get_state()

    def future(of):
        return np.append(*of.step(action)[:2]).tolist()

    twin, reseeded = copy.deepcopy(env), copy.deepcopy(env)
    reseeded.np_random = np.random.default_rng(0)
    real = future(env)
    assert future(twin) == real != future(reseeded)
    futures = []
    for seed in (None, 1, 2, 1, None):
        other.set_state(state, seed)
        futures.append(future(other))
    assert futures[0] == futures[4] == real != futures[1] == futures[3] != futures[2]
    with pytest.raises(StagewiseError, match="like environment"):
        gym.make(SEPSIS).unwrapped.set_state(state)


@pytest.mark.parametrize("scenario", ["sepsis", Simulator("cd4"), "outside_problems:Ward"])
def test_an_unknown_keyword_is_python_s_own_error_too(scenario):
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'"):
        gym.make("stagewise/DTR-v0", scenario=scenario, frameskip=1)


@pytest.mark.parametrize("name", ["sepsis", "generated-doses"])
def test_a_policy_that_asks_is_shown_its_last_reward_in_rollouts_and_in_replays(name):
    problem = Simulator(name)
    rule, shown = constant_dose(0.5) if problem.doses else always(1), []

    class Reads(Policy):
        sees_rewards = True

        def act(self, observation, memory):
            shown.append(observation.last_reward.double())
            return rule(observation), None

    env = wrappers.TransformReward(gym.make("stagewise/DTR-v0", scenario=problem), bent)
    log = collect(env, 30, Reads())
    rolled, shown[:] = shown[:], []
    Reads().recommend(log)
    assert not rolled[0].any() and not shown[0].any()
    for stage in range(1, len(rolled)):
        paid = log.rewards[log.mask[:, stage], stage - 1]
        assert shown[stage][log.mask[:, stage]].equal(paid)
        assert set(paid.tolist()) <= set(rolled[stage].tolist())
    with pytest.raises(StagewiseError, match="no stage rewards"):
        Reads().recommend(log.replace(rewards=None))
    evaluate(lambda seen: rule(seen) if seen.last_reward is None else 1 / 0, problem, 5)
