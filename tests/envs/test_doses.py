"""Doses in the simulator, the environments and the logs, against the sources' figures."""

import math

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import constant_dose, simulator
from hypothesis import given
from hypothesis import strategies as st
from outside_problems import TwoDrugs
from scipy import integrate, stats

from stagewise.agents import SAL, QLearning
from stagewise.core import (
    Doses,
    DynamicsError,
    Noise,
    NotApplicableError,
    StagewiseError,
    TruncatedNormal,
)
from stagewise.core.distributions import SquashedNormal, UniformDoses
from stagewise.envs import RandomPolicy, Scenario, Simulator, check_dynamics
from stagewise.evaluation import evaluate
from stagewise.offline_data import Dataset, DoseNoise, collect, make_behavior

RANGE = Doses(-1, 3)
pytestmark = pytest.mark.filterwarnings("ignore:The log has no propensities")


@pytest.mark.parametrize(
    ("case", "uniform", "always_1", "source"),
    [(1, -4.5, 3.8333, -4.5), (2, -1.1408, 2.29, -1.1408), (4, -1.1408, 2.29, 2.85)],
)
def test_dose_meets_its_reference_values(case, uniform, always_1, source):
    problem = simulator("dose", case=case)
    policies = (problem.oracle, RandomPolicy(), constant_dose(1), make_behavior("source", problem))
    for policy, value in zip(policies, (8, uniform, always_1, source), strict=True):
        result = evaluate(policy, problem, 100_000)
        assert result.value == pytest.approx(value, abs=4 * result.stderr + 0.01)
        assert result.decision_regret == pytest.approx(8 - value, abs=4 * result.stderr + 0.01)


def test_chemo_s_one_patient_has_the_original_s_course():
    doses, problem = torch.tensor([0, 0.1, 0.25, 0.5, 0.75, 1]), simulator("chemo", setting=1)
    log = collect(problem, 6, lambda seen: doses.expand(6) if len(seen) == 6 else seen.last_action)
    expected = [-163.160, -210.855, -445.601, 64.882, -14.061, -135.061]
    assert log.outcome.tolist() == pytest.approx(expected, abs=0.01)
    assert log.lengths.tolist() == [73, 116, 600, 600, 600, 600]
    assert log.measures["death"].sum(dim=1).tolist() == [1, 1, 0, 0, 0, 0]
    assert log.covariates[5, 8].tolist() == pytest.approx([0.240609, 0.407594, 0.864665], abs=5e-5)
    assert collect(problem, 1, problem.oracle).outcome.item() == pytest.approx(399.137, abs=0.01)
    held = collect(
        simulator("chemo", setting=1, hold=7),
        6,
        lambda seen: doses if len(seen) == 6 else seen.last_action,
    )
    assert held.horizon == 86 and held.outcome.tolist() == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(("setting", "uniform", "rule"), [(2, 3.5, 197), (5, -0.9, 186)])
def test_chemo_s_varied_patients_meet_the_reference_values(setting, uniform, rule):
    problem = simulator("chemo", setting=setting)
    result = evaluate(RandomPolicy(), problem, 4000, compile=True)
    assert result.value == pytest.approx(uniform, abs=3.5 * math.hypot(result.stderr, 1.9))
    assert result.oracle_value == pytest.approx(rule, abs=3.5 * math.hypot(400 / 4000**0.5, 3))
    assert (result.oracle, problem.fully_observed) == ("reference", False)


def test_chemo_s_readings_are_noisy_and_go_missing():
    problem, noise = simulator("chemo", setting=5), Noise(0)
    state = problem.reset(4000, noise)
    ratio = state.observation.covariates[:, 0] / state.truth.hidden.levels[1]
    after = problem.step(state, torch.ones(4000), noise).state.observation.covariates
    assert (ratio.min(), ratio.max()) == pytest.approx((0.75, 1.25), abs=0.002)
    assert (after == state.observation.covariates).all(dim=1).float().mean() == pytest.approx(
        0.5, abs=0.03
    )


