"""Limits on harm: the oracle that keeps one, and the cost in environments."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from helpers import always, simulator
from hypothesis import given
from hypothesis import strategies as st
from mock_gpu import mock_gpu
from outside_problems import Dripped, Frail, Ladder, Rationed, random_tables
from scipy.optimize import linprog

from stagewise.core import Limit, StagewiseError, as_policy
from stagewise.envs import (
    Outcome,
    SafetyVectorWrapper,
    SafetyWrapper,
    Simulator,
    TabularDynamics,
)
from stagewise.evaluation import evaluate
from stagewise.offline_data import collect

SEPSIS = {"horizon": 5, "glucose": "corrected"}


def costly(seed, states=5, arms=3, horizon=3):
    """A small problem, its tables, and each decision's cost."""
    tables = random_tables(seed, states, arms)
    costs = np.random.default_rng(seed).random((states, arms)).astype(np.float32)
    return TabularDynamics(**tables, horizon=horizon, measures={"toll": costs}), tables, costs


def mean_rewards(tables):
    return (tables["transitions"] * tables["rewards"]).sum(axis=2)


@pytest.mark.parametrize(
    ("bound", "value"),
    [(None, 0.2675), (4, 0.1928), (3, 0.1314), (2, 0.0107), (1, -0.2126), (0, -0.5135)],
)
def test_the_best_values_on_sepsis_are_those_of_a_separate_programme(bound, value):
    limit = None if bound is None else {"drugs": bound}
    assert simulator("sepsis", **SEPSIS).dynamics.value(limit=limit) == pytest.approx(
        value, abs=1e-4
    )


@pytest.mark.parametrize("bound", [0, 2, 3])
def test_the_oracle_s_rollouts_meet_both_its_value_and_the_limit(bound):
    problem = simulator("sepsis", **SEPSIS, limit={"drugs": bound})
    found = evaluate(problem.oracle, problem, 60_000)
    assert found.value == pytest.approx(
        problem.dynamics.value(limit=problem.limit), abs=3 * found.stderr
    )
    assert (
        found.cost == pytest.approx(bound, abs=3 * found.cost_stderr) and found.cost_stderr < 0.02
    )
    assert (found.oracle, found.regret, found.within_limit) == ("exact", 0, True)


@pytest.mark.parametrize("seed", range(4))
def test_no_mixture_of_deterministic_policies_beats_the_oracle(seed):
    dynamics, tables, costs = costly(seed, states=4, arms=2)
    states, points = np.arange(3), []
    choices = [np.flatnonzero(row) for row in tables["allowed"][:3]]
    for rules in itertools.product(itertools.product(*choices), repeat=3):
        here, sums = tables["start"][:3], np.zeros(2)
        for rule in rules:
            sums += [here @ table[states, rule] for table in (costs, mean_rewards(tables))]
            here = here @ tables["transitions"][states, rule, :3]
        points.append(sums)
    cost, value = np.array(points).T
    for bound in np.linspace(cost.min() + 1e-6, cost.max() + 0.1, 7):
        best = -linprog(-value, [cost], [bound], [np.ones_like(cost)], [1]).fun
        assert dynamics.value(limit={"toll": bound}) == pytest.approx(best, abs=1e-6)


@given(st.integers(0, 10_000), st.floats(0.01, 1.2))
def test_the_oracle_solves_the_programme_over_visits_as_scipy_does(seed, share):
    dynamics, tables, costs = costly(seed, horizon=4)
    (least, _), (most, _) = (dynamics.frontier("toll")[end] for end in (0, -1))
    bound = least + share * (most - least) + 1e-6
    moves = tables["transitions"][:4, :, :4].reshape(12, 4).T
    flow = np.kron(np.eye(16), np.ones(3)) - np.kron(np.eye(4, k=-1), moves)
    gain, toll, allowed = (
        np.tile(table[:4].ravel(), 4) for table in (mean_rewards(tables), costs, tables["allowed"])
    )
    start, ranges = np.pad(tables["start"][:4], (0, 12)), [(0, int(one)) for one in allowed]
    best = -linprog(-gain, [toll], [bound], flow, start, ranges).fun
    solution = dynamics._programme("toll").solve(Limit("toll", bound))
    paying = TabularDynamics(**tables | {"rewards": costs}, horizon=4)
    assert dynamics.value(solution.chances) == pytest.approx(best, abs=1e-6)
    assert paying.value(solution.chances) <= bound + 1e-6
    assert np.interp(bound, *zip(*dynamics.frontier("toll", 200), strict=True)) == pytest.approx(
        best, abs=1e-6
    )


def test_a_measure_of_states_can_be_limited_and_the_least_cost_is_told():
    with pytest.raises(StagewiseError, match=r"least expected cost is 0\.0\d+"):
        simulator("sepsis", **SEPSIS, limit={"death": 0})
    problem = simulator("sepsis", **SEPSIS, limit={"discharge": 0.1})
    assert evaluate(problem.oracle, problem, 20_000).cost == pytest.approx(0.1, abs=0.006)


