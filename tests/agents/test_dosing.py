"""The agents and estimators that take doses."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import constant_dose, simulator, small_options
from outside_problems import TwoDrugs
from scipy.stats import truncnorm

from stagewise.agents import (
    DWOLS,
    SAL,
    SWL,
    Auto,
    QLearning,
    check_agent,
    load_policy,
    make_agent,
)
from stagewise.agents.deep import rewards
from stagewise.agents.dosing.policies import peak
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.registry import agents_with, tags_of
from stagewise.core import Doses, NotApplicableError, Observation
from stagewise.core.seeding import Noise
from stagewise.envs import Simulator
from stagewise.evaluation import Study, benchmark, estimate_value, evaluate, recommend_table
from stagewise.offline_data import Dataset, DoseNoise, collect

pytestmark = pytest.mark.usefixtures("undrawn", "small_models")
PROBLEM = Simulator(TwoDrugs())
DEEP = {"steps": 100, "batch_size": 64, "learning_rate": 0.015}
OFFLINE = {
    name: DEEP if tags_of(name).deep else small_options(name)
    for name in agents_with(doses=True, online=False, fine_tunes=False, reads_outcomes=True)
    if name != "auto"  # which has tests of its own
}


def linear_doses(seed, **axes):
    plain = {"rule": "linear", "noise": 0.2, "hidden": 0.0, "endings": 0.0}
    return simulator("generated-doses", seed, **plain, **axes)


@pytest.fixture(scope="module")
def log():
    return collect(PROBLEM, 800, "uniform")


@pytest.mark.parametrize("name", OFFLINE)
def test_each_agent_learns_two_doses_from_a_random_log_and_saves(name, log, tmp_path):
    policy = make_agent(name, **OFFLINE[name]).fit(log)
    assert evaluate(policy, PROBLEM, 2000).score > 80  # the best constant doses score 73
    policy.save(tmp_path / "policy")
    assert load_policy(tmp_path / "policy").recommend(log).equal(policy.recommend(log))
    assert list(recommend_table(policy, log))[2:4] == ["recommended pill", "recommended drip"]


@pytest.mark.parametrize("agent", [QLearning, DWOLS])
def test_a_quadratic_does_no_harm_from_a_small_log(agent):
    problem = linear_doses(500, horizon=12, covariates=8, shared=True)
    log = collect(problem, 30, "uniform")
    cautious, published = (
        evaluate(agent(feedback="stage", **options).fit(log), problem, 1000).score
        for options in ({}, {"caution": 0})
    )
    assert cautious > 30 and published < cautious - 40


def test_its_caution_is_the_error_of_a_dose_s_effect_at_the_ends():
    """The spread of that effect over repeated logs is the independent figure."""
    rng, ends, lowered = np.random.default_rng(0), [], []
    for _ in range(60):
        x, dose = rng.normal(size=(100, 1, 1)), rng.uniform(-1, 1, (100, 1, 1))
        log = Dataset(x, dose, rng.normal(size=100), doses=Doses(-1, 1))
        seen = Observation(0, torch.tensor(x[:, 0]).float(), torch.zeros(100, 1), 1, 0)
        plain, bent = (QLearning(caution=k, reach="unlimited").fit(log) for k in (0, 1))
        high, middle = torch.ones(100, 1), torch.zeros(100, 1)
        ends.append(plain.q_values(seen, None, high) - plain.q_values(seen, None, middle))
        lowered.append(plain.q_values(seen, None, high) - bent.q_values(seen, None, high))
    spread = torch.cat(ends).square().mean().sqrt().item()
    assert torch.cat(lowered).mean().item() == pytest.approx(spread, rel=0.2)


def test_cloning_recovers_the_logged_doses_and_ignores_outcomes():
    log = collect(PROBLEM, 500, "noise:0.1")
    first, second = (
        make_agent("bc", **DEEP).fit(one)
        for one in (log, log.replace(outcome=-log.outcome, rewards=None))
    )
    assert evaluate(first, PROBLEM, 2000).score > 97 and first.recommend(log).equal(
        second.recommend(log)
    )


@pytest.mark.parametrize(
    ("name", "option", "values"),
    [
        ("td3-bc", "alpha", (1e-3, 2.5)),
        ("awac", "lam", (1e3, 0.5)),
        ("cql", "dose_alpha", (300, 0.5)),
        ("iql", "beta", (1e-3, 10)),
    ],
)
def test_each_actor_critic_s_constraint_keeps_it_near_a_poor_log(name, option, values):
    log = collect(PROBLEM, 500, DoseNoise(constant_dose(0), 0.3))
    longer = {"steps": 150, "batch_size": 128, "learning_rate": 0.01} if name == "td3-bc" else {}
    near, free = (
        evaluate(make_agent(name, **DEEP | longer | {option: value}).fit(log), PROBLEM, 1000).score
        for value in values
    )
    assert free > near + 20


@pytest.mark.parametrize("name", ["ppo", "sac"])
def test_the_online_agents_learn_doses(name):
    policy = make_agent(
        name, steps=40_000 if name == "ppo" else 12_000, hidden=32, learning_rate=5e-3
    ).learn(gym.make_vec("stagewise/DTR-v0", 64, scenario=PROBLEM))
    assert evaluate(policy, PROBLEM, 2000).score > 80


def test_every_other_agent_is_not_applicable_and_says_what_to_do(log):
    for name in agents_with(doses=False, online=False, fine_tunes=False):
        with pytest.raises(NotApplicableError, match="doses=K"):
            make_agent(name).fit(log)
    with pytest.raises(NotApplicableError, match="for continuous doses"):
        make_agent("td3-bc").fit(collect(Simulator("cd4"), 20))
    with pytest.raises(NotApplicableError, match="doses=K"):
        make_agent("dqn-online").learn(gym.make_vec("stagewise/Dose-v0", 2))


def test_an_agent_for_doses_alone_is_checked_on_doses():
    class Ignores:
        def fit(self, data):
            if not data.doses:
                raise NotApplicableError("doses only")
            return constant_dose(1)

    check_agent(make_agent("awac", **DEEP))
    with pytest.raises(AssertionError, match="learns"):
        check_agent(Ignores())


def test_the_peak_of_a_quadratic_is_that_of_a_fine_grid():
    rng = torch.Generator().manual_seed(0)
    slopes = 2 * torch.randn(50, 2, generator=rng)
    curvature = torch.tensor([[-1.0, 0.4], [0.4, -0.5]])
    grid = torch.cartesian_prod(*[torch.linspace(-1, 1, 401)] * 2)
    values = slopes @ grid.T + ((grid @ curvature) * grid).sum(dim=1)
    assert peak(slopes, curvature).allclose(grid[values.argmax(dim=1)], atol=0.01)
    assert peak(slopes[:, :1], torch.ones(1, 1)).equal(slopes[:, :1].sign())  # convex: at a bound


@pytest.mark.parametrize("logged", [True, False])
def test_weights_save_dwols_and_sal_where_the_dose_follows_a_curved_prognosis(logged):
    """The best dose is 0.5 for everyone. The log gives more where the outcome is better anyway."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (6000, 1, 1))
    centre = 0.2 + 0.6 * np.abs(x[:, :, 0])
    spread = truncnorm(-centre / 0.3, (1 - centre) / 0.3, centre, 0.3)
    given = spread.rvs(random_state=rng)
    outcome = (2 * np.abs(x[:, :, 0]) - 2 * (given - 0.5) ** 2)[:, 0]
    log = Dataset(
        x, given, outcome, doses=Doses(0, 1), propensities=spread.pdf(given) if logged else None
    )

    def miss(agent):
        return (agent.fit(log).recommend(log) - 0.5).abs().mean()

    assert (
        max(miss(DWOLS()), miss(SAL()))
        < 0.06
        < 0.15
        < min(miss(QLearning()), miss(SAL(weighting="none")))
    )


