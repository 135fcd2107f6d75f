"""Censored logs: what they keep, their weights, and the agents and estimators that use those."""

import numpy as np
import pytest
import torch
from helpers import always, simulator, small_options
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.tree import DecisionTreeRegressor

from stagewise.agents import FQI, QLearning, make_agent
from stagewise.agents.registry import agents_with
from stagewise.core import PositivityWarning, StagewiseError
from stagewise.evaluation import estimate_value, evaluate
from stagewise.offline_data import Dataset, censoring_weights, collect
from stagewise.offline_data.nuisance import censoring

pytestmark = pytest.mark.usefixtures("small_models")
ARM = simulator("survival", censoring="arm")
OFFLINE = agents_with(arms=True, online=False, fine_tunes=False, reads_outcomes=True)


@pytest.fixture(scope="module")
def log():
    return collect(ARM, 5000, "source", seed=1)


@pytest.fixture
def without_weights(monkeypatch):
    """Whoever was censored is then merely dropped from that stage."""
    monkeypatch.setattr(censoring, "_LEAST_CHANCE", 1.0)


def one_stage(x, given, life, loss):
    time = np.minimum(life, loss)
    return Dataset(x[:, None], given[:, None], time, censored=loss < life, durations=time[:, None])


def test_the_weights_are_each_arm_s_kaplan_meier_estimate(log):
    own = censoring_weights(log, cumulative=False)
    for stage, arm in np.ndindex(2, 2):
        rows = log.mask[:, stage] & (log.actions[:, stage] == arm)
        times = log.durations[rows, stage].numpy()
        cut = (log.censored & (log.lengths == stage + 1))[rows].numpy()
        curve = stats.ecdf(stats.CensoredData.right_censored(times, ~cut)).sf
        np.testing.assert_allclose(own[rows, stage], ~cut / curve.evaluate(times), rtol=1e-3)
    assert censoring_weights(log).equal(own.cumprod(dim=1))
    assert censoring_weights(log.replace(censored=None)).eq(1).all()


@given(st.integers(0, 1000))
def test_with_tied_times_the_weights_still_stand_for_everyone(seed):
    rng = np.random.default_rng(seed)
    times, cut = rng.integers(1, 4, (60, 2)).astype(float), rng.random(60) < 0.3
    lengths = rng.integers(1, 3, 60)
    times[0], cut[0], lengths[0] = 5, False, 2  # someone is followed to the end
    data = Dataset(
        np.zeros((60, 2, 1)),
        np.zeros((60, 2)),
        np.zeros(60),
        lengths=lengths,
        censored=cut,
        durations=times,
    )
    own = censoring_weights(data, cumulative=False)
    assert (own * data.mask).sum(dim=0).tolist() == pytest.approx(data.mask.sum(dim=0).tolist())


def test_censoring_that_depends_on_a_covariate_is_modelled():
    rng = np.random.default_rng(0)
    x, given = rng.uniform(-1, 1, (20_000, 3)), rng.integers(2, size=20_000)
    life, rate = rng.exponential(np.exp(1.5 * x[:, 0])).clip(max=2), 0.3 * np.exp(1.5 * x[:, 0])
    data = one_stage(x, given, life, rng.exponential(1 / rate))
    weights, seen = censoring_weights(data)[:, 0].numpy(), ~data.censored.numpy()
    assert np.abs(np.log(weights[seen]) - (rate * life)[seen]).mean() < 0.03
    assert np.mean(weights * life) == pytest.approx(life.mean(), abs=0.02)
    blind = censoring_weights(data.replace(covariates=0 * data.covariates))[:, 0].numpy()
    assert np.mean(blind * life) < life.mean() - 0.05


