"""The vector environment's autoreset modes and time limit, against single environments."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import always

from stagewise.core import StagewiseError
from stagewise.envs import SafetyVectorWrapper, SafetyWrapper
from stagewise.evaluation import evaluate

MODES, SEEDS = ("NextStep", "SameStep", "Disabled"), [3, 9, 4]


def plain_loop(env, seed, actions, mode):
    """For each step of one environment: what it returns, and the episode's last observation."""
    env.reset(seed=seed)
    is_over = False
    for action in actions:
        if is_over and mode == "NextStep":
            is_over = False
            yield env.reset()[0], 0, False, False, None
            continue
        seen, reward, terminated, truncated, _ = env.step(action)
        is_over, last = terminated or truncated, None
        if is_over and mode != "NextStep":
            last, seen = seen, env.reset()[0]
        yield seen, reward, terminated, truncated, last


@pytest.mark.parametrize("limit", [None, 2])
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", ["Epicare", "Cd4", "Delayed"])
def test_each_mode_gives_what_a_plain_loop_over_single_environments_does(name, mode, limit):
    name, options = f"stagewise/{name}-v0", {"max_episode_steps": limit, "observation": "history"}
    env = gym.make_vec(name, 3, autoreset_mode=mode, **options)
    actions = np.random.default_rng(0).integers(env.single_action_space.n, size=(3, 25))
    singles = (gym.make(name, **options) for _ in SEEDS)
    loops = map(plain_loop, singles, SEEDS, actions, [mode] * 3)
    env.reset(seed=SEEDS)
    for action, expected in zip(actions.T, zip(*loops, strict=True), strict=True):
        seen, *results, info = env.step(action)
        is_over, finals = results[1] | results[2], info.get("final_obs")
        if mode == "Disabled" and is_over.any():
            finals, seen = seen, env.reset(options={"reset_mask": is_over})[0]
        for row, (*own, last) in enumerate(expected):
            for mine, theirs in zip((seen, *results), own, strict=True):
                np.testing.assert_allclose(mine[row], theirs, atol=1e-4)
            if last is not None:
                np.testing.assert_allclose(finals[row], last, atol=1e-4)


@pytest.mark.parametrize("mode", getattr(gym.vector, "AutoresetMode", []))
def test_infos_are_those_of_gymnasium_s_own_vector(mode):
    options = {"horizon": 4, "max_episode_steps": 3, "limit": {"drugs": 2}}
    ours = gym.make_vec("stagewise/Sepsis-v0", 3, autoreset_mode=mode, **options)
    theirs = gym.make_vec("stagewise/Sepsis-v0", 3, "sync", {"autoreset_mode": mode}, **options)
    assert ours.metadata["autoreset_mode"] is mode
    ours.reset(seed=SEEDS), theirs.reset(seed=SEEDS)
    for _ in range(3 if mode.name == "DISABLED" else 12):
        (*mine, info), (*own, expected) = (env.step(np.array([7, 7, 3])) for env in (ours, theirs))
        np.testing.assert_equal(mine, own)
        assert info.keys() == expected.keys()
        np.testing.assert_equal(*((one["cost"], one["action_mask"]) for one in (info, expected)))
        if (is_over := expected.get("_final_info")) is not None:
            np.testing.assert_equal(
                *(one["final_info"]["cost"][is_over] for one in (info, expected))
            )
        if mode.name == "DISABLED" and (mine[2] | mine[3]).any():
            break


@pytest.mark.parametrize(("limit", "length"), [(None, 3), (2, 2)])
@pytest.mark.parametrize("output", ["numpy", "torch"])
def test_with_one_stream_every_step_of_the_same_step_mode_is_a_transition(limit, length, output):
    options = {"horizon": 3, "max_episode_steps": limit, "output": output}
    same, usual = (
        gym.make_vec("stagewise/DTR-v0", 5, autoreset_mode=m, **options) for m in MODES[1::-1]
    )
    same.reset(seed=0), usual.reset(seed=0)
    for step in range(1, 10):
        found, expected = same.step([1] * 5), usual.step([1] * 5)
        np.testing.assert_equal(
            *([np.asarray(part) for part in one[1:4]] for one in (found, expected))
        )
        assert ("final_obs" in found[4]) == (step % length == 0)
        if step % length == 0:
            np.testing.assert_array_equal(found[4]["final_obs"], expected[0])
            np.testing.assert_array_equal(found[0], usual.step([1] * 5)[0])


