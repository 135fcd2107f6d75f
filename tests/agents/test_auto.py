import numpy as np
import pytest
import torch
from scipy.stats import norm

from stagewise.agents import Auto, Joint, load_policy
from stagewise.agents.auto.weighing import chances_of_best
from stagewise.envs import Simulator
from stagewise.evaluation import evaluate
from stagewise.offline_data import Dataset, collect

pytestmark = pytest.mark.usefixtures("small_models")


def test_auto_picks_the_learner_that_suits_and_says_why(tmp_path):
    problem = Simulator("three-arms")
    Auto().fit(collect(problem, 500, "source")).save(tmp_path / "policy")
    policy = load_policy(tmp_path / "policy")
    assert policy.info["chosen"] == "policy-tree" and "policy-tree" in policy.info["reason"]
    assert "repeat" in policy.info["candidates"]["tabular"]["left out"]
    assert evaluate(policy, problem).score > 88


def test_where_the_log_hardly_explores_auto_falls_back_on_its_policy():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 1, 2))
    usual = (x[:, :, 0] > 0).astype(int)
    strays = rng.random(usual.shape) < 0.01
    outcome = 3 * np.cos(3 * x[:, 0, 0]) - strays[:, 0] + rng.normal(size=500)
    data = Dataset(x, usual ^ strays, outcome, propensities=np.where(strays, 0.01, 0.99))
    assert (Auto().fit(data).recommend(data).numpy() == usual).mean() > 0.95


def chances(patients, propensities="logged", **values):
    """With a stake of 1, and errors of sd 1 that are centred, so each estimate is its value."""
    errors = np.random.default_rng(0).normal(size=(len(values), patients))
    errors -= errors.mean(axis=1, keepdims=True)
    terms = dict(zip(values, errors + np.array([*values.values()])[:, None], strict=True))
    return chances_of_best(terms, 1.0, propensities, 0)


def test_the_prior_decides_a_noisy_race_and_the_estimates_a_quiet_one():
    assert chances(10, belief=0, fqi=0.5)["belief"] > 0.6
    assert chances(10_000, belief=0, fqi=0.5)["fqi"] > 0.95


def test_a_chance_is_that_of_the_normal_model_and_is_less_sure_without_logged_propensities():
    for propensities, bias in (("logged", 0.1), ("estimated", 0.2)):
        prior, error = 2 * 0.15**2, 2 * (1 / 400 + bias**2)  # variances of the difference
        trust = prior / (prior + error)
        expected = norm.cdf((0.2 + trust * (-0.3 - 0.2)) / np.sqrt(trust * error))
        found = chances(400, propensities, joint=0, sal=0.3)["joint"]
        assert found == pytest.approx(expected, abs=0.03)


def doses(patients, seed):
    """Four doses and five stages. The right dose follows the first stage's first covariate."""
    rng = np.random.default_rng(seed)
    x, given = rng.normal(size=(patients, 5, 3)), rng.integers(4, size=(patients, 5))
    best = np.digitize(x[:, :1, 0], [-0.7, 0, 0.7])
    outcome = -abs(given - best).sum(axis=1) + x[:, :, 1].sum(axis=1) + rng.normal(size=patients)
    return Dataset(x, given, outcome, propensities=np.full(given.shape, 0.25)), torch.tensor(best)


@pytest.mark.parametrize("agent", [Joint(history="full", sweeps=12), Auto(folds=2)])
def test_effects_that_depend_on_old_history_are_found_with_four_arms(agent):
    (data, _), (new, best) = doses(1000, 0), doses(500, 1)
    policy = agent.fit(data)
    assert (policy.recommend(new) - best)[:, 1:].abs().double().mean() < 0.5
    if isinstance(agent, Joint):
        assert "x1 at stage 1" in policy.drivers(1)[3]


@pytest.mark.parametrize("preset", ["cd4", "dtrreg"])
def test_joint_handles_forced_decisions_and_a_curved_prognosis(preset):
    problem = Simulator(preset)
    assert evaluate(Joint().fit(collect(problem, 1000, "source")), problem).score > 95
