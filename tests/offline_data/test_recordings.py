"""A log's last observations, and Minari datasets that were recorded from an environment."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from helpers import ROOT, simulator

from stagewise.offline_data import Dataset, collect


@pytest.mark.parametrize("observation", ["current", "history"])
@pytest.mark.parametrize("name", ["sepsis", "epicare", "generated-doses"])
def test_every_next_observation_is_the_environment_s(name, observation, tmp_path):
    env = gym.make("stagewise/DTR-v0", scenario=name, observation=observation)
    for seed in range(6):
        collect(env, 1, "uniform", seed).save(tmp_path / "log")
        rows = Dataset.load(tmp_path / "log").to_transitions(observation=observation)
        env.reset(seed=seed)
        np.testing.assert_array_equal(
            rows["next_observations"], [env.step(a)[0] for a in rows["actions"]]
        )


def test_final_covariates_follow_their_patients_and_go_with_other_covariates():
    log = collect(simulator("sepsis"), 30, "uniform")
    assert Dataset.concat(log.subset([4]), log.subset([2])).final_covariates.equal(
        log.final_covariates[[4, 2]]
    )
    assert log.replace(covariates=2 * log.covariates).final_covariates is None
    assert log == log.replace(final_covariates=None)
    assert log != log.replace(final_covariates=log.final_covariates + 1)


def test_an_older_file_has_none_and_says_so():
    log = Dataset.load(ROOT / "tests/fixtures/v1/log.parquet")
    with pytest.warns(match="does not hold what was observed after"):
        log.to_transitions()
    assert log.final_covariates is None


@pytest.fixture
def minari(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    return pytest.importorskip("minari")


def recorded(minari, env, act, episodes=6):
    buffers = []
    for seed in range(episodes):
        (first, info), steps = env.reset(seed=seed), []
        while not (steps and steps[-1][2]):
            steps.append(env.step(act(seed)))
        seen, paid, ended, cut, infos = map(list, zip(*steps, strict=True))
        buffers.append(
            minari.data_collector.EpisodeBuffer(
                observations=np.array([first, *seen]),
                actions=np.array([act(seed)] * len(steps)),
                rewards=paid,
                terminations=ended,
                truncations=cut,
                infos={key: np.array([each[key] for each in (info, *infos)]) for key in info},
            )
        )
    with warnings.catch_warnings(action="ignore"):
        return minari.create_dataset_from_buffers("ward/recorded-v0", buffers, env=env)


@pytest.mark.filterwarnings("ignore:This log does not hold")
@pytest.mark.parametrize("has_them", [True, False])
def test_minari_keeps_final_covariates_and_invents_none(minari, has_them):
    log = collect(simulator("sepsis"), 9, "uniform")
    log = log if has_them else log.replace(final_covariates=None)
    back = Dataset.from_minari(log.to_minari("ward/log-v0"))
    assert back == log and (back.final_covariates is not None) == has_them


def test_a_recording_keeps_its_measures_its_limit_and_its_problem(minari):
    env = gym.make("stagewise/Sepsis-v0", horizon=6, limit={"drugs": 2})
    log = Dataset.from_minari(stored := recorded(minari, env, lambda seed: 7))
    assert set(log.measures) == {"death", "discharge", "drugs"} and log.limit == env.unwrapped.limit
    assert log.costs.sum(dim=1).equal(3.0 * log.lengths.double())
    assert log.measures["death"].sum() == (log.outcome < 0).sum()
    assert log.metadata == env.unwrapped.simulator.describe()
    np.testing.assert_array_equal(
        log.final_covariates, [e.observations[-1, : log.covariates.shape[2]] for e in stored]
    )


@pytest.mark.filterwarnings("ignore:.*precision lowered")
def test_a_recording_through_a_rescaling_has_the_doses_that_were_given(minari):
    env = gym.wrappers.RescaleAction(gym.make("stagewise/Dose-v0"), -1.0, 1.0)
    log = Dataset.from_minari(recorded(minari, env, lambda seed: np.float32([0.3 * seed - 0.9])))
    np.testing.assert_allclose(log.actions.flatten(), 0.1 + 0.3 * np.arange(6), atol=1e-6)
    assert log.doses.high == (2,) and log.metadata["wrappers"] == ["RescaleAction"]


def test_parts_of_a_foreign_dataset_have_the_horizon_of_the_whole(minari):
    stored = recorded(minari, gym.make("CartPole-v1"), lambda seed: seed % 2)
    longest = max(map(len, stored))
    short = stored.filter_episodes(lambda episode: len(episode) < longest)
    assert Dataset.from_minari(short).horizon == longest
    assert Dataset.from_minari(short, horizon=40).horizon == 40
