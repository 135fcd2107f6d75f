import gymnasium as gym
import minari
import numpy as np
import pytest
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
