import copy
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from gymnasium.wrappers import vector as wrappers
from helpers import simulator
from stable_baselines3.common.env_checker import check_env as sb3_check_env

from stagewise.core import StagewiseError
from stagewise.core.observation import flatten
from stagewise.envs import Simulator
from stagewise.envs.rollout import patient_noise
from stagewise.offline_data import collect

ID = "stagewise/DTR-v0"
IDS = [name for name in gym.registry if name.startswith("stagewise/")]


@pytest.mark.filterwarnings("ignore:.*infinity", "ignore:.*symmetric and normalized")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in IDS),
        (ID, {"observation": "history", "feedback": "total"}),
        (ID, {"horizon": 1}),
    ],
)
def test_gymnasium_s_checker_passes(name, options):
    env = gym.make(name, **options)
    check_env(env.unwrapped, skip_render_check=bool(options))
    sb3_check_env(env.unwrapped)
    assert env.spec.max_episode_steps is None


@pytest.mark.parametrize("feedback", ["stage", "total"])
def test_replaying_a_log_gives_its_observations_and_rewards(feedback):
    data = collect(simulator(horizon=4, seed=3), 1, seed=7)
    arrays = data.to_transitions(feedback, "history")
    env = gym.make(ID, horizon=4, instance_seed=3, feedback=feedback, observation="history")
    observation, _ = env.reset(seed=7)
    for stage in range(4):
        np.testing.assert_allclose(observation, arrays["observations"][stage], atol=1e-6)
        observation, reward, terminated, truncated, info = env.step(arrays["actions"][stage])
        assert reward == pytest.approx(arrays["rewards"][stage], abs=1e-6)
        assert (terminated, truncated, list(info)) == (stage == 3, False, ["action_mask"])
    np.testing.assert_allclose(observation, arrays["next_observations"][-1], atol=1e-6)


def test_the_observation_s_layout():
    env = gym.make(ID, horizon=3, covariates=2, observation="history")
    first, _ = env.reset(seed=0)
    second, *_ = env.step(1)
    assert first[2:].tolist() == [1, 0, 0, 0, 0] + [0] * 12
    assert second[2:].tolist() == [0, 1, 0, 0, 1, *first[:2], 0, 1] + [0] * 8


def test_the_oracle_is_on_request_and_reset_keeps_the_problem():
    env, totals = gym.make(ID, horizon=3, base_scale=0.0, reward_noise=0.0), []
    rule = simulator(horizon=3).dynamics.rules[0]
    for seed in range(10):
        observation, _ = env.reset(seed=seed)
        assert env.unwrapped.oracle_action() == rule.decide(torch.tensor(observation[None, :20]))
        totals.append(sum(env.step(env.unwrapped.oracle_action())[1] for _ in range(3)))
    assert totals == pytest.approx([1] * 10)


def test_misuse_is_named():
    env = gym.make(ID, horizon=1).unwrapped
    env.reset(seed=0)
    for action in (-1, 2, 0.5):
        with pytest.raises(StagewiseError, match="indices 0 to 1"):
            env.step(action)
    env.step(0)
    with pytest.raises(StagewiseError, match="has ended"):
        env.step(0)
    with pytest.raises(StagewiseError, match="call reset"):
        gym.make_vec(ID, 2).step([0, 0])
    with pytest.raises(StagewiseError, match="memory"):
        gym.make_vec(ID, 10**12)


def test_rendering_follows_the_episode():
    picture, text = (gym.make(ID, render_mode=mode) for mode in ("rgb_array", "ansi"))
    picture.reset(seed=0), text.reset(seed=0)
    before = picture.render()
    picture.step(1), text.step(1)
    assert before.shape == (480, 640, 3) and (picture.render() != before).any()
    assert text.render().splitlines()[1].split()[:2] == ["1", "1"]


def test_the_vector_environment_replays_a_log_and_two_episodes_are_2t_transitions():
    data, env = collect(simulator(horizon=3), 5, seed=4), gym.make_vec(ID, 5, horizon=3)
    env.reset(seed=4)
    rewards, resetting = [], False
    for step in range(7):
        _, reward, terminated, truncated, _ = env.step(data.actions[:, step % 3].numpy())
        if resetting:
            assert not reward.any()
        else:
            rewards.append(reward)
        resetting = terminated.all()
        assert not truncated.any()
    assert len(rewards) == 6 and resetting
    np.testing.assert_allclose(np.transpose(rewards[:3]), data.rewards, atol=1e-6)


def test_with_dropout_episodes_end_apart_and_each_is_paid_its_total():
    env = gym.make_vec(
        ID, 200, horizon=4, dropout=0.3, feedback="total", base_scale=0.0, reward_noise=0.0
    )
    observation, _ = env.reset(seed=0)
    lengths = []
    for _ in range(20):
        stage = observation[:, 20:24].argmax(axis=1)
        observation, reward, terminated, *_ = env.step(env.oracle_action())
        np.testing.assert_allclose(reward, terminated * (stage + 1) / 4, atol=1e-6)
        lengths += list(stage[terminated] + 1)
    assert set(lengths) == {1, 2, 3, 4}


def test_torch_output_equals_numpy_output():
    plain, tensors = (gym.make_vec(ID, 3, output=output) for output in ("numpy", "torch"))
    plain.reset(seed=0), tensors.reset(seed=0)
    for array, tensor in zip(
        plain.step([0, 1, 0])[:4], tensors.step(torch.tensor([0, 1, 0]))[:4], strict=True
    ):
        assert isinstance(array, np.ndarray) and torch.equal(tensor, torch.from_numpy(array))


def test_gymnasium_s_vector_wrappers_work():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        env = wrappers.RecordEpisodeStatistics(gym.make_vec(ID, 4, horizon=2))
        env = wrappers.NormalizeObservation(
            wrappers.ClipReward(wrappers.NormalizeReward(env), -9, 9)
        )
        env.reset(seed=0)
        *_, infos = [env.step(env.action_space.sample()) for _ in range(5)][-1]
    assert infos["episode"]["l"].tolist() == [2] * 4


@pytest.mark.parametrize(
    "name", ["paper-tables", "delayed", "sepsis", "smart", "cd4", "epicare", "survival"]
)
def test_one_environment_steps_as_the_simulator_does_also_when_copied_or_rendered(name):
    simulator, noise = Simulator(name), patient_noise(4, 0, torch.device("cpu"))
    envs = [gym.make("stagewise/DTR-v0", scenario=name, render_mode=m) for m in (None, "ansi")]
    state, ended = simulator.reset(1, noise), False
    for env in envs:
        env.reset(seed=4)
    while not ended:
        action = envs[0].unwrapped.oracle_action()
        step = simulator.step(state, torch.tensor([action]), noise)
        for env in envs:
            seen, reward, ended, *_ = env.step(action)
            assert reward == pytest.approx(step.reward.item(), rel=1e-5, abs=1e-5)
            flat = flatten(step.state.observation, "current")[0]
            np.testing.assert_allclose(seen, flat, rtol=1e-5, atol=1e-5)
        state, envs[0] = step.state, copy.deepcopy(envs[0])