def test_swl_finds_the_stage_whose_dose_matters():
    problem = linear_doses(1, horizon=3, covariates=3, importance=1.5)
    weights = SWL().fit(collect(problem, 1500, "uniform")).stage_weights
    assert weights.argmax() == problem.stage_weights.argmax() and weights.max() > 0.4


def test_auto_finds_a_curved_dose_that_a_quadratic_misses():
    problem = simulator("dose", case=2)
    log = collect(problem, 800)
    policy = Auto(folds=2).fit(log)
    assert evaluate(policy, problem).score > 68 > 50 > evaluate(QLearning().fit(log), problem).score
    assert policy.info["candidates"][policy.info["chosen"]]["weight"] == 1


def test_tuning_by_held_out_value(log):
    policy = make_agent("sal", tune={"steps": [0, 50]}, folds=2).fit(log.subset(range(290)))
    assert policy.info["cross_validation"]["chosen"] == {"steps": 50}


def test_totals_are_decomposed_into_the_stage_rewards_that_made_them(monkeypatch):
    monkeypatch.setattr(rewards, "_STEPS", 300)
    log = collect(simulator("chemo", hold=10), 200)
    training = DoseTraining(log.replace(rewards=None), make_agent("td3-bc"))
    found = rewards._spread(training, training.features.stacked().float(), Noise(0)).T
    goes_on = training.log.goes_on  # totals cannot tell a death's price from a price on time
    assert np.corrcoef(found[goes_on], log.rewards[goes_on])[0, 1] > 0.9


