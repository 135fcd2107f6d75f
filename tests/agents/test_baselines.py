"""Defaults that must survive many arms, endings, long horizons, and good or small logs."""

import numpy as np
import pytest
import torch
from helpers import simulator
from scipy.stats import spearmanr

from stagewise.agents import (
    CQL,
    DQN,
    DWOLS,
    IQL,
    KIPWL,
    SWL,
    AdaptiveSWL,
    Auto,
    QLearning,
    load_policy,
    make_agent,
)
from stagewise.agents.base import Agent
from stagewise.agents.history import past_matters, prognosis
from stagewise.agents.training import Training
from stagewise.agents.valuation import regime_outcomes
from stagewise.envs import Dynamics, Outcome, Simulator
from stagewise.evaluation import evaluate
from stagewise.offline_data import Dataset, collect


class Cures(Dynamics):
    """Each of 12 treatments tends to cure one kind of patient. A cure pays 1, and is the end."""

    horizon, covariates, arms = 8, 6, 12
    signs = torch.randn(6, 12, generator=torch.Generator().manual_seed(1))

    def rule(self, state):
        return (state.covariates @ self.signs).argmax(dim=1)

    def advance(self, state, action, best, noise):
        cured = action == (state.covariates @ self.signs + 3 * noise.normal(len(state), 12)).argmax(
            1
        )
        return Outcome(cured.float(), noise.normal(len(state), 6), cured)


@pytest.mark.parametrize(
    ("agent", "plain"), [(QLearning, {"regressor_ridge": 0.0}), (DWOLS, {"ridge": 1.0})]
)
def test_hopeful_regrets_do_not_make_staying_ill_look_better_than_a_cure(agent, plain):
    problem = Simulator(Cures())
    data = collect(problem, 1200, "uniform")
    ours, calibrated, hopeful = (
        evaluate(agent(**options).fit(data), problem, 3000).score
        for options in ({}, plain, plain | {"calibrate": False})
    )
    assert ours > 25 and calibrated > hopeful + 15


def test_where_nobody_ends_early_there_is_nothing_to_calibrate():
    data = collect(simulator(horizon=3), 200)
    for agent in (QLearning, DWOLS):
        ours, plain = (agent(calibrate=on).fit(data)._tensors for on in (True, False))
        assert all(ours[name].equal(plain[name]) for name in ours)


def test_k_ipwl_survives_a_good_log_and_forced_decisions():
    for problem, patients, behavior in (
        (simulator(), 2000, "match:0.75"),
        (Simulator("cd4"), 500, "source"),
    ):
        data = collect(problem, patients, behavior)
        ours, paper = (
            evaluate(KIPWL(weighting=kind).fit(data), problem, 3000).score
            for kind in ("auto", "trajectory")
        )
        assert ours > 50 and ours > paper + 20


def test_a_log_too_small_to_rule_the_past_out_always_keeps_it():
    logs = (collect(simulator(horizon=5, seed=seed), 100, seed=seed) for seed in range(8))
    assert all(past_matters(Training(data, Agent())) for data in logs)
    assert not past_matters(Training(collect(Simulator("cd4"), 500, "source"), Agent()))


def test_cql_keeps_to_the_log_where_dqn_believes_a_lucky_few():
    given = np.arange(400)[:, None] % 100 == 0
    outcome = np.where(given[:, 0], 1.0, np.random.default_rng(0).normal(size=400))
    data, options = (
        Dataset(np.zeros((400, 1, 1)), given, outcome),
        {"steps": 150, "weight_decay": 0},
    )
    assert not CQL(**options).fit(data).recommend(data).any()
    assert CQL(alpha=0, **options).fit(data).recommend(data).all()


class Patience(Dynamics):
    """Treatment 1 costs 1 now, and pays `later` at the next stage."""

    horizon, covariates = 2, 1

    def __init__(self, later):
        self.later = later

    def rule(self, state):
        return torch.full_like(state.last_action, state.stage == 0 and self.later > 1)

    def advance(self, state, action, best, noise):
        reward = self.later * (state.last_action == 1) - action + noise.normal(len(state))
        return Outcome(reward, state.covariates)


