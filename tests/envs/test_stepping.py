"""`evaluate` and `collect` on wrapped environments, against a plain Gymnasium loop."""

import contextlib
import math
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
import warm
from gymnasium import wrappers
from helpers import always, constant_dose
from hypothesis import given
from hypothesis import strategies as st
from outside_problems import Ladder, TwoDrugs

from stagewise.agents import QLearning
from stagewise.core import Policy, StagewiseError, as_policy
from stagewise.core.seeding import derive_seed
from stagewise.envs import RandomPolicy, SafetyWrapper, Simulator
from stagewise.evaluation import evaluate
from stagewise.offline_data import collect

pytestmark = pytest.mark.filterwarnings(
    "ignore:The environment is stepped|The log has no prop|seed="
)
SEPSIS = "stagewise/Sepsis-v0"
PROBLEMS = {
    "arms": lambda: gym.make("stagewise/Smooth-v0", horizon=4, covariates=3),
    "masks": lambda: gym.make("stagewise/DTR-v0", scenario=Simulator(Ladder())),
    "doses": lambda: gym.make("stagewise/GeneratedDoses-v0"),
}


class Watches(gym.Wrapper):
    def step(self, action):
        return self.env.step(action)


class Blurs(gym.ObservationWrapper):
    def observation(self, observation):
        return observation + self.np_random.normal(size=observation.shape).astype(np.float32)


class Sticks(gym.Wrapper):
    def reset(self, **options):
        self.last = None
        return self.env.reset(**options)

    def step(self, action):
        self.last = action if self.last is None or self.np_random.random() < 0.5 else self.last
        return self.env.step(self.last)


class Repeats(gym.Wrapper):
    def step(self, action):
        results = self.env.step(action)
        if results[2] or results[3]:
            return results
        observation, reward, *rest = self.env.step(action)
        return observation, results[1] + reward, *rest


class RarelyFines(gym.Wrapper):
    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return observation, reward - 1000 * (observation.flat[0] > 1.5), *rest


class Stops(gym.Wrapper):
    def step(self, action):
        observation, reward, ended, cut, info = self.env.step(action)
        return observation, reward, ended or observation.flat[1] > 0.7, cut, info


class Selects(gym.Wrapper):
    def reset(self, **options):
        first = self.env.reset(**options)
        return first if first[0].flat[0] > 0 else self.env.reset()


def reads_patient(env):
    return wrappers.TransformReward(env, lambda reward: reward + env.unwrapped._covariates()[0])


def rescales(env):
    is_bounded = isinstance(env.action_space, gym.spaces.Box) and env.action_space.is_bounded()
    return wrappers.RescaleAction(env, np.float32(-1), np.float32(1)) if is_bounded else env


def moves(env):
    if isinstance(space := env.action_space, gym.spaces.Discrete):
        return wrappers.TransformAction(env, lambda arm: (arm + 1) % space.n, space)
    return wrappers.ClipAction(env)


WRAPPERS = [
    *(Watches, Blurs, Sticks, Repeats, RarelyFines, Stops, Selects, reads_patient, rescales, moves),
    *(wrappers.NormalizeObservation, wrappers.NormalizeReward, wrappers.FlattenObservation),
    lambda env: wrappers.FrameStackObservation(env, 2),
    lambda env: wrappers.TransformObservation(env, np.tanh, None),
    lambda env: wrappers.ClipReward(env, -0.1, 0.1),
    lambda env: wrappers.TimeLimit(env, 3),
]


class Reads(torch.nn.Module):
    """It reads the first and the last number of an observation of any shape."""

    def __init__(self, space):
        super().__init__()
        self.arms = getattr(space, "n", 0)

    def forward(self, rows):
        rows = rows.flatten(1)
        index = 3 * rows[:, :1] + rows[:, -1:]
        return (
            (index * torch.arange(1, 1 + self.arms)).sin() if self.arms else index.sin() / 2 + 0.4
        )


def plain_loop(env, module, seeds):
    """For each episode, its observations, actions and rewards, with running statistics frozen."""
    layer = env
    while isinstance(layer, gym.Wrapper):
        layer.update_running_mean, layer = False, layer.env
    for seed in seeds:
        observations, actions, rewards, ended = [env.reset(seed=seed)[0]], [], [], False
        while not ended:
            output = module(torch.tensor(np.float32(observations[-1]))[None])[0].numpy()
            actions.append(output.argmax() if module.arms else output)
            observation, reward, terminated, truncated, _ = env.step(actions[-1])
            observations.append(observation), rewards.append(reward)
            ended = terminated or truncated
        yield np.stack(observations), np.array(actions), np.array(rewards)