@given(st.floats(-1, 3), st.floats(0.05, 5))
def test_a_density_integrates_to_1_and_its_quantiles_are_scipy_s(mean, sd):
    grid, ones = torch.linspace(-1, 3, 4001)[:, None], torch.ones(4001, 1)
    normal = TruncatedNormal(mean * ones, sd, RANGE)
    for one in (normal, UniformDoses(RANGE), SquashedNormal(0.2 * mean * ones, 0.5 * ones, RANGE)):
        density = one.log_density(grid).exp().numpy()
        assert integrate.trapezoid(density, grid[:, 0]) == pytest.approx(1, abs=2e-3)
        chances = (grid + 1.01) / 4.02
        assert one.cdf(one.quantile(chances)).allclose(chances, atol=1e-4)
    theirs = stats.truncnorm((-1 - mean) / sd, (3 - mean) / sd, mean, sd).ppf(chances)
    np.testing.assert_allclose(normal.quantile(chances), theirs, atol=1e-3)


@pytest.mark.parametrize("behavior", ["uniform", "noise:0.5", DoseNoise(constant_dose(0.2), 0.6)])
def test_logged_densities_weight_the_doses_back_to_uniform(behavior):
    log = collect(Simulator(TwoDrugs()), 40_000, behavior)
    weights, unit = 1 / (log.propensities * log.doses.volume), log.doses.to_unit(log.actions)
    assert log.propensity_kind == "density" and weights.mean() == pytest.approx(1, abs=0.02)
    assert (weights[..., None] * unit).mean(dim=(0, 1)).tolist() == pytest.approx([0, 0], abs=0.02)


@pytest.mark.filterwarnings("error")
def test_a_behaviour_without_a_density_logs_none():
    problem = Simulator("dose")
    for spread in (None, 1.0):
        policy = (
            constant_dose(1)
            if spread is None
            else lambda seen: torch.distributions.Normal(torch.ones(len(seen)), 1.0)
        )
        with pytest.warns(UserWarning, match="no density"):
            assert collect(problem, 50, policy).propensities is None
    narrow = collect(
        problem, 50, lambda seen: torch.distributions.Normal(torch.ones(len(seen)), 0.1)
    )
    np.testing.assert_allclose(
        narrow.propensities, stats.norm(1, 0.1).pdf(narrow.actions[..., 0]), rtol=1e-4
    )


def test_a_dose_out_of_range_is_clipped_and_counted_and_nan_is_an_error():
    problem, env = Simulator("dose"), gym.make("stagewise/Dose-v0").unwrapped
    over, top = (evaluate(constant_dose(dose), problem, 20_000) for dose in (7, 2))
    assert (over.value, over.forbidden, top.forbidden) == (top.value, 20_000, 0)
    assert math.isnan(top.accuracy) and top.distance == pytest.approx(1, abs=0.01)
    env.reset(seed=0)
    seen, *_, info = env.step(np.array([7.0]))
    assert seen[-1] == 2 and info["forbidden"]
    vector = gym.make_vec("stagewise/Dose-v0", 2)
    vector.reset(seed=0), env.reset(seed=0)
    for use in (
        lambda: evaluate(constant_dose(math.nan), problem, 5),
        lambda: collect(problem, 5, constant_dose(math.nan)),
        lambda: env.step([math.nan]),
        lambda: vector.step([[1], [math.nan]]),
    ):
        with pytest.raises(StagewiseError, match="NaN"):
            use()
    assert vector.step([[1], [-1]])[4]["forbidden"].tolist() == [False, True]


@pytest.mark.parametrize(
    "problem",
    [Simulator(TwoDrugs()), simulator("chemo", hold=5), simulator("chemo", hold=6, doses=3)],
)
@pytest.mark.parametrize("kind", ["current", "history"])
def test_both_environments_replay_a_log(problem, kind):
    arrays = collect(problem, 1, "uniform", seed=7).to_transitions(observation=kind)
    single = gym.make("stagewise/DTR-v0", scenario=problem, observation=kind)
    vector = gym.make_vec("stagewise/DTR-v0", 1, scenario=problem, observation=kind)
    single.reset(seed=7), vector.reset(seed=7)
    for action, reward, after in list(
        zip(*map(arrays.get, ("actions", "rewards", "next_observations")), strict=True)
    )[:20]:
        for step in (single.step(action), vector.step(action[None])):
            np.testing.assert_allclose(np.ravel(step[0]), after, atol=1e-5)
            assert step[1] == pytest.approx(reward, abs=1e-5)


