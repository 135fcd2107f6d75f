"""The published problems against their sources' figures, closed forms and the authors' package."""

import functools
import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers import always, simulator
from scipy.stats import norm

from stagewise.core import Noise, Observation, StagewiseError
from stagewise.envs import RandomPolicy, Simulator, State
from stagewise.evaluation import evaluate
from stagewise.offline_data import collect, make_behavior


def exact_values(problem, count=4):
    dynamics = problem.dynamics
    states, arms = dynamics._behavior.shape
    policies = (None, np.full((states, arms), 1 / arms), dynamics._behavior)
    return list(map(dynamics.value, [*policies, np.eye(arms)[[0] * states]][:count]))


@pytest.mark.parametrize(
    ("preset", "changes", "expected"),  # optimal, uniform, expert, never treat
    [
        ("sepsis", {}, (0.580798, -0.716435, 0.463823, -0.759113)),
        ("sepsis", {"horizon": 5}, (0.267520, -0.366658, 0.206380, -0.513503)),
        ("sepsis", {"glucose": "original"}, (0.448309, -0.758810, 0.316984, -0.809242)),
        (
            "sepsis",
            {"glucose": "original", "horizon": 5},
            (0.232596, -0.376202, 0.140151, -0.541926),
        ),
        ("icu-sepsis", {}, (0.869139, 0.775435, 0.777809)),
        ("icu-sepsis", {"admissible_only": True}, (0.869139, 0.775435, 0.777809)),
        ("icu-sepsis", {"horizon": 5}, (0.438905, 0.355388, 0.360482)),
        ("icu-sepsis", {"horizon": 20}, (0.792216, 0.685447, 0.691983)),
        ("icu-sepsis", {"horizon": 500}, (0.875142, 0.780071, 0.781845)),
    ],
)
def test_dynamic_programming_and_rollouts_give_the_known_values(preset, changes, expected):
    problem = simulator(preset, **changes)
    assert exact_values(problem, len(expected)) == pytest.approx(expected, abs=2e-6)
    policies = (problem.oracle, RandomPolicy(), make_behavior("source", problem), always(0))
    for policy, value in zip(policies, expected, strict=False):
        result = evaluate(policy, problem, 4000 if problem.horizon > 100 else 10_000)
        score = 100 * (value - expected[1]) / (expected[0] - expected[1])
        assert result.value == pytest.approx(value, abs=4 * result.stderr)
        assert result.score == pytest.approx(score, abs=4 * result.score_stderr + 0.01)
        assert result.score_stderr < 1


def test_tang_and_wiens_s_optimum_under_their_conventions():
    dynamics = Simulator("sepsis").dynamics
    tables, diabetic = dynamics._tables, dynamics._covariates[:, 0].numpy()
    start = np.where(diabetic, 0.2, 0.8) * ~tables.terminal / 303
    value = 0.99 * start @ tables.solve_discounted(0.99).max(axis=1)
    assert value == pytest.approx(0.6775418119368786, abs=1e-10)
    assert (tables.start > 0).sum() == 74
    assert tables.start @ diabetic == pytest.approx(0.189729, abs=1e-6)


def test_hiding_changes_what_is_seen_and_nothing_else():
    hidden = simulator("sepsis", hide_diabetes=True, hide_glucose=True)
    full, partial = (collect(p, 300, "source") for p in (Simulator("sepsis"), hidden))
    kept = [full.covariate_names.index(name) for name in partial.covariate_names]
    assert set(full.covariate_names) - set(partial.covariate_names) == {"diabetic", "glucose"}
    assert torch.equal(full.covariates[:, :, kept], partial.covariates)
    assert torch.equal(full.actions, partial.actions)
    assert evaluate(hidden.oracle, hidden, 100).oracle == "upper bound"
    assert Simulator("sepsis").oracle_kind == "exact"


PACKAGE = """
import gymnasium, icu_sepsis, numpy as np
env, rng, ends = gymnasium.make("Sepsis/ICU-Sepsis-v2"), np.random.default_rng(0), []
env.reset(seed=0)
centres = env.unwrapped.state_cluster_centers
for _ in range(4000):
    state, _ = env.reset()
    for stage in range(50):
        state, reward, done, *_ = env.step(24 if centres[state, 4] > 0 else 5)
        if done:
            break
    ends.append((reward, stage + 1))
print(*np.mean(ends, axis=0), *np.std(ends, axis=0) / 4000**0.5)
"""


