import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
import torch
from helpers import simulator
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.vec_env import VecNormalize

from stagewise.agents import DQN, load_policy, make_agent
from stagewise.core import StagewiseError, as_policy
from stagewise.core.outside_models.d3rlpy import quiet_d3rlpy
from stagewise.evaluation import evaluate
from stagewise.offline_data import collect

ID = "stagewise/DTR-v0"


def test_dqn_with_stage_rewards_reaches_a_half():
    problem = simulator()
    assert evaluate(DQN(feedback="stage").fit(collect(problem, 800)), problem).value > 0.5
    with pytest.raises(StagewiseError, match="needs stage rewards"):
        DQN(feedback="stage").fit(collect(problem, 9).replace(rewards=None))


@pytest.mark.parametrize("name", ["dqn", "cql", "bcq", "bc"])
def test_an_exported_network_acts_as_d3rlpy_s_does(name, monkeypatch):
    from stagewise.agents.deep import offline

    kept, train = {}, offline.train_with_d3rlpy
    monkeypatch.setattr(
        offline, "train_with_d3rlpy", lambda a, t, *rest: train(a, kept.setdefault("all", t), *rest)
    )
    with quiet_d3rlpy() as d3rlpy:
        base = d3rlpy.algos.QLearningAlgoBase
    update = base.update
    monkeypatch.setattr(
        base, "update", lambda self, batch: update(kept.setdefault("algorithm", self), batch)
    )
    data = collect(simulator(horizon=3, covariates=4), 200, "match:0.9")
    ours = make_agent(name, steps=60, learning_rate=0.02).fit(data).recommend(data).T.flatten()
    assert kept["algorithm"].grad_step == 60
    assert (
        ours.numpy() == kept["algorithm"].predict(kept["all"].observations.numpy())
    ).mean() > 0.995


@pytest.mark.parametrize("kind", ["current", "history"])
def test_any_d3rlpy_algorithm_is_a_policy(kind):
    data = collect(simulator(horizon=3), 50)
    observations = data.to_transitions(observation=kind)["observations"]
    with quiet_d3rlpy() as d3rlpy:
        scaler = d3rlpy.preprocessing.StandardObservationScaler(
            observations[0], observations[1] ** 2 + 1
        )
        algorithm = d3rlpy.algos.DiscreteSACConfig(observation_scaler=scaler).create()
        with pytest.raises(StagewiseError, match="fit it first"):
            as_policy(algorithm)
        algorithm.build_with_dataset(data.to_d3rlpy(observation=kind))
    np.testing.assert_array_equal(
        as_policy(algorithm).recommend(data).flatten(), algorithm.predict(observations)
    )
    with pytest.raises(StagewiseError, match="does not fit horizon=4"):
        evaluate(algorithm, simulator(horizon=4), 10)


@pytest.mark.parametrize("algorithm", [sb3.PPO, sb3.DQN])
def test_any_sb3_model_is_a_policy_and_a_behaviour(algorithm):
    problem = simulator(horizon=3)
    env = VecNormalize(gym.make_vec(ID, 4, scenario=problem).to_sb3())
    model = algorithm("MlpPolicy", env, seed=0, device="cpu")
    env.reset()
    data = collect(problem, 40, model)
    expected, _ = model.predict(
        env.normalize_obs(data.to_transitions()["observations"]), deterministic=True
    )
    np.testing.assert_array_equal(as_policy(model).recommend(data).flatten(), expected)
    assert bool((data.propensities < 1).all()) == (algorithm is sb3.PPO)


def test_sb3_s_checker_passes_and_its_vec_env_resets_in_the_same_step():
    check_env(gym.make(ID).unwrapped)
    data, env = collect(simulator(horizon=2), 3, seed=5), gym.make_vec(ID, 3, horizon=2).to_sb3()
    env.seed(5), env.reset()
    steps = [env.step(data.actions[:, stage % 2].numpy()) for stage in range(4)]
    assert [done.all() for _, _, done, _ in steps] == [False, True] * 2
    np.testing.assert_allclose(
        np.transpose([step[1] for step in steps[:2]]), data.rewards, atol=1e-6
    )
    observation, _, _, infos = steps[1]
    assert observation[0, 20] == 1 and not infos[0]["terminal_observation"][20:22].any()
    assert env.get_attr("render_mode") == [None] * 3


@pytest.mark.parametrize("name", ["ppo", "dqn-online"])
def test_online_agents_learn_repeat_and_report_their_real_steps(name, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    problem, state = simulator(rule="linear", shared=True), torch.get_rng_state()

    def learn(steps, **options):
        return make_agent(name, steps=steps).learn(
            gym.make_vec(ID, 64, **{"scenario": problem} | options)
        )

    policy = learn(25_000)
    assert 25_000 <= policy.info["steps"] < 28_000 and evaluate(policy, problem).value > 0.8
    assert torch.equal(state, torch.get_rng_state()) and not capfd.readouterr().out
    assert not list(tmp_path.iterdir())
    short = simulator(horizon=1)
    learn(500, scenario=short, observation="history").save("policy")
    again = learn(500, scenario=short, observation="history")
    assert evaluate(load_policy("policy"), short) == evaluate(again, short)
