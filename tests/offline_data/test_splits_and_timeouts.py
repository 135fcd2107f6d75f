"""Logs split and join as arrays do, and an episode that was cut short stays so."""

import warnings

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import always
from sklearn.model_selection import KFold, train_test_split

from stagewise.core import StagewiseError
from stagewise.envs import RandomPolicy, Simulator
from stagewise.evaluation import evaluate
from stagewise.offline_data import Dataset, collect

LOG, SEPSIS = collect(Simulator("smart"), 30, "uniform"), "stagewise/Sepsis-v0"
pytestmark = pytest.mark.filterwarnings("ignore:The environment is stepped")


@pytest.mark.parametrize(
    "rows",
    [
        np.arange(30)[::-3],
        pd.Series([4, 2, 2], index=[7, 8, 9]),
        pd.Series(np.arange(30) % 2 == 0, index=np.arange(30)[::-1]),
        pd.Index([5, 1]),
        np.array([1, 0], np.uint8),
        torch.tensor([3, -1]),
        (3, 4),
        range(5, 9),
        slice(None, None, -2),
    ],
)
def test_a_subset_is_that_of_an_array(rows):
    expected = LOG.covariates.numpy()[rows if isinstance(rows, slice) else np.asarray(rows)]
    assert np.array_equal(LOG.subset(rows).covariates, expected) and LOG[rows] == LOG.subset(rows)


@pytest.mark.parametrize("rows", [[30], [], [0.5], [True], [[0, 1]], "first"])
def test_what_names_no_patients_is_refused(rows):
    with pytest.raises(StagewiseError, match="Choose"):
        LOG.subset(rows)


def test_folds_join_without_a_warning_unless_they_share_a_patient(tmp_path):
    train, test = train_test_split(LOG, test_size=10, random_state=0)
    test.save(tmp_path / "test.parquet")
    by_sklearn = [LOG[rows] for _, rows in KFold(3, shuffle=True, random_state=0).split(LOG)]
    first, *others = LOG.folds(4)
    for parts in (
        [*train.folds(2), Dataset.load(tmp_path / "test.parquet")],
        by_sklearn,
        [Dataset.concat(others), first],
    ):
        with warnings.catch_warnings(action="error"):
            joined = Dataset.concat(parts)
        assert joined[joined.positions.argsort()] == LOG
    for parts in ([LOG, first], [train, train[:1]], [Dataset.concat(others), others[1]]):
        with pytest.warns(match="same patients"):
            Dataset.concat(parts)


def limited():
    return gym.make(SEPSIS, max_episode_steps=3)


def in_dummy():
    return pytest.importorskip("stable_baselines3.common.vec_env").DummyVecEnv([stepped] * 3)


def stepped():
    return gym.Wrapper(limited())


def native():
    return gym.wrappers.vector.ClipReward(gym.make_vec(SEPSIS, 50, max_episode_steps=3), -9, 9)


@pytest.mark.parametrize(
    ("make", "compile"),
    [(limited, False), (limited, True), (stepped, False), (in_dummy, False), (native, False)],
)
def test_only_an_episode_that_did_not_end_by_itself_is_a_timeout(make, compile, tmp_path):
    log = collect(make(), 100, "uniform", compile=compile)
    log.save(tmp_path / "log.parquet")
    assert Dataset.load(tmp_path / "log.parquet") == log
    arrays = Dataset.concat(log.folds(2)).to_transitions()
    ended = arrays["measure_death"] + arrays["measure_discharge"] > 0
    assert np.array_equal(arrays["terminals"], ended) and ended[arrays["stages"] == 2].any()
    assert np.array_equal(arrays["timeouts"], ~ended & (arrays["stages"] == 2))


def test_a_minari_export_keeps_its_time_limit_and_scores_as_evaluate_does(tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    log = collect(limited(), 12, "uniform")
    stored = log.to_minari("ward/short-v0")
    assert [episode.truncations[-1] for episode in stored] == log.truncated.tolist()
    assert Dataset.from_minari(stored) == log
    found = evaluate(always(4), stored.recover_environment())
    assert found.value == evaluate(always(4), limited()).value
    returns = np.array([found.random_value, found.oracle_value, found.value])
    scores = minari.get_normalized_score(stored, returns)
    assert 100 * scores == pytest.approx([0, 100, found.score], abs=1e-3)

    episodes = [
        minari.data_collector.EpisodeBuffer(
            **{name: getattr(one, name) for name in ("observations", "actions", "rewards")},
            terminations=one.terminations,
            truncations=one.truncations,
        )
        for one in stored
    ]
    with warnings.catch_warnings(action="ignore"):
        recorded = minari.create_dataset_from_buffers("ward/own-v0", episodes, env=limited())
    read = Dataset.from_minari(recorded, keep_truncated=True)
    assert read.truncated.equal(log.truncated) and "scenario" not in read.metadata
    again = read.to_minari("ward/again-v0").recover_environment()
    assert evaluate(RandomPolicy(), again).value == found.random_value