def test_hundreds_of_stages_are_one_number_but_only_for_doses():
    env = gym.make("stagewise/Chemo-v0")
    env.reset(seed=0)
    assert env.action_space == gym.spaces.Box(0, 1, (1,))
    assert env.step(np.array([0.5]))[0][3:].tolist() == pytest.approx([1 / 600, 0.5])
    assert gym.make("stagewise/Chemo-v0", doses=5).observation_space.shape == (3 + 1 + 5,)
    assert gym.make("stagewise/DTR-v0", horizon=200).observation_space.shape == (20 + 200 + 2,)


@pytest.mark.parametrize(
    "problem",
    [Simulator(TwoDrugs()), simulator("chemo", hold=5), simulator("chemo", hold=6, doses=3)],
)
def test_a_log_survives_parquet_minari_and_d3rlpy(problem, tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    log = collect(problem, 5, "uniform")
    log.save(tmp_path / "log.parquet")
    assert (
        Dataset.load(tmp_path / "log.parquet")
        == log
        == Dataset.from_minari(log.to_minari("stagewise/doses-v0"))
    )
    episodes = log.to_d3rlpy().episodes
    given = np.concatenate([episode.actions for episode in episodes])
    np.testing.assert_array_equal(given, log.actions[log.mask].reshape(len(given), -1))
    assert (
        ("density" in log.to_pandas()) == bool(problem.doses) != ("propensity" in log.to_pandas())
    )


def test_levels_are_scored_on_the_dosing_problem_s_own_scale():
    whole, levels = Simulator("dose"), simulator("dose", doses=5)
    assert levels.labels == ("dose 0", "dose 0.5", "dose 1", "dose 1.5", "dose 2")
    assert (
        evaluate(lambda seen: 0 * seen.last_action + 3, levels).value
        == evaluate(constant_dose(1.5), whole).value
    )
    best = evaluate(levels.oracle, levels, 40_000)
    assert (
        best.oracle_value == evaluate(whole.oracle, whole, 40_000).value and best.oracle == "exact"
    )
    assert best.decision_regret == pytest.approx(25 * 0.5**2 / 12, abs=0.01)  # rounding to a level
    log = collect(levels, 4000, "source")
    assert log.propensities.unique().tolist() == pytest.approx([1 / 8, 1 / 4])
    assert evaluate(QLearning().fit(log), levels).score > 85
    assert Scenario(**levels.describe()["scenario"]) == levels.scenario != whole.scenario
    assert (
        Simulator(TwoDrugs(), doses=3).arms
        == 9
        == simulator("outside_problems:TwoDrugs", doses=3).arms
    )


def test_a_dosing_problem_s_q_star_is_checked():
    check_dynamics(TwoDrugs())
    check_dynamics(simulator("generated-doses", 3, drugs=2, horizon=3, endings=0.2))
    steep = {"dose_value": lambda self, state, dose: 1.3 * TwoDrugs.dose_value(self, state, dose)}
    off = {"rule": lambda self, state: TwoDrugs.rule(self, state) * 0.5}
    for methods, named in ((steep, "Bellman"), (off, "does not maximise")):
        with pytest.raises(DynamicsError, match=named):
            check_dynamics(type("Mine", (TwoDrugs,), methods))


def test_mixing_arms_and_doses_is_refused_with_the_remedy():
    dose, arms = Simulator("dose"), simulator(horizon=1, covariates=30)
    for_doses, for_arms = (SAL(steps=1).fit(collect(one, 30)) for one in (dose, arms))
    with pytest.raises(NotApplicableError, match="doses=K"):
        evaluate(for_arms, dose)
    with pytest.raises(NotApplicableError, match="noise:P"):
        collect(dose, 5, "match:0.7")
    for use, named in (
        (lambda: evaluate(for_doses, arms), "gives doses"),
        (lambda: collect(arms, 5, "noise:0.1"), "epsilon:P"),
        (lambda: simulator("cd4", doses=3), "has arms"),
        (lambda: simulator("dose", doses=1), "2 or more"),
        (lambda: Doses(1, 1), "low below its high"),
        (lambda: Dataset([[[0]]], [[2.5]], [0], doses=Doses(0, 2)), "within the range"),
        (lambda: Dataset([[[0]]], [[0.5]], [0]), "pass doses="),
    ):
        with pytest.raises(StagewiseError, match=named):
            use()
