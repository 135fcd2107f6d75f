import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from outside_problems import Ward, random_tables
from scipy import sparse

from stagewise.core import Noise, Observation, StagewiseError
from stagewise.envs import Scenario, Simulator, TabularDynamics
from stagewise.evaluation import evaluate
from stagewise.offline_data import EpsilonGreedy, collect


def enumerated(tables, plan, state, stage=0):
    """The value of a table of treatments by stage and state, summed over every path."""
    if stage == len(plan) or state in tables["terminal"]:
        return 0.0
    chances, rewards = (
        tables[name][state, plan[stage][state]] for name in ("transitions", "rewards")
    )
    later = [enumerated(tables, plan, after, stage + 1) for after in range(len(chances))]
    return chances @ (rewards + later)


@given(st.integers(0, 999))
def test_the_optimum_is_the_best_of_all_allowed_plans(seed):
    tables = random_tables(seed, states=3)
    rules = list(itertools.product(*(np.flatnonzero(row) for row in tables["allowed"][:2])))
    best = max(
        tables["start"] @ [enumerated(tables, plan, state) for state in range(3)]
        for plan in itertools.product(rules, repeat=2)
    )
    assert TabularDynamics(**tables, horizon=2).value() == pytest.approx(best)
    tables["transitions"] = sparse.csr_array(tables["transitions"].reshape(9, 3))
    assert TabularDynamics(**tables, horizon=2).value() == pytest.approx(best)


def test_sampled_moves_follow_the_table():
    tables = random_tables(1, states=6, arms=2)
    data = collect(Simulator(TabularDynamics(**tables, horizon=2)), 60_000, "uniform")
    first = data.covariates[:, 0].argmax(dim=1)
    second = data.covariates[:, 1].argmax(dim=1).where(data.lengths == 2, 5)
    counts = np.zeros((6, 2, 6))
    np.add.at(counts, (first, data.actions[:, 0], second), 1)
    shares = tables["allowed"] / tables["allowed"].sum(axis=1, keepdims=True)
    expected = 60_000 * (tables["start"][:, None] * shares)[:, :, None] * tables["transitions"]
    assert (np.abs(counts - expected) <= 4.5 * expected**0.5).all()
    paid = tables["rewards"][first, data.actions[:, 0], second]
    np.testing.assert_allclose(data.rewards[:, 0], paid, atol=1e-6)


def test_leaving_out_finished_patients_changes_nothing():
    thinned, whole = Simulator(Ward(horizon=8)), Simulator(Ward(horizon=8))
    whole.dynamics.locate = whole.dynamics.locate  # its own method, so it gets no shortcut
    logs = [collect(problem, 900, "epsilon:0.5") for problem in (thinned, whole)]
    assert logs[0] == logs[1] and logs[0].lengths.double().mean() < 6
    results = [evaluate(EpsilonGreedy(p.oracle, 0.5), p, 900) for p in (thinned, whole)]
    assert results[0] == results[1]


def test_states_are_found_again_from_their_covariates():
    problem = Simulator("icu-sepsis")
    truth = problem.reset(500, Noise(0)).truth
    copied = Observation(0, truth.covariates.double(), truth.last_action, 50, 25)
    assert torch.equal(problem.q_star(copied), problem.q_star(truth))
    data = collect(problem, 50, problem.oracle)
    assert (problem.oracle.recommend(data) == data.actions)[data.mask].all()
    with pytest.raises(StagewiseError, match="no state"):
        problem.q_star(Observation(0, truth.covariates + 1, truth.last_action, 50, 25))


def changed(name, place, value):
    table = np.array(random_tables(0)[name], dtype=float)
    table[place] = value
    return {"allowed": None, name: table}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (changed("transitions", (2, 1), 0.1), r"transitions\[2, 1\] .* sums to 0.5"),
        (changed("transitions", (1, 0), [2, -1, 0, 0, 0]), r"transitions\[1, 0\] .* negative"),
        (changed("transitions", (1, 2, 0), np.nan), r"transitions\[1, 2\] .* nan"),
        (changed("start", 0, 5), "start is no distribution"),
        (changed("rewards", (3, 2, 1), np.inf), r"rewards\[3, 2, 1\] is inf"),
        (changed("allowed", 3, 0), "State 3 has no allowed treatment"),
        ({"terminal": [0]}, "start gives state 0 a chance"),
        ({"terminal": [0, 0, 0, 0, 1]}, "5 booleans"),
        ({"transitions": np.ones((3, 5, 5)) / 5}, r"must have \[5, arms, 5\]"),
        ({"rewards": np.ones(4)}, r"rewards has shape \[4\]"),
        ({"covariates": [[0], [1], [2], [1], [1]]}, "States 1 and 3 have the same covariates"),
        ({"behavior": np.ones((5, 3))}, r"behavior\[0\] .* sums to 3"),
        ({"horizon": 5_000_000}, "past the limit of 10,000"),
    ],
)
def test_bad_tables_are_refused_by_place(changes, message):
    with pytest.raises(StagewiseError, match=message):
        TabularDynamics(**random_tables(0) | {"horizon": 2} | changes)


def test_a_class_is_a_scenario_with_its_constructor_s_settings():
    scenario = Scenario.preset("outside_problems:Ward", horizon=4, effect=2.0)
    problem = Simulator(scenario, seed=3)
    assert (scenario.horizon, scenario.covariates) == (4, 5)
    assert problem.dynamics.value() == pytest.approx(2 * Ward(horizon=4, seed=3).value())
    assert Scenario(**problem.describe()["scenario"]) == scenario
    assert Scenario().replace(**problem.describe()["scenario"]) == scenario
    for name, changes, message in (
        ("outside_problems:Ward", {"efect": 1}, "Did you mean 'effect'"),
        ("outside_problems:Ladder", {"horizon": 9}, "always has horizon=4"),
        ("outside_problems:Ladder", {"dropout": 0.1}, "does not apply"),
        ("pathlib:Path", {}, "is no scenario"),
        ("nowhere:Ward", {}, "Cannot import the scenario"),
    ):
        with pytest.raises(StagewiseError, match=message):
            Scenario.preset(name, **changes)