def test_icu_sepsis_limits_its_vasopressors():
    problem = simulator("icu-sepsis", limit={"vasopressors": 1})
    log = collect(problem, 50, "uniform")
    assert log.costs[log._arrays().mask].equal((log.actions % 5)[log._arrays().mask].float())
    assert evaluate(problem.oracle, problem, 4000).cost == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ({"drug": 2}, "Did you mean 'drugs'"),
        ({"drugs": 2, "death": 0.1}, "one measure with its bound"),
        (2, "one measure with its bound"),
        ({"drugs": float("nan")}, "finite number"),
        ({"drugs": -1}, "least expected cost is 0"),
    ],
)
def test_a_bad_limit_is_refused(limit, message):
    with pytest.raises(StagewiseError, match=message):
        simulator("sepsis", limit=limit)


class Treated(Frail):
    """Treating the frail, who are 30%, gains 1 for each treatment. A bound b is worth 2.1 + b."""

    def __init__(self, fee=0.0):
        self.fee = fee

    def advance(self, state, action, best, noise):
        outcome = super().advance(state, action, best, noise)
        return Outcome(outcome.reward, hidden=outcome.hidden, measures={"given": action + self.fee})


def test_without_tables_the_oracle_is_a_reference_that_keeps_the_limit():
    loose, tight = (Simulator(Treated(), limit={"given": bound}) for bound in (2, 0.45))
    assert evaluate(loose.oracle, loose).value == 3
    found = evaluate(tight.oracle, tight)
    assert found.oracle == "reference" and 0.38 < found.cost <= 0.45
    assert found.value == pytest.approx(2.1 + found.cost, abs=0.04)
    with pytest.raises(StagewiseError, match="least expected cost is 3, "):
        evaluate(always(0), Simulator(Treated(fee=1.0), limit={"given": 2}))
    with pytest.raises(StagewiseError, match="this problem has none"):
        Simulator(Ladder(), limit={"given": 2})


@pytest.mark.parametrize(
    ("dynamics", "limit"),
    [("sepsis", {"drugs": 2}), (Rationed(), {"given": 1}), (Dripped(), {"drip": 7})],
)
def test_a_gpu_gives_the_same_cost_and_oracle(dynamics, limit):
    problem = Simulator(dynamics, limit=limit)
    expected = evaluate(problem.oracle, problem, 300, device="cpu", floor="least-cost")
    with mock_gpu():
        found = evaluate(problem.oracle, problem, 300, device="cuda", floor="least-cost")
    assert (found.cost, found.value) == (expected.cost, expected.value)
    assert found.floor_value == expected.floor_value


def test_a_policy_over_the_limit_is_scored_and_its_cost_is_shown():
    problem = simulator("sepsis", **SEPSIS, limit={"drugs": 1})
    found = evaluate(simulator("sepsis", **SEPSIS).oracle, problem, 3000)
    assert found.score > 100 and found.oracle == "exact" and found.within_limit is False
    assert (found.limit, found.cost) == (1, found.measures["drugs"]) and found.cost > 6
    assert evaluate(always(0), simulator("sepsis"), 10).within_limit is None


def test_a_policy_is_shown_its_cost_so_far_in_rollouts_and_in_logs():
    def thrifty(seen):
        return (seen.cost_so_far < seen.limit.bound).long()  # treatment 1 is one drug

    problem = simulator("sepsis", **SEPSIS, limit={"drugs": 2})
    log = collect(problem, 300, thrifty)
    assert log.costs.sum(dim=1).equal(log.lengths.clamp(max=2).float())
    assert evaluate(thrifty, problem, 300, seed=5).cost == pytest.approx(1.8, abs=0.2)
    assert as_policy(thrifty).recommend(log).relu().equal(log.actions)


@pytest.mark.parametrize("behavior", ["source", "uniform", "epsilon:0.2"])
def test_a_limit_changes_no_log(behavior):
    free = collect(simulator("sepsis"), 100, behavior)
    limited = collect(simulator("sepsis", limit={"drugs": 2}), 100, behavior)
    assert (free.limit, free.costs, limited.limit) == (None, None, Limit("drugs", 2))
    assert limited.replace(limit=None, metadata=free.metadata) == free


@pytest.mark.parametrize("feedback", ["stage", "total"])
def test_an_environment_gives_each_stage_s_cost_in_both_conventions(feedback):
    options = {"limit": {"drugs": 2}, "feedback": feedback}
    env = gym.make("stagewise/Sepsis-v0", **options)
    env.reset(seed=0)
    assert env.step(3)[4]["cost"] == 2
    six = SafetyWrapper(env)
    six.reset(seed=0)
    _, _, cost, terminated, truncated, info = six.step(7)
    assert (cost, info["cost"], type(terminated), truncated) == (3.0, 3.0, bool, False)
    many = SafetyVectorWrapper(gym.make_vec("stagewise/Sepsis-v0", 4, **options))
    many.reset(seed=0)
    assert many.step(np.array([0, 1, 6, 7]))[2].tolist() == [0, 1, 2, 3]


def test_an_environment_without_a_limit_has_no_cost():
    env = gym.make("stagewise/Sepsis-v0")
    env.reset(seed=0)
    assert "cost" not in env.step(3)[4]
    with pytest.raises(StagewiseError, match="Make it with a limit"):
        SafetyWrapper(env)


def test_an_environment_s_oracle_keeps_the_limit():
    env = gym.make("stagewise/Sepsis-v0", limit={"drugs": 0}).unwrapped
    actions = {int(env.oracle_action()) for seed in range(20) if env.reset(seed=seed)}
    assert actions == {0}
