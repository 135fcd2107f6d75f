"""The weighted, marginalised, pooled and model-based estimators, and a researcher's own."""

import math

import numpy as np
import outside_estimators
import pytest
import torch
from helpers import always, constant_dose, simulator
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.dummy import DummyRegressor

from stagewise.core import NoMatchError, NotApplicableError, StagewiseError, as_policy
from stagewise.envs import Simulator, TabularDynamics
from stagewise.evaluation import Estimate, estimate_value, estimator_names, evaluate, make_estimator
from stagewise.offline_data import Dataset, DoseNoise, EpsilonGreedy, collect

NEW = ["wpdis", "wdr", "mis", "fqe", "model-based"]
pytestmark = pytest.mark.filterwarnings("ignore::stagewise.core.PositivityWarning")


def chain(horizon):
    """Treatment 1 costs at once, but leads to the state that pays. Its exact values are known."""
    moves = np.array([[[0.9, 0.1], [0.2, 0.8]], [[0.7, 0.3], [0.1, 0.9]]])
    dynamics = TabularDynamics(moves, np.array([[0, -0.2], [1, 0.8]]), np.array([1.0, 0]), horizon)
    return Simulator(dynamics), dynamics.value(np.array([[0, 1.0], [0, 1.0]]))


def test_wpdis_is_the_sum_of_each_stage_s_weighted_mean():
    data = Dataset(
        np.zeros((3, 2, 1)),
        [[1, 1], [1, 0], [1, 0]],
        [3, 7, 2],
        rewards=[[1, 2], [3, 4], [2, 0]],
        propensities=[[0.5, 0.5], [0.25, 0.5], [0.5, 1]],
        lengths=[2, 2, 1],
    )
    first, second = (2 * 1 + 4 * 3 + 2 * 2) / 8, (4 * 2 + 0 * 4 + 2 * 0) / 6
    assert estimate_value(always(1), data, "wpdis").value == pytest.approx(first + second)


@pytest.mark.parametrize("method", ["mis", "fqe", "model-based"])
def test_markov_estimators_reach_the_exact_value_where_nobody_followed_the_policy(method):
    problem, truth = chain(25)
    data = collect(problem, 250, "uniform")
    found = estimate_value(always(1), data, method)
    assert found.matched == 0 and found.value == pytest.approx(truth, rel=0.05)
    assert found.interval[0] < truth < found.interval[1] and found.stderr < 0.05 * truth
    assert abs(estimate_value(always(1), data, "wpdis").value - truth) > 0.2 * truth


@pytest.mark.parametrize("method", NEW)
def test_each_interval_is_as_wide_as_the_estimates_vary(method):
    problem, truth = chain(3)
    logs = (collect(problem, 150, "uniform", seed) for seed in range(24))
    found = [estimate_value(always(1), data, method, folds=3) for data in logs]
    assert np.mean([one.interval[0] <= truth <= one.interval[1] for one in found]) > 0.8
    spread = np.sqrt(np.mean([(one.value - truth) ** 2 for one in found]))
    assert 0.6 < np.mean([one.stderr for one in found]) / spread < 1.8


def test_wdr_corrects_a_wrong_model_and_gains_from_a_right_one():
    problem, truth = chain(4)
    data = collect(problem, 3000, "uniform")
    blind = estimate_value(always(1), data, "wdr", outcome_model=DummyRegressor())
    assert blind.value == pytest.approx(truth, abs=2.5 * blind.stderr)
    assert (
        abs(
            estimate_value(always(1), data, "fitted-q", outcome_model=DummyRegressor()).value
            - truth
        )
        > 0.15
    )
    noisy = simulator("delayed", horizon=3, covariates=3)
    data = collect(noisy, 280, "uniform")
    wdr, wpdis = (estimate_value(noisy.oracle, data, method).stderr for method in ("wdr", "wpdis"))
    assert wdr < 0.8 * wpdis


def test_weighted_estimates_stay_among_the_returns_where_dr_does_not():
    problem, outside = simulator("sepsis", horizon=5), []
    for seed in range(3):
        data = collect(problem, 200, "source", seed)
        data = data.replace(propensities=data.propensities.where(data.propensities > 0.5, 1e-4))
        for method in ("snipw", "wpdis", "wdr", "mis"):
            found = estimate_value(EpsilonGreedy(always(7), 0.5), data, method)
            assert -1 <= found.value <= 1
        outside.append(estimate_value(EpsilonGreedy(always(7), 0.5), data, "dr"))
    worst = max(outside, key=lambda found: abs(found.value))
    assert abs(worst.value) > 1 and any("outside the range" in note for note in worst.notes)


