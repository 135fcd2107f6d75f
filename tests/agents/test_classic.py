import numpy as np
import pytest
import torch
from helpers import simulator
from sklearn.base import clone
from sklearn.ensemble import (
    GradientBoostingRegressor,
    HistGradientBoostingRegressor,
    RandomForestRegressor,
)
from sklearn.linear_model import Lasso
from sklearn.svm import SVR

from stagewise.agents import BOWL, CLearning, QLearning, SharedQ, load_policy
from stagewise.core import StagewiseError
from stagewise.core.tensor_trees import export_trees
from stagewise.evaluation import evaluate
from stagewise.offline_data import Dataset, collect


def test_q_learning_matches_dyntxregime(bmi):
    _, data, results = bmi
    expected, policy = (
        results["bmi_qlearning"],
        QLearning(pseudo_outcome="fitted", history="full").fit(data),
    )
    chosen = np.array(policy.labels)[policy.recommend(data)]
    assert chosen.T.tolist() == [expected[stage]["recommended"] for stage in ("stage1", "stage2")]
    assert policy.info["estimated_value"] == pytest.approx(expected["estimated_value"], abs=1e-6)


def test_the_regret_pseudo_outcome_is_the_stronger():
    problem = simulator()
    data = collect(problem, 800)
    regret, fitted = (
        evaluate(QLearning(pseudo_outcome=p).fit(data), problem) for p in ("regret", "fitted")
    )
    assert regret.value > 0.4 and fitted.value < 0.25


@pytest.mark.parametrize(
    ("regressor", "agreement"),
    [
        (Lasso(0.01), 1),
        (RandomForestRegressor(10, min_samples_leaf=5, random_state=0), 1),
        (GradientBoostingRegressor(n_estimators=20, random_state=0), 1),
        (SVR(), 0.95),
    ],
)
def test_a_user_s_regressor_becomes_a_policy_without_pickle(regressor, agreement, tmp_path):
    rng = np.random.default_rng(0)
    x, actions = rng.normal(size=(400, 2)), rng.integers(2, size=400)
    y = (2 * actions - 1) * (x[:, 0] ** 2 + x[:, 1] - 1)
    x, y = (x - x.mean(axis=0)) / x.std(axis=0), (y - y.mean()) / y.std()
    data = Dataset(x[:, None], actions[:, None], y)
    QLearning(regressor=regressor).fit(data).save(tmp_path / "policy")
    inputs = np.column_stack([x, np.zeros(400)])
    q = [
        clone(regressor).fit(inputs[actions == a], y[actions == a]).predict(inputs) for a in (0, 1)
    ]
    chosen = load_policy(tmp_path / "policy").recommend(data)[:, 0].numpy()
    assert (chosen == (q[1] > q[0])).mean() >= agreement - 0.005
    assert CLearning(regressor=regressor).fit(data).recommend(data).shape == (400, 1)


def test_shared_q_with_one_stage_is_q_learning_and_with_many_pools_them():
    single = collect(simulator(horizon=1), 300)
    assert torch.equal(
        SharedQ().fit(single).recommend(single), QLearning().fit(single).recommend(single)
    )
    problem = simulator(rule="linear", shared=True)
    shared, separate = (
        evaluate(agent.fit(collect(problem, 400)), problem) for agent in (SharedQ(), QLearning())
    )
    assert shared.value > separate.value + 0.2


def test_bowl_halves_its_sample_and_starts_afresh_when_too_few_are_left():
    used = BOWL(min_patients=1).fit(collect(simulator(horizon=30), 800)).info["patients_used"][::-1]
    assert used[0] == 800 and 350 < used[1] < 450 and 160 < used[2] < 260
    used = BOWL().fit(collect(simulator(horizon=30), 800)).info["patients_used"]
    assert min(used) >= 40 and used.count(800) > 3


@pytest.mark.parametrize("seed", range(6))
def test_boosted_trees_decide_as_scikit_learn_does_at_a_value_that_many_patients_share(seed):
    rng = np.random.default_rng(seed)
    dose = np.where(rng.random(1500) < 0.5, 1.1, rng.uniform(2, 9, 1500)).astype(np.float32)
    given, best = rng.integers(2, size=1500), dose > 1.5
    data = Dataset(dose[:, None, None], given[:, None], given == best)
    policy = QLearning(regressor=HistGradientBoostingRegressor(max_iter=3)).fit(data)
    for one in (policy, policy.to(torch.device("cpu"))):
        np.testing.assert_array_equal(one.recommend(data)[:, 0], best)


def test_an_export_that_would_predict_otherwise_is_refused(monkeypatch):
    x = np.random.default_rng(0).normal(size=(99, 2))
    model = HistGradientBoostingRegressor(max_iter=3).fit(x, x[:, 0])
    monkeypatch.setattr(model, "predict", lambda rows, own=model.predict: own(rows) + 1e-6)
    with pytest.raises(StagewiseError, match="could not be read"):
        export_trees(model, x)
