"""Each method has the property that it is named for, on logs whose right answer is known."""

import numpy as np
import pytest
import torch
from helpers import simulator
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor

from stagewise.agents import (
    AIPWE,
    DQN,
    DTRESLO,
    DWOLS,
    FQI,
    IQL,
    KIPWL,
    SOWL,
    SWL,
    CLearning,
    CrossValidated,
    PolicyTree,
    QLearning,
    Tabular,
    load_policy,
    make_agent,
)
from stagewise.agents.base import Agent
from stagewise.agents.training import Training
from stagewise.agents.trees.search import grow
from stagewise.agents.valuation import regime_outcomes
from stagewise.core import NotApplicableError
from stagewise.core.tensor_trees import export_boosting, predict_trees
from stagewise.envs import Simulator, TabularDynamics
from stagewise.evaluation import Study, evaluate
from stagewise.offline_data import Dataset, collect

INTERACTING = np.array([[0, 0.1], [-2, 1]])  # the first treatment pays only with the second


def treated(agent, data):
    return agent.fit(data).recommend(data).double().mean().item()


def confounded(patients=10_000):
    """Treatment helps everyone by 0.5, but goes to those whose curved prognosis is worst."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(patients, 1, 2))
    chance = np.where(abs(x[:, :, 0]) > 1, 0.8, 0.2)
    given = rng.random(chance.shape) < chance
    outcome = (0.5 * given - x[:, :, 0] ** 2)[:, 0] + rng.normal(size=patients)
    return Dataset(x, given, outcome, propensities=np.where(given, chance, 1 - chance))


@pytest.mark.parametrize(
    "agent", [AIPWE(), CLearning(), DWOLS(), PolicyTree(regressor=DummyRegressor())]
)
def test_right_propensities_rescue_a_wrong_outcome_model(agent):
    assert treated(agent, confounded()) > 0.9 > 0.1 > treated(QLearning(), confounded())


@pytest.mark.parametrize("agent", [AIPWE(), CLearning(), DWOLS(), PolicyTree()])
def test_and_a_right_outcome_model_rescues_wrong_propensities(agent):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(6000, 1, 2))
    given = rng.random((6000, 1)) < expit(x[:, :, 0])
    outcome = (0.5 * given - 2 * x[:, :, 0])[:, 0] + rng.normal(size=6000)
    assert treated(agent, Dataset(x, given, outcome, propensities=np.full((6000, 1), 0.5))) > 0.9


def interacting(patients):
    rng = np.random.default_rng(0)
    x, given = rng.normal(size=(patients, 2, 2)), rng.integers(2, size=(patients, 2))
    outcome = INTERACTING[given[:, 0], given[:, 1]] + rng.normal(size=patients)
    return Dataset(x, given, outcome, propensities=np.full((patients, 2), 0.5))


def value_of(policy, data):
    first = policy.recommend(data)[:, 0]
    second = policy.recommend(data.replace(actions=torch.stack([first, first], dim=1)))[:, 1]
    return INTERACTING[first, second].mean()


@pytest.mark.parametrize(
    "agent", [DTRESLO(), AIPWE(), DWOLS(), PolicyTree(), FQI(), DQN(steps=300), IQL(steps=300)]
)
def test_the_optimum_is_reached_when_stages_interact(agent):
    data = interacting(6000)
    assert value_of(agent.fit(data), data) > 0.85


def test_iql_improves_on_the_log_s_later_treatments_only_through_its_expectile():
    data = interacting(6000)
    assert value_of(IQL(expectile=0.5).fit(data), data) < 0.4


@pytest.mark.parametrize("agent", [SOWL(), KIPWL()])
def test_a_worse_treatment_is_not_preferred_for_its_spread(agent):
    rng = np.random.default_rng(0)
    x, given = rng.normal(size=(4000, 1, 2)), rng.integers(2, size=(4000, 1))
    outcome = np.where(given[:, 0], -0.5 + 3 * rng.normal(size=4000), rng.normal(size=4000))
    data = Dataset(x, given, outcome, propensities=np.full((4000, 1), 0.5))
    assert treated(agent, data) < 0.1 < 0.9 < treated(KIPWL(phi="pilot-best"), data)


def test_the_tuning_criterion_is_the_regime_s_value():
    data = interacting(8000)
    training = Training(data, Agent())
    for first, second in np.ndindex(2, 2):
        chosen = torch.tensor([[first], [second]]).expand(2, len(data))
        terms = regime_outcomes(training, chosen, np.zeros(len(data)))
        value = training.outcome_mean + terms.mean() / training.outcome_scale
        assert value == pytest.approx(INTERACTING[first, second], abs=0.08)
    policy = CrossValidated(DTRESLO(), {"ridge": [1e5, 1]}, folds=2).fit(data)
    assert value_of(policy, data) > 0.85


def test_and_it_is_usable_at_ten_stages():
    problem = simulator()
    policy = CrossValidated(QLearning(), {"pseudo_outcome": ["fitted", "regret"]}).fit(
        collect(problem, 800)
    )
    found = policy.info["cross_validation"]
    assert found["chosen"] == {"pseudo_outcome": "regret"}
    fresh = collect(problem, 4000, seed=7)
    training = Training(fresh, Agent())
    terms = regime_outcomes(training, policy.recommend(fresh).T, np.zeros(4000))
    value = training.outcome_mean + terms.mean() / training.outcome_scale
    assert value == pytest.approx(evaluate(policy, problem).value, abs=0.05)


@pytest.mark.parametrize("importance", ["attention", "contrast"])
@pytest.mark.parametrize("prognostic_stage", [0, 1])
def test_swl_s_weights_follow_effects_and_not_prognosis(importance, prognostic_stage):
    rng = np.random.default_rng(prognostic_stage)
    x, given = rng.normal(size=(1000, 3, 4)), rng.integers(2, size=(1000, 3))
    outcome = 5 * x[:, prognostic_stage, 1] ** 2 + (2 * given[:, 2] - 1) * x[:, 2, 0]
    data = Dataset(x, given, outcome + rng.normal(size=1000), propensities=np.full((1000, 3), 0.5))
    assert SWL(importance=importance).fit(data).stage_weights[2] > 0.6


def test_algorithm_1_reaches_the_paper_s_value_at_ten_stages():
    problem = simulator(seed=1)
    assert evaluate(SWL.algorithm_1().fit(collect(problem, 800)), problem).value > 0.44


def test_algorithm_1_learns_to_remember_an_earlier_stage():
    rng = np.random.default_rng(0)
    x, given = rng.normal(size=(800, 3, 3)), rng.integers(2, size=(800, 3))
    best = x[:, [0, 0, 1], 0] > 0
    data = Dataset(x, given, (given == best).sum(axis=1) + 0.5 * rng.normal(size=800))
    assert (SWL.algorithm_1().fit(data).recommend(data).numpy() == best)[:, 1:].mean() > 0.85


def test_the_suite_s_algorithm_1_is_the_class_s():
    options = dict(Study.suite("sample-size").settings["options"]["algorithm-1"])
    assert make_agent(options.pop("agent"), **options) == SWL.algorithm_1()


def test_dwols_recovers_the_blips_and_their_errors_are_their_spread():
    problem, frames = Simulator("dtrreg"), []
    for seed in range(60):
        blips = DWOLS().fit(collect(problem, 1000, "source", seed)).blips()
        frames.append(blips[blips["term"].isin(["intercept", "x"])])
    estimates, errors = (np.stack([f[name] for f in frames]) for name in ("estimate", "stderr"))
    np.testing.assert_allclose(estimates.mean(axis=0), 1, atol=0.1)
    np.testing.assert_allclose(errors.mean(axis=0), estimates.std(axis=0), rtol=0.25)


@given(st.integers(0, 999))
def test_a_stump_is_the_best_of_all_splits(seed):
    rng = np.random.default_rng(seed)
    x, scores = rng.integers(5, size=(30, 3)).astype(float), rng.normal(size=(30, 3))
    sides = [x[:, column] > cut for column in range(3) for cut in range(4)]
    best = max(scores[side].sum(0).max() + scores[~side].sum(0).max() for side in sides)
    chosen = grow(x, scores, 1, 1).predict(x).argmax(axis=1)
    assert scores[np.arange(30), chosen].sum() == pytest.approx(best)


def test_a_policy_tree_prints_the_true_rule_in_the_data_s_units(tmp_path):
    problem = Simulator("cd4")
    PolicyTree().fit(collect(problem, 3000, "source")).save(tmp_path / "policy")
    policy = load_policy(tmp_path / "policy")
    for rule, cut in zip(policy.rules(), (250, 360), strict=True):
        name, _, number = rule.text.partition(" > ")
        assert name == "cd4" and float(number) == pytest.approx(cut, abs=20)
    assert "give wait" in str(policy) and str(policy).startswith("Stage 1:\n  if cd4 > ")
    arms = Simulator("three-arms")
    assert evaluate(PolicyTree().fit(collect(arms, 500, "source")), arms).score > 88


def test_exported_boosting_predicts_as_scikit_learn_does():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 4)).astype(np.float32)
    model = HistGradientBoostingRegressor(max_iter=20).fit(x, x[:, 0] * x[:, 1])
    ours = predict_trees(export_boosting([model], x), "", torch.from_numpy(x))
    np.testing.assert_allclose(ours, model.predict(x), atol=1e-10)


def corridor():
    """Only five steps to the right in a row pay; a step to the left starts again."""
    moves = np.stack([np.eye(6)[[0] * 6], np.eye(6)[[1, 2, 3, 4, 5, 5]]], axis=1)
    rewards = np.zeros((6, 2))
    rewards[4, 1], rewards[0, 0] = 1, 0.05
    place = np.arange(6)[:, None]
    return Simulator(
        TabularDynamics(moves, rewards, np.eye(6)[0], 6, terminal=[5], covariates=place)
    )


def test_fqi_and_tabular_plan_beyond_one_step_of_improvement():
    problem = corridor()
    data = collect(problem, 3000, "uniform")
    for agent in (FQI(feedback="stage"), Tabular(feedback="stage")):
        assert evaluate(agent.fit(data), problem, 9).value >= 1
    assert evaluate(FQI(feedback="stage", rounds=1).fit(data), problem, 9).value < 1


def test_tabular_distrusts_a_treatment_that_it_has_hardly_seen():
    outcome = np.append(np.tile([0.0, 1.0], 200), 0.6)
    data = Dataset(np.zeros((401, 1, 1)), (np.arange(401) == 400)[:, None], outcome)
    assert treated(Tabular(), data) == 0 and treated(Tabular(penalty=0), data) == 1
    with pytest.raises(NotApplicableError, match="states that repeat"):
        Tabular().fit(interacting(50))


def test_deep_targets_leave_out_forbidden_treatments():
    """After treatment 1, only the poor second treatment is allowed; the good one would pay 2."""
    rng = np.random.default_rng(0)
    given = rng.integers(2, size=(2000, 2))
    given[given[:, 0] == 1, 1] = 0
    allowed = np.ones((2000, 2, 2), bool)
    allowed[given[:, 0] == 1, 1, 1] = False
    outcome = 2.0 * given[:, 1] + given[:, 0] + 0.1 * rng.normal(size=2000)
    data = Dataset(rng.normal(size=(2000, 2, 1)), given, outcome, allowed=allowed)
    for agent in (DQN(), FQI()):
        assert agent.fit(data).recommend(data)[:, 0].double().mean() < 0.05