@pytest.mark.parametrize("logged", [True, False])
@pytest.mark.parametrize("method", ["fitted-q", "dr", "snipw", "pdis"])
def test_estimators_find_a_dosing_policy_s_value(method, logged):
    problem = linear_doses(2, horizon=2, covariates=2, confounding=0.7)
    log = (
        collect(problem, 290, "source")
        if method == "fitted-q"
        else collect(problem, 2500, "source")
    )
    policy = DoseNoise(problem.oracle, 0.15)
    found = estimate_value(policy, log if logged else log.replace(propensities=None), method)
    truth = evaluate(policy, problem)
    assert abs(found.value - truth.value) < min(
        3.5 * found.stderr, abs(log.outcome.mean() - truth.value) / 3
    )


def test_a_kernel_gives_the_value_of_the_policy_with_that_noise_and_says_so():
    problem = Simulator("dose")
    log = collect(problem, 40_000)
    found = estimate_value(problem.oracle, log, "snipw", bandwidth=0.1)
    blurred = evaluate(DoseNoise(problem.oracle, 0.1), problem, 100_000).value
    assert (
        found.interval[0] < blurred < found.interval[1] < 7.5
        and "noise of sd 0.1" in found.notes[0]
    )
    assert estimate_value(problem.oracle, log.subset(range(290)), "dr", bandwidth=0.1).value > 7.5
    with pytest.raises(NotApplicableError, match="snipw"):
        estimate_value(problem.oracle, log, "k-ipwe")


def test_a_study_ranks_doses_beside_levels(tmp_path):
    grids = [
        {"agents": ["q-learning", "bowl"]},
        {"doses": 5, "agents": ["q-learning"], "behavior": "uniform"},
    ]
    study = Study(
        scenario="dose",
        grid=grids,
        patients=280,
        seeds=1,
        eval_patients=500,
        estimators=["snipw", "k-ipwe"],
    )
    runs = benchmark(study, tmp_path)
    assert (
        runs["status"].tolist() == ["ok", "not applicable", "ok"] and "doses=K" in runs["error"][1]
    )
    assert (
        runs["oracle_value"][0] == runs["oracle_value"][2]
        and runs["distance"][0] < runs["distance"][2]
    )
    assert runs["behavior"][0] == "source" and list(runs["estimates"][0]) == ["snipw"]