def test_files_and_exports_keep_who_was_censored_and_when(log, tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    data = log.subset(range(60)).replace(covariate_names=["censored", "duration"])
    data.save(tmp_path / "log.parquet")
    stored = data.to_minari("stagewise/survival-v0")
    for again in (Dataset.load(tmp_path / "log.parquet"), Dataset.from_minari(stored)):
        assert again == data and again.censored.any() and again.measures.keys() == {"death"}
    cut = data.censored.tolist()
    assert [(e.truncations[-1], not e.terminations.any()) for e in stored.iterate_episodes()] == [
        *zip(cut, cut, strict=True)
    ]
    arrays, last = data.to_transitions(), data.lengths.cumsum(0) - 1
    assert arrays["timeouts"][last].tolist() == cut == (~arrays["terminals"][last]).tolist()
    assert arrays["timeouts"].sum() == sum(cut) and arrays["durations"].sum() == pytest.approx(
        data.follow_up.sum()
    )
    buffer = data.to_d3rlpy()
    assert sum(episode.terminated for episode in buffer.episodes) == cut.count(False)
    assert buffer.transition_count == data.lengths.sum() - sum(cut)


def test_fqi_scores_85_under_censoring_by_arm(log):
    policy = FQI().fit(log)
    assert evaluate(policy, ARM).score > 85
    assert policy.info["censoring"]["patients"] == log.censored.sum()
    assert policy.info["censoring"]["largest weight"] == censoring_weights(log).max()
    assert evaluate(FQI().fit(log.replace(censored=None)), ARM).score < 70


def test_and_not_without_the_weights(log, without_weights):
    with pytest.warns(PositivityWarning):
        assert evaluate(FQI().fit(log), ARM).score < 85


def lost_to_follow_up(patients=4000):
    """Treatment 1 pays 1 at the next stage where the covariate is 1; treatment 0 always pays 0.6.

    But the log loses 70% of those who are given treatment 1, before that is paid.
    """
    rng = np.random.default_rng(0)
    x = rng.choice([-1.0, 1.0], (patients, 1, 1)).repeat(2, axis=1)
    given = rng.integers(2, size=(patients, 2))
    cut = rng.random(patients) < 0.7 * given[:, 0]
    paid = (
        np.where(given[:, 0], x[:, 0, 0] > 0, 0.6)
        + 0.2 * given[:, 1]
        + rng.normal(0, 0.1, patients)
    )
    rewards = np.stack([0 * paid, paid * ~cut], axis=1)
    return Dataset(
        x,
        given,
        rewards.sum(axis=1),
        rewards=rewards,
        lengths=2 - cut,
        censored=cut,
        propensities=np.full((patients, 2), 0.5),
    )


def test_a_decision_transformer_asks_for_a_quantile_of_the_uncensored_returns():
    """It asks everyone for one return, which those with a covariate of -1 cannot have."""
    policy = make_agent("dt", target=0.875, steps=1).fit(lost_to_follow_up())
    assert policy.info["target return"] == pytest.approx(1.1, abs=0.05)


@pytest.mark.parametrize("name", [name for name in OFFLINE if name != "dt"])
def test_every_agent_corrects_for_censoring(name):
    data = lost_to_follow_up(800 if name != "auto" else 250)
    chosen = make_agent(name, **small_options(name)).fit(data).recommend(data)[:, 0]
    assert chosen.equal((data.covariates[:, 0, 0] > 0).long())


@pytest.mark.parametrize("feedback", ["total", "stage"])
@pytest.mark.parametrize("pseudo_outcome", ["regret", "fitted"])
def test_later_gains_are_carried_back_with_the_weights(feedback, pseudo_outcome):
    data = lost_to_follow_up(20_000)
    agent = QLearning(feedback=feedback, pseudo_outcome=pseudo_outcome)
    data = data.subset(data.covariates[:, 0, 0] > 0)
    assert agent.fit(data).info["estimated_value"] == pytest.approx(1.2, abs=0.01)
    assert agent.fit(data.replace(censored=None)).info["estimated_value"] < 0.85


ESTIMATORS = [(method, {}) for method in ("ipw", "snipw", "pdis", "k-ipwe", "dr")]
ESTIMATORS += [("fitted-q", {"outcome_model": DecisionTreeRegressor(min_samples_leaf=40)})]


@pytest.mark.parametrize(("method", "options"), ESTIMATORS)
def test_estimators_weight_for_censoring(log, method, options):
    options = {"folds": 2} | options
    found = estimate_value(always(1), log, method, **options)
    assert abs(found.value - 2.7735) < 3 * found.stderr < 0.7
    assert estimate_value(always(1), log.replace(censored=None), method, **options).value < 1.7


def test_a_log_that_cannot_reach_the_outcome_says_so():
    rng = np.random.default_rng(0)
    x, given = rng.normal(size=(400, 1)), rng.integers(2, size=400)
    data = one_stage(x, given, rng.exponential(3, 400), rng.uniform(0, 2, 400))
    with pytest.warns(PositivityWarning, match="shorter time"):
        QLearning().fit(data)
    with pytest.raises(StagewiseError, match="Everyone who reached stage 1 was censored"):
        QLearning().fit(data.replace(censored=torch.ones(400)))
    for wrong in ({"censored": 2 * given}, {"durations": -x}, {"censored": given[:5]}):
        with pytest.raises(StagewiseError, match=next(iter(wrong))):
            data.replace(**wrong)
