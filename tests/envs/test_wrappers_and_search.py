import copy

import gymnasium as gym
import numpy as np
import pytest
from helpers import always, constant_dose

from stagewise.core import Policy, StagewiseError
from stagewise.envs import Simulator
from stagewise.evaluation import evaluate
from stagewise.offline_data import collect

SEPSIS = "stagewise/Sepsis-v0"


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

    log = collect(problem, 30, Reads())
    rolled, shown[:] = shown[: int(log.lengths.max())], []  # it was then asked again
    Reads().recommend(log)
    assert not rolled[0].any() and not shown[0].any()
    for stage in range(1, len(rolled)):
        paid = log.rewards[log.mask[:, stage], stage - 1]
        assert shown[stage][log.mask[:, stage]].equal(paid)
        assert set(paid.tolist()) <= set(rolled[stage].tolist())
    with pytest.raises(StagewiseError, match="no stage rewards"):
        Reads().recommend(log.replace(rewards=None))
    evaluate(lambda seen: rule(seen) if seen.last_reward is None else 1 / 0, problem, 5)