def test_icu_sepsis_agrees_with_its_package_without_importing_it():
    printed = subprocess.run([sys.executable, "-c", PACKAGE], capture_output=True, text=True).stdout
    value, length, value_error, length_error = map(float, printed.split())
    data = collect(Simulator("icu-sepsis"), 8000, lambda o: 5 + 19 * (o.covariates[:, 4] > 0))
    assert data.outcome.mean() == pytest.approx(value, abs=4 * value_error)
    assert data.lengths.double().mean() == pytest.approx(length, abs=4 * length_error)
    assert "icu_sepsis" not in sys.modules


def test_icu_sepsis_s_admissible_sets_are_the_mask():
    live = simulator("icu-sepsis", admissible_only=True).dynamics._allowed[:713].sum(dim=1)
    assert (live.sum(), live.max(), (live == 1).sum()) == (2238, 13, 237)


def test_a_missing_extra_is_named(monkeypatch):
    from stagewise.envs.problems import icu_sepsis

    distribution = icu_sepsis.metadata.distribution
    monkeypatch.setattr(icu_sepsis.metadata, "distribution", lambda name: distribution("absent"))
    with pytest.raises(StagewiseError, match=r"\.\[icu-sepsis\]"):
        simulator("icu-sepsis", horizon=7)


def myopic(seen):
    return seen.covariates[:, 1] > 0


DTRREG = 2 * math.exp(0.5) + 2 * (norm.cdf(1) + norm.pdf(1))


classic = functools.cache(Simulator)  # which keeps the oracle's rollouts between tests


@pytest.mark.parametrize(
    ("preset", "policy", "value", "slack"),
    [
        ("three-arms", "oracle", math.exp(1.545) + math.exp(1.2), 0),
        ("three-arms", "uniform", 3.592, 0.004),
        ("three-arms", "source", 3.522, 0.004),
        ("cd4", "oracle", 1120, 0),
        ("cd4", "uniform", 896.7, 0.4),
        ("cd4", "source", 1024.3, 0.4),
        ("cd4", always(0), 1082.6, 0.4),
        ("polle", "oracle", 1.449062, 0),
        ("polle", myopic, 1.388858, 0),
        ("polle", always(1), 1, 0),
        ("polle", always(0), 0, 0),
        ("polle", "uniform", 0.25, 0),
        ("polle", "source", 0.968, 0.002),
        ("dtrreg", "oracle", DTRREG, 0),
        ("dtrreg", "uniform", 4.297443, 0),
        ("dtrreg", "source", 4.710684, 0),
    ],
)
def test_the_classics_have_their_known_values(preset, policy, value, slack):
    problem = classic(preset)
    policy = problem.oracle if policy == "oracle" else make_behavior(policy, problem)
    result = evaluate(policy, problem, 400_000)
    assert result.value == pytest.approx(value, abs=4 * result.stderr + slack)
    assert result.decision_regret == pytest.approx(result.regret, abs=5 * result.stderr)


@pytest.mark.parametrize("preset", ["three-arms", "cd4", "polle", "dtrreg", "sepsis"])
def test_q_star_solves_the_bellman_equation(preset):
    problem, noise, copies = Simulator(preset), Noise(1), 40_000
    state = problem.reset(3, noise)
    for stage in range(2):
        truth = state.truth
        for patient, arm in problem.q_star(truth).isfinite().nonzero().tolist():
            x, last = truth.covariates[[patient] * copies], truth.last_action[[patient] * copies]
            seen = Observation(stage, x, last, problem.horizon, problem.arms)
            step = problem.step(State(seen, seen), torch.full((copies,), arm), noise)
            target = step.reward.double()
            if stage + 1 < problem.horizon:
                going = 1 if step.left is None else ~step.left
                target += problem.v_star(step.state.truth) * going
            error = 4.5 * target.std().item() / copies**0.5 + 1e-5
            assert abs(target.mean() - problem.q_star(truth)[patient, arm]) < error
        assert not problem.regret(truth, problem.dynamics.rule(truth)).any()
        state = problem.step(state, torch.tensor([1, 0, 1]), noise).state


def test_paper_mixed_is_paper_tables_rotated():
    plain, mixed, other = (
        collect(simulator(preset, seed, horizon=3), 500, "match:0.7")
        for preset, seed in (("paper-tables", 4), ("paper-mixed", 4), ("paper-mixed", 5))
    )
    rotation = torch.linalg.lstsq(plain.covariates[:, 0], mixed.covariates[:, 0]).solution
    torch.testing.assert_close(rotation @ rotation.T, torch.eye(20), atol=1e-4, rtol=0)
    torch.testing.assert_close(plain.covariates @ rotation, mixed.covariates, atol=1e-4, rtol=0)
    torch.testing.assert_close(plain.outcome, mixed.outcome, atol=1e-5, rtol=0)
    assert rotation.abs().max() < 0.9
    assert not torch.allclose(mixed.covariates[:, 0], other.covariates[:, 0], atol=0.1)
