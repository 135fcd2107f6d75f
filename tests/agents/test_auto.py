import numpy as np
import pytest
import torch

from stagewise.agents import Auto, Joint, load_policy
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