def test_a_time_limit_reaches_sb3_and_evaluate():
    env = gym.make_vec("stagewise/DTR-v0", 2, max_episode_steps=3)
    single = gym.make("stagewise/DTR-v0", max_episode_steps=3)
    for problem in (env, sb3 := env.to_sb3()):
        assert evaluate(always(1), problem, 50).value == evaluate(always(1), single, 50).value
    sb3.reset()
    *_, done, infos = [sb3.step(np.ones(2, int)) for _ in range(3)][-1]
    assert done.all()
    assert all(info["TimeLimit.truncated"] for info in infos)


def test_misuse_is_named():
    with pytest.raises(StagewiseError, match="autoreset_mode.*NextStep"):
        gym.make_vec("stagewise/Dose-v0", 2, autoreset_mode="next")
    with pytest.raises(StagewiseError, match="max_episode_steps"):
        gym.make_vec("stagewise/Dose-v0", 2, max_episode_steps=0)
    env = gym.make_vec("stagewise/Dose-v0", 2, autoreset_mode="Disabled")
    env.reset(seed=0)
    for wrong in (np.nan, np.inf):
        with pytest.raises(StagewiseError, match="finite"):
            env.step(np.array([[1], [wrong]], np.float32))
    env.step(np.ones((2, 1), np.float32))
    with pytest.raises(StagewiseError, match="reset_mask"):
        env.step(np.ones((2, 1), np.float32))
    arms = gym.make_vec("stagewise/Smart-v0", 2)
    arms.reset(seed=0)
    for wrong in (-1, 2):
        with pytest.raises(StagewiseError, match="indices 0 to 1"):
            arms.step(np.array([0, wrong]))


@pytest.mark.parametrize("output", ["numpy", "torch"])
def test_the_safety_wrapper_gives_an_episode_s_last_cost_too(output):
    options = {"horizon": 2, "limit": {"drugs": 2}, "autoreset_mode": "SameStep", "output": output}
    env = SafetyVectorWrapper(gym.make_vec("stagewise/Sepsis-v0", 8, **options))
    env.reset(seed=0)
    assert all((env.step(np.full(8, 7))[2] == 3).all() for _ in range(6))


def test_an_environment_in_the_safety_wrapper_is_made_again_from_its_spec():
    env = SafetyWrapper(gym.make("stagewise/Sepsis-v0", horizon=2, limit={"drugs": 2}))
    (again := gym.make(env.spec)).reset(seed=0)
    assert again.step(7)[2] == 3


@pytest.mark.parametrize("count", [None, 2])
def test_np_random_seed_gives_an_unseeded_episode_again(count):
    env, again = (
        gym.make_vec("stagewise/DTR-v0", count) if count else gym.make("stagewise/DTR-v0")
        for _ in range(2)
    )
    first = env.reset()[0]
    assert np.array_equal(first, again.reset(seed=env.unwrapped.np_random_seed)[0])


@pytest.mark.parametrize(("name", "actions"), [("Dose", [[1.0], [9.0]]), ("Cd4", [1, 0])])
def test_forbidden_is_a_flag_in_every_kind_of_environment(name, actions):
    name = f"stagewise/{name}-v0"
    assert torch.is_tensor(gym.wrappers.NumpyToTorch(gym.make(name)).reset(seed=0)[1]["forbidden"])
    for mode in ("sync", "vector_entry_point"):
        env = gym.make_vec(name, 2, mode)
        env.reset(seed=0)
        if "Cd4" in name:
            env.step(np.array([1, 1]))  # a treated patient stays treated
        forbidden = env.step(np.array(actions))[4]["forbidden"]
        assert forbidden.dtype == np.bool_
        assert forbidden.tolist() == [False, True]