@pytest.mark.parametrize("method", NEW)
def test_doses_censoring_and_other_training_patients(method):
    dosing = simulator("dose")
    policy = DoseNoise(dosing.oracle, 0.2)
    truth = evaluate(policy, dosing)
    found = estimate_value(policy, collect(dosing, 280, "uniform"), method)
    assert abs(found.value - truth.value) < 0.6 * (truth.value - truth.random_value)

    problem = simulator("survival", censoring="arm")
    data, train = (collect(problem, 290, "source", seed) for seed in (0, 1))
    found = estimate_value(always(1), data, method, train=train)
    assert found.value == pytest.approx(2.7735, abs=0.4)
    naive = data.replace(censored=None, durations=None)
    assert estimate_value(always(1), naive, method).value < 2.2


@pytest.mark.parametrize("method", NEW)
def test_a_total_with_masks_and_no_propensities(method):
    problem = simulator("cd4")
    data = collect(problem, 280, "source").replace(rewards=None, propensities=None)
    truth = evaluate(problem.oracle, problem)
    assert estimate_value(problem.oracle, data, method).value == pytest.approx(
        truth.value, rel=0.06
    )


def test_a_made_estimator_keeps_its_models_but_not_at_the_cost_of_its_results():
    problem = simulator("smooth", horizon=2, covariates=3)
    data = collect(problem, 120, "confounded:0.2").replace(propensities=None)
    estimator = make_estimator("dr")
    estimator(always(0), data)
    assert estimator(problem.oracle, data) == estimate_value(problem.oracle, data, "dr")
    data.rewards.mul_(2), data.outcome.mul_(2)
    assert estimator(problem.oracle, data) == estimate_value(problem.oracle, data, "dr")
    assert set(NEW) < estimator_names().keys()


def test_an_estimator_is_any_function_class_instance_or_name():
    data = collect(simulator(horizon=2), 20).replace(metadata=None)
    for form in (outside_estimators.mean_outcome, "outside_estimators:mean_outcome"):
        found = estimate_value(always(1), data, form)
        assert (found.value, found.patients) == (pytest.approx(data.outcome.mean()), 20)
        assert "mean_outcome" in found.method and math.isnan(found.interval[0])
    counting = outside_estimators.Counting()
    forms = (counting, counting, outside_estimators.Counting)
    assert [estimate_value(always(1), data, form).value for form in forms] == [0, 1, 0]

    def edits(policy, data, seed, folds=5):
        data.outcome.zero_()
        return Estimate(value=seed + folds, stderr=2, notes="mind")

    found = estimate_value(always(1), data, edits, level=0.9, seed=3, folds=4)
    assert found.interval == pytest.approx(stats.norm.interval(0.9, 7, 2))
    assert found.notes == ("mind",) and data.outcome.any()


@pytest.mark.parametrize(
    ("estimator", "said"),
    [
        (lambda policy, data: "1", "one number or an Estimate"),
        (lambda policy, data: data.outcome, "one number or an Estimate"),
        (lambda policy, data: None, "one number or an Estimate"),
        (lambda policy, data: Estimate(0.3), r"Estimate\(value="),
        (lambda policy, data: Estimate(value=1, interval=(2, 0)), r"\(low, high\)"),
        (lambda data: 1, r"cannot be called with \(policy, data\)"),
        (3, "is no estimator"),
        ("fqee", "Did you mean 'fqe'"),
        ("no_such_module:f", "Cannot import the estimator"),
    ],
)
def test_a_wrong_estimator_is_told_why(estimator, said):
    with pytest.raises(StagewiseError, match=said):
        estimate_value(always(1), collect(simulator(horizon=2), 5), estimator)


def test_nan_means_that_there_is_no_estimate():
    with pytest.raises(NoMatchError):
        estimate_value(always(1), collect(simulator(horizon=2), 5), lambda *_: math.nan)


@given(st.sampled_from(["cd4", "sepsis", "dose"]), st.integers(0, 99))
def test_the_behavior_s_likelihoods_are_the_logged_propensities(name, seed):
    problem = simulator(name)
    policy = (DoseNoise if problem.doses else EpsilonGreedy)(problem.oracle, 0.3)
    data = collect(problem, 8, policy, seed)
    assert torch.allclose(policy.likelihoods(data), data.propensities, rtol=1e-3)


def test_a_certain_dose_has_no_likelihood():
    with pytest.raises(NotApplicableError, match="no density"):
        as_policy(constant_dose(1.0)).likelihoods(collect(simulator("dose"), 5))