@pytest.mark.parametrize("agent", [DQN, IQL])
def test_the_discount_counts_and_held_out_patients_keep_a_far_sighted_one(agent):
    data = collect(Simulator(Patience(3.0)), 4000, "uniform")
    chosen, short = (
        agent(feedback="stage", steps=120, learning_rate=0.02, target_update=5, gamma=g).fit(data)
        for g in (None, 0.1)
    )
    assert chosen.info["gamma"] == 1 and chosen.info["held-out gain of short sight"] < -0.5
    assert chosen.recommend(data)[:, 0].all() and not short.recommend(data)[:, 0].any()


@pytest.mark.parametrize("name", ["dqn", "cql", "bcq", "iql", "bc", "td3-bc"])
def test_the_textbook_form_settles_nothing_from_the_log_and_every_choice_is_recorded(name):
    data = collect(Simulator("generated-doses") if name == "td3-bc" else simulator(horizon=3), 60)
    usual, textbook = (make_agent(name, steps=1, textbook=on).fit(data) for on in (False, True))
    settings = {"n_step": 1, "gamma": 0.99, "network": "pooled", "layers": 2, "hidden": 256}
    assert settings.items() <= textbook.info.items() and textbook.info["weight_decay"] == 0
    assert usual.info["n_step"] == data.horizon and usual.info["gamma"] == 1
    assert textbook._tensors["layer1.weight"].shape == (1, 256, 256)


def test_long_episodes_get_one_network_and_more_caution(monkeypatch):
    monkeypatch.setattr("stagewise.agents.deep.rewards._STEPS", 10)
    problem = simulator("chemo", doses=3, hold=5)
    policy = CQL(steps=2).fit(collect(problem, 6, "match:0.7"))
    settings = {"network": "pooled", "n_step": 10, "gamma": 0.99, "alpha": 5, "shaping": "value"}
    assert settings.items() <= policy.info.items() and policy.info["return decomposition"]
    assert np.isfinite(evaluate(policy, problem, 5).value)


def test_auto_falls_back_on_pessimistic_planning_where_the_log_cannot_tell():
    problem = Simulator("icu-sepsis")
    policy = Auto(folds=2).fit(collect(problem, 400, "source", seed=1))
    assert policy.info["chosen"] == "tabular"


class Stakes(Dynamics):
    """The first covariate's size picks the treatment. The second says how much it matters."""

    horizon, covariates = 6, 2

    def __init__(self, shared):
        self.shared = shared

    def rule(self, state):
        flipped = not self.shared and state.stage % 2 == 1
        return ((state.covariates[:, 0].abs() > 0.67) != flipped).long()

    def advance(self, state, action, best, noise):
        reward = (action == best) * (2 * state.covariates[:, 1]).sigmoid()
        return Outcome(reward, noise.normal(len(state), 2))


@pytest.mark.parametrize("shared", [True, False])
def test_adaptive_swl_finds_a_curved_rule_its_sharing_and_who_has_most_at_stake(shared, tmp_path):
    problem = Simulator(Stakes(shared))
    data = collect(problem, 600 if shared else 2000, "uniform")
    AdaptiveSWL(steps=50).fit(data).save(tmp_path / "policy")
    policy = load_policy(tmp_path / "policy")
    assert evaluate(policy, problem).score > 70 > 25 > evaluate(SWL().fit(data), problem).score
    penalties = policy.info["rule"]["penalties"]
    assert (penalties["shared_network"] < penalties["stage_network"]) == shared
    weights = policy.patient_weights(data)
    assert spearmanr(weights.flatten(), data.covariates[:, :, 1].flatten())[0] > 0.3
    assert weights.sum(dim=1).mean() == pytest.approx(1, abs=1e-4)
    cut = policy.patient_weights(data.replace(lengths=[2] * len(data), rewards=None))
    assert cut[:, :2].equal(weights[:, :2]) and not cut[:, 2:].any()


def test_the_prognosis_does_not_read_who_was_cured():
    problem = Simulator("epicare", 3)
    training = Training(data := collect(problem, 3000, "source", seed=1), Agent())
    explained, chosen = prognosis(training), problem.references["filter"].recommend(data).T
    assert explained.var() < 0.2
    gain = regime_outcomes(training, chosen.clamp(min=0), explained).mean() / training.outcome_scale
    assert gain == pytest.approx(
        evaluate(problem.references["filter"], problem).value - training.outcome_mean, rel=0.35
    )
