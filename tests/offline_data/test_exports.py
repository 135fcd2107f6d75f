import warnings

import gymnasium as gym
import minari
import numpy as np
import pytest
import torch
from helpers import simulator

from stagewise.core import PositivityWarning, StagewiseError
from stagewise.offline_data import Dataset, collect


@pytest.fixture(autouse=True)
def minari_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))


@pytest.mark.parametrize("changes", [{"horizon": 1}, {"horizon": 3, "dropout": 0.4}])
@pytest.mark.parametrize("feedback", ["stage", "total"])
def test_d3rlpy_gets_every_transition_and_the_last_reward(changes, feedback):
    data = collect(simulator(**changes), 30)
    exported = data.to_d3rlpy(feedback)
    assert [episode.transition_count for episode in exported.episodes] == data.lengths.tolist()
    np.testing.assert_allclose(
        [e.rewards.sum() for e in exported.episodes], data.outcome, atol=1e-5
    )
    arrays = data.to_transitions(feedback)
    going = ~arrays["terminals"][:-1]
    np.testing.assert_array_equal(
        arrays["next_observations"][:-1][going], arrays["observations"][1:][going]
    )
    assert arrays["terminals"].sum() == 30 and not arrays["timeouts"].any()


def test_an_arm_that_never_occurs_is_still_an_action():
    data = collect(simulator(horizon=2), 10).replace(actions=np.zeros((10, 2)))
    with pytest.warns(PositivityWarning, match="positivity"):
        assert data.to_d3rlpy().dataset_info.action_size == 2


def test_a_round_trip_through_minari_keeps_the_data_and_the_instance():
    problem = simulator("smooth", 5, horizon=3, dropout=0.3, important_stages=1)
    data = collect(problem, 12, "match:0.7")
    data.to_minari("stagewise/trip-v0")
    stored, back = (
        minari.load_dataset("stagewise/trip-v0"),
        Dataset.from_minari("stagewise/trip-v0"),
    )
    assert back == data and back.metadata == data.metadata
    for episode, length in zip(stored.iterate_episodes(), data.lengths, strict=True):
        assert (len(episode.observations), len(episode.actions)) == (length + 1, length)
        assert episode.terminations[-1] and not episode.truncations.any()
    envs = (stored.recover_environment(), gym.make("stagewise/DTR-v0", scenario=problem))
    assert len({(env.reset(seed=1)[0].tobytes(), env.step(1)[1]) for env in envs}) == 1
    assert envs[0].unwrapped.simulator.describe() == problem.describe()


def test_a_log_without_simulator_or_rewards_survives_minari():
    data = Dataset(np.ones((2, 2, 1)), [[0, 2], [1, 0]], [1, 2], labels="abc", ids=["x", "y"])
    assert Dataset.from_minari(data.to_minari("plain-v0")) == data


def test_bad_minari_ids_are_refused_before_anything_is_written():
    data = collect(simulator(horizon=2), 3)
    for name in ("no version", "../up-v0", "name"):
        with pytest.raises(StagewiseError, match="not a Minari id"):
            data.to_minari(name)
    assert minari.list_local_datasets() == {}
    data.to_minari("once-v0")
    with pytest.raises(StagewiseError, match="exists"):
        data.to_minari("once-v0")


def recorded(env, name, budgets):
    """A dataset as Minari's collector would store it, each episode cut at its budget of steps."""
    episodes = []
    for seed, budget in enumerate(budgets):
        first, steps = env.reset(seed=seed)[0], [env.step(stage % 2) for stage in range(budget)]
        seen, rewards, ended, _, _ = zip(*steps, strict=True)
        episodes.append(
            minari.data_collector.EpisodeBuffer(
                observations=np.array([first, *seen]),
                actions=np.arange(budget) % 2,
                rewards=list(rewards),
                terminations=list(ended),
                truncations=[False] * (budget - 1) + [not ended[-1]],
            )
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="minari")
        return minari.create_dataset_from_buffers(name, episodes, env=env), episodes


@pytest.mark.parametrize("kind", ["current", "history"])
@pytest.mark.parametrize("feedback", ["stage", "total"])
def test_recorded_episodes_come_back_as_a_log_would(kind, feedback):
    env = gym.make("stagewise/Cd4-v0", observation=kind, feedback=feedback)
    stored, episodes = recorded(env, "recorded-v0", [2, 2])
    data = Dataset.from_minari(stored)
    assert data.covariate_names == ("cd4", "previous_cd4") and data.labels == ("wait", "treat")
    assert (data.rewards is None) == (feedback == "total")
    expected = np.concatenate([episode.observations[:-1] for episode in episodes])
    np.testing.assert_array_equal(data.to_transitions(observation=kind)["observations"], expected)


@pytest.mark.parametrize("with_simulator", [True, False])
def test_combined_filtered_and_extended_data_keeps_its_layout_and_feedback(with_simulator):
    logs = [collect(simulator(horizon=3, covariates=6), 5, seed=seed) for seed in (1, 2)]
    logs = [log if with_simulator else log.replace(metadata=None, ids="abcde") for log in logs]
    parts = [log.to_minari(f"part{n}-v0", "total") for n, log in enumerate(logs)]
    both = minari.combine_datasets(parts, "both-v0")
    minari.delete_dataset("part1-v0")
    data = Dataset.from_minari(both)
    assert data.rewards is None
    assert torch.equal(data.covariates, torch.cat([log.covariates for log in logs]))
    filtered = Dataset.from_minari(parts[0].filter_episodes(lambda episode: episode.id > 2))
    assert filtered == logs[0].replace(rewards=None).subset([3, 4])
    env = gym.make("stagewise/DTR-v0", horizon=3, covariates=6, feedback="total")
    parts[0].update_dataset_from_buffer(recorded(env, "more-v0", [3])[1])
    with pytest.warns(UserWarning, match="Only some episodes have propensities"):
        extended = Dataset.from_minari(parts[0])
    assert extended.covariates.shape == (6, 3, 6) and extended.rewards is None


def test_an_episode_that_was_cut_short_has_no_outcome():
    env = gym.make("stagewise/DTR-v0", horizon=3)
    stored, episodes = recorded(env, "cut-v0", [3, 2, 3])
    with pytest.warns(UserWarning, match="Left out 1 of 3 episodes"):
        data = Dataset.from_minari(stored)
    np.testing.assert_allclose(data.outcome, [sum(episodes[k].rewards) for k in (0, 2)])
    assert Dataset.from_minari(stored, keep_truncated=True).lengths.tolist() == [3, 2, 3]
    with pytest.raises(StagewiseError, match="None of the 1 episodes"):
        Dataset.from_minari(recorded(env, "all-cut-v0", [1])[0])


def test_a_log_s_limit_and_costs_reach_every_format(tmp_path):
    data = collect(simulator("sepsis", horizon=4, limit={"drugs": 2}), 12, "uniform")
    arrays = data.to_transitions()
    assert arrays["costs"].tolist() == [int(arm).bit_count() for arm in arrays["actions"]]
    assert "costs" not in data.replace(limit=None).to_transitions()
    data.save(tmp_path / "log.parquet")
    assert Dataset.load(tmp_path / "log.parquet") == data != data.replace(limit={"drugs": 3})
    assert Dataset.from_minari(data.to_minari("limited-v0")) == data
    stored = minari.load_dataset("limited-v0")
    assert stored[0].infos["costs"][1:].tolist() == data.costs[0, : data.lengths[0]].tolist()
    assert stored.recover_environment().unwrapped.simulator.limit == data.limit
    assert data.subset([1, 2]).limit == data.limit