@given(
    st.sampled_from(list(PROBLEMS)),
    st.lists(st.sampled_from(WRAPPERS), max_size=4),
    st.integers(0, 99),
)
def test_any_stack_of_wrappers_gives_what_a_plain_loop_does(problem, stack, seed):
    def make():
        env = Watches(PROBLEMS[problem]())
        for wrap in stack:
            env = wrap(env)
        return env

    seeds = [seed, *(derive_seed(seed, "episodes", number) // 2 for number in (1, 2))]
    module = Reads(make().action_space)
    episodes = list(plain_loop(make(), module, seeds))
    returns = [rewards.sum() for *_, rewards in episodes]
    assert evaluate(module, make(), 3, seed).value == pytest.approx(np.mean(returns), abs=1e-5)
    log = collect(make(), 3, as_policy(module), seed)
    for row, (observations, actions, rewards) in enumerate(episodes):
        stages, shown = log.mask[row], observations.reshape(len(observations), -1)
        covariates = torch.cat([log.covariates[row, stages], log.final_covariates[row, None]])
        np.testing.assert_allclose(covariates, shown[:, : covariates.shape[1]], atol=1e-5)
        np.testing.assert_allclose(log.rewards[row, stages], rewards, atol=1e-5)
        given = actions.clip(log.doses.low, log.doses.high) if log.doses else actions
        np.testing.assert_allclose(log.actions[row, stages], given, atol=1e-5)


class Fines(gym.Wrapper):
    def step(self, action):
        observation, reward, *rest, info = self.env.step(action)
        return observation, reward - 10 * float(info["death"]), *rest, info


def fined():
    return Fines(gym.make(SEPSIS, horizon=3))


def sync(**options):
    return gym.vector.SyncVectorEnv([fined] * 7, **options)


def dummy():
    return pytest.importorskip("stable_baselines3.common.vec_env").DummyVecEnv([fined] * 7)


def native(**options):
    env = gym.make_vec(SEPSIS, 64, horizon=3, **options)
    return wrappers.vector.TransformReward(env, lambda rewards: rewards - 10 * (rewards < 0))


VECTORS = [fined, sync, dummy, native, lambda: native(output="torch")]
VECTORS += [
    lambda mode=mode: sync(autoreset_mode=mode) for mode in getattr(gym.vector, "AutoresetMode", [])
]


@pytest.mark.parametrize("make", VECTORS)
def test_every_kind_of_vector_is_stepped_with_its_references_and_one_note(make):
    bare = evaluate(always(4), gym.make(SEPSIS, horizon=3))
    with pytest.warns(match="is stepped through") as notes:
        found = evaluate(always(4), make(), 200)
    assert len(notes) == 1 and found.oracle == "reference" and found.patients == 200
    assert found.value == pytest.approx(
        bare.value - 10 * bare.measures["death"], abs=3 * found.stderr
    )
    assert found.value + 11 * found.measures["death"] == pytest.approx(0.1, abs=0.1)  # recoveries
    assert found.accuracy == pytest.approx(bare.accuracy, abs=0.15)
    gap = found.oracle_value - found.random_value
    assert found.random_value < -1 and gap > 0
    assert found.score == pytest.approx(100 * (found.value - found.random_value) / gap, abs=0.01)
    log = collect(make(), 60, "epsilon:0.4")
    assert log.outcome.min() == -11 and log.measures["death"].sum() == (log.outcome < 0).sum()
    assert {round(chance, 2) for chance in log.propensities[log.mask].tolist()} == {0.05, 0.65}
    assert (log.final_covariates != log.covariates[:, 0])[log.lengths == 1].any(dim=1).all()


def test_known_wrappers_and_a_time_limit_keep_the_batch():
    def make():
        return wrappers.RecordEpisodeStatistics(gym.make(SEPSIS, max_episode_steps=3))

    whole = collect(Simulator("sepsis"), 500, always(1), seed=4)
    for env in (make(), gym.vector.SyncVectorEnv([make] * 2)):
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "The environment is stepped")
            found, log = evaluate(always(1), env, 500, 4), collect(env, 500, always(1), 4)
        assert found.value == pytest.approx(whole.rewards[:, :3].sum(dim=1).mean())
        assert found.oracle == "reference" and "scenario" not in log.metadata
        assert log.lengths.equal(whole.lengths.clamp(max=3))


def test_a_subclass_a_patch_a_withheld_total_and_unlike_instances_are_stepped():
    class TimeLimit(wrappers.TimeLimit):
        pass

    patched = gym.make(SEPSIS)
    patched.step = lambda action: (*patched.env.step(action)[:1], 7.0, True, False, {})
    assert evaluate(always(0), patched, 5).value == 7
    total = gym.make("stagewise/DTR-v0", feedback="total", max_episode_steps=2)
    assert evaluate(always(0), total, 5).value == 0
    unlike = [lambda n=n: gym.make("stagewise/Smooth-v0", instance_seed=n) for n in (0, 1)]
    for env in (TimeLimit(gym.make(SEPSIS), 2), gym.vector.SyncVectorEnv(unlike)):
        with pytest.warns(match="is stepped"):
            evaluate(always(0), env, 2)


def test_the_oracle_acts_through_a_rescaling_but_gives_no_score_through_other_changes():
    def make():
        return gym.make("stagewise/DTR-v0", scenario=problem)

    problem = Simulator(TwoDrugs())
    found = evaluate(problem.oracle, rescales(make()), 40, floor="uniform")
    assert found.score == found.floor_score == 100 and found.distance < 1e-5
    assert found.value == pytest.approx(0, abs=0.1)
    halved = wrappers.TransformAction(make(), lambda dose: dose / 2, None)
    found = evaluate(constant_dose(1.0), halved, 40)
    assert math.isnan(found.score) and math.isnan(found.oracle_value) and found.value < 0


def test_a_log_under_a_rescaling_has_the_wrapper_s_doses_and_true_densities():
    env = rescales(gym.make("stagewise/DTR-v0", scenario=Simulator(TwoDrugs())))
    log = collect(env, 150, "noise:0.3")
    assert log.doses.low == (-1, -1)
    assert (1 / log.propensities).mean() == pytest.approx(4, rel=0.25)  # the volume of the range
    assert evaluate(QLearning().fit(log), env, 40).score > 90


def test_another_library_s_environment_in_another_process_is_refused_and_lives_on():
    with contextlib.closing(gym.make_vec("CartPole-v1", 1, "async")) as env:
        with pytest.raises(StagewiseError, match="Expected a Simulator"):
            evaluate(RandomPolicy(), env)
        assert env.reset(seed=0)[0].shape == (1, 4)


def test_environments_in_other_processes_give_a_value_and_no_score():
    def make():  # a new process cannot import this file, so it names nothing of it
        env = gym.make("stagewise.envs:stagewise/Sepsis-v0")
        return wrappers.TransformReward(env, lambda reward: reward - 2)

    env = gym.vector.AsyncVectorEnv([make] * 2, context=warm.METHOD)
    found = evaluate(RandomPolicy(), env, 20)
    assert found.value == found.random_value < -1 and math.isnan(found.score)
    with pytest.raises(StagewiseError, match="another process"):
        collect(env, 4)
    env.close()


def test_a_policy_is_shown_the_wrapped_reward_and_the_cost_so_far():
    shown = []

    class Notes(Policy):
        sees_rewards = True

        def act(self, seen, memory):
            shown.append([seen.last_reward.item(), seen.cost_so_far.item()])
            return always(7)(seen), None

    env = gym.make(SEPSIS, limit={"drugs": 2})
    env = SafetyWrapper(wrappers.TransformReward(env, lambda reward: reward + 5))
    log = collect(env, 1, Notes(), seed=3)
    assert shown[:3] == [[0, 0], [5, 3], [5, 6]] and log.costs.sum() == 3 * log.lengths[0]
    assert evaluate(always(7), env, 9).within_limit is False


def test_a_policy_for_other_covariates_than_the_wrappers_show_is_told_the_remedy():
    policy = QLearning().fit(collect(env := PROBLEMS["arms"](), 40))
    with pytest.raises(StagewiseError, match="env.unwrapped"):
        evaluate(policy, wrappers.FrameStackObservation(env, 2), 5)


def test_sb3_s_normaliser_keeps_its_statistics_and_pays_the_problem_s_rewards():
    vectors = pytest.importorskip("stable_baselines3.common.vec_env")
    env = vectors.VecNormalize(gym.make_vec(SEPSIS, 16).to_sb3())
    assert set(collect(env, 50, "uniform").outcome.tolist()) == {-1, 0, 1}
    assert env.training and env.norm_reward and not env.obs_rms.mean.any()
