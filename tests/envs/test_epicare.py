"""EpiCare against its authors' instances and figures, and against values derived elsewhere."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import simulator

from stagewise.core import StagewiseError
from stagewise.envs import RandomPolicy, Simulator, TrueState
from stagewise.envs.problems.epicare_instance import draw_instance
from stagewise.evaluation import evaluate
from stagewise.offline_data import collect, make_behavior

SEEDS = range(1, 9)
OPTIMUM = (61.233, 60.455, 60.623, 61.347, 61.340, 61.514, 60.817, 60.987)
THEIR_ORACLE = (61.231, 60.217, 60.588, 61.190, 61.104, 61.443, 60.760, 60.979)
SMART = (15.795, 14.093, 7.148, 12.921, 14.495, 11.961, 8.032, 9.686)
UNIFORM = (3.949, -2.771, -8.661, 1.476, 3.895, -0.356, -2.048, -1.127)
FILTER = (54.99, 54.05, 53.37, 54.82, 53.58, 55.49, 53.82, 53.43)
STANDARD_OF_CARE = (29.04, 25.42, 22.13, 23.28, 23.61, 29.62, 27.93, 22.41)
ORIGINAL_EPISODES = 32_000  # behind each figure that was measured with the authors' code


@pytest.fixture(scope="module")
def instances():
    return [Simulator("epicare", seed) for seed in SEEDS]


def test_the_authors_instances_are_rebuilt(reference):
    stored = np.load(reference / "epicare_instances.npz")
    for index, seed in enumerate(stored["seed"]):
        instance = draw_instance(int(seed))
        for name in (*instance._fields, "expected_symptoms"):
            np.testing.assert_allclose(getattr(instance, name), stored[name][index], atol=1e-7)
        np.testing.assert_allclose(instance.adverse, stored["adverse"][index], rtol=0.01)
        np.testing.assert_allclose(instance.rough_reward, stored["source_reward"][index], atol=0.01)
        np.testing.assert_allclose(instance.smart, stored["smart"][index], atol=2e-5)


@pytest.mark.parametrize("index", range(8))
def test_the_exact_values(index):
    instance = draw_instance(SEEDS[index])
    theirs = np.eye(16)[instance.rough_reward.argmax(axis=1)]
    policies = (theirs, instance.smart, np.full(16, 1 / 16))
    values = [(policy * instance.solve(policy)[0]).sum(axis=1) for policy in policies]
    found = instance.start @ np.transpose([instance.solve()[0].max(axis=1), *values])
    expected = [row[index] for row in (OPTIMUM, THEIR_ORACLE, SMART, UNIFORM)]
    assert found == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize(
    ("behavior", "values", "stages", "remission", "adverse"),
    [
        ("uniform", UNIFORM, 6.10, 0.462, 0.0135),
        ("source", SMART, 5.44, 0.582, 0.0111),
        ("standard-of-care", STANDARD_OF_CARE, 4.64, 0.719, 0.0074),
        ("epsilon:0", OPTIMUM, 1.10, 0.9996, 0.0004),
    ],
)
def test_logs_have_the_original_s_returns_lengths_and_rates(
    instances, behavior, values, stages, remission, adverse
):
    logs = [collect(one, 8000, behavior, seed) for seed, one in enumerate(instances)]
    for log, value in zip(logs, values, strict=True):
        assert log.outcome.mean() == pytest.approx(
            value, abs=4 * log.outcome.std().item() / 8000**0.5
        )
    assert torch.cat([log.lengths for log in logs]).double().mean() == pytest.approx(
        stages, abs=0.06
    )
    for name, rate in {"remission": remission, "adverse event": adverse}.items():
        error = (rate * (1 - rate) * (1 / ORIGINAL_EPISODES + 1 / 64_000)) ** 0.5
        found = np.mean([log.measures[name].sum(dim=1).mean() for log in logs])
        assert found == pytest.approx(rate, abs=3.5 * error)


def test_the_filter_reaches_its_values_from_what_agents_see(instances):
    for one, value, optimum in zip(instances, FILTER, OPTIMUM, strict=True):
        result = evaluate(one.references["filter"], one, 6000)
        assert not one.references["filter"].privileged and result.oracle == "upper bound"
        assert result.value == pytest.approx(value, abs=4 * result.stderr)
        assert result.decision_regret == pytest.approx(optimum - value, abs=4 * result.stderr)
    log = collect(one, 200, "filter")
    assert one.references["filter"].recommend(log)[log.mask].equal(log.actions[log.mask])


@pytest.mark.parametrize(
    ("behavior", "value", "error"),
    [("uniform", -4.19, 0.48), ("source", 8.02, 0.50), ("standard-of-care", 19.78, 0.48)],
)
def test_with_modifiers_the_original_s_returns_are_met(behavior, value, error):
    problems = [simulator("epicare", seed, modifiers=True) for seed in SEEDS]
    returns = [collect(one, 6000, behavior, one.seed).outcome.mean() for one in problems]
    assert np.mean(returns) == pytest.approx(value, abs=3.5 * error)


def test_with_modifiers_no_truth_is_claimed():
    problem = simulator("epicare", 1, modifiers=True)
    result = evaluate(RandomPolicy(), problem, 2000)
    assert (problem.has_q_star, result.oracle, result.decision_regret) == (False, "reference", None)
    assert 55 < result.oracle_value < OPTIMUM[0] - 1


def test_only_the_first_reading_is_unrounded_and_the_disease_is_never_shown(instances):
    def spy(seen):
        assert not isinstance(seen, TrueState)
        return torch.zeros(len(seen))

    log = collect(instances[0], 200, spy)
    off_grid = (10 * log.covariates - (10 * log.covariates).round()).abs()
    assert off_grid[:, 0].mean() > 0.1 and off_grid[:, 1:].max() < 1e-5
    for policy in (instances[0].oracle, make_behavior("epsilon:0.1", instances[0])):
        with pytest.raises(StagewiseError, match="logs hide"):
            policy.recommend(log)


def test_the_vector_environment_keeps_each_patient_s_hidden_state():
    env = gym.make_vec("stagewise/Epicare-v0", 2000, instance_seed=1, feedback="total")
    env.reset(seed=0)
    returns, rng = [], np.random.default_rng(0)
    for step in range(24):  # patients restart apart; the oracle acts on whoever is there
        actions = rng.integers(16, size=2000) if step < 5 else env.oracle_action()
        _, rewards, ended, _, info = env.step(actions)
        returns += list(rewards[ended]) * (step > 12)
        assert not info["remission"][~ended].any()
    assert np.mean(returns) == pytest.approx(OPTIMUM[0], abs=0.2)


@pytest.mark.parametrize("seed", [2815, 2**32])
def test_a_seed_that_gives_no_instance_is_refused(seed):
    with pytest.raises(StagewiseError, match=f"seed.*{seed}"):
        Simulator("epicare", seed)
