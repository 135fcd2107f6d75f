import math

import numpy as np
import pytest
import torch
from helpers import simulator
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from stagewise.core import Noise, StagewiseError
from stagewise.core.utilities.nested import select
from stagewise.envs import Scenario, presets
from stagewise.envs.problems.paper_rules import _TRANSFORMS
from stagewise.evaluation import evaluate
from stagewise.offline_data import collect


@pytest.mark.parametrize(("action", "kept", "fresh"), [(1, 0.8, 0.6), (0, 0.6, 0.8)])
def test_transition_moments(action, kept, fresh):
    problem, noise, n = simulator(), Noise(0), 20_000
    states = [problem.reset(n, noise)]
    for _ in range(2):
        states.append(problem.step(states[-1], torch.full((n,), action), noise).state)
    x = [state.truth.covariates.flatten() for state in states]
    first, second = x[1] - kept * x[0], x[2] - kept * x[1]
    assert x[0].std() == pytest.approx(1, abs=0.01)
    assert first.std() == pytest.approx(fresh, abs=0.01)
    for product in (first, first * x[0], first * second):  # centred, and fresh at every stage
        assert abs(product.mean()) < 0.01


@pytest.mark.parametrize("transform", _TRANSFORMS)
def test_population_moments_match_quadrature(transform):
    def moment(power):
        def integrand(x):
            return transform.apply_in_place(
                torch.tensor(x).double()
            ).item() ** power * stats.norm.pdf(x)

        return integrate.quad(integrand, -10, 10, points=[0])[0]

    assert (moment(1), moment(2) - moment(1) ** 2) == pytest.approx(
        (transform.mean, transform.variance), abs=1e-5
    )


@pytest.mark.parametrize("preset", ["paper-tables", "interactions", "smooth", "delayed"])
def test_the_oracle_is_near_one_and_chance_near_zero(preset):
    problem = simulator(preset)
    result = evaluate(problem.oracle, problem, 20_000)
    assert (result.value, result.random_value) == pytest.approx((1, 0), abs=0.04)
    assert (result.score, result.regret, result.accuracy) == (100, 0, 1)


@pytest.mark.parametrize("chance", [0.2, 0.5, 0.8])
def test_match_p_is_worth_two_p_minus_one(chance):
    problem = simulator()
    data = collect(problem, 10_000, f"match:{chance}")
    agrees = problem.oracle.recommend(data) == data.actions
    assert data.outcome.mean() == pytest.approx(2 * chance - 1, abs=0.03)
    np.testing.assert_allclose(data.propensities, np.where(agrees, chance, 1 - chance), atol=1e-6)


@pytest.mark.parametrize(
    ("preset", "base", "spread"), [("paper-tables", 0.1, 0.02), ("paper-equations", 1, 1)]
)
def test_rewards_follow_the_stated_formula(preset, base, spread):
    problem = simulator(preset, horizon=5)
    data = collect(problem, 20_000)
    gain = (problem.oracle.recommend(data) == data.actions)[:, 2] * 2.0 - 1
    design = np.column_stack([gain, data.covariates[:, 2]])
    fitted, squares, *_ = np.linalg.lstsq(design, data.rewards[:, 2].numpy())
    assert fitted[0] == pytest.approx(0.2, abs=0.03 * spread)
    assert math.sqrt(squares[0] / len(data)) == pytest.approx(spread, rel=0.03)
    assert 1 < np.linalg.norm(fitted[1:]) / (0.2 * base) < 7


@pytest.mark.parametrize("preset", presets())
@settings(max_examples=4)
@given(seed=st.integers(0, 99), size=st.integers(1, 30))
def test_the_optimal_treatment_ignores_the_rest_of_the_batch(preset, seed, size):
    problem = simulator(preset, seed)
    everyone = problem.reset(64, Noise(seed)).truth
    few = select(everyone, torch.arange(size))
    # Treatments must be equal. A dose's last bit may depend on the processor's vector length.
    torch.testing.assert_close(problem.dynamics.rule(few), problem.dynamics.rule(everyone)[:size])


@given(st.integers(1, 12), st.integers(1, 25), st.integers(0, 99), st.data())
def test_any_size_works_and_weights_sum_to_one(horizon, covariates, seed, draw):
    important = draw.draw(st.integers(0, horizon))
    terms = draw.draw(st.sampled_from(["sum", "product"]))
    problem = simulator(
        seed=seed, horizon=horizon, covariates=covariates, important_stages=important, terms=terms
    )
    weights = problem.stage_weights.sort(descending=True).values
    assert weights.sum() == pytest.approx(1, abs=1e-5)
    if 0 < important < horizon:
        assert weights[important - 1] >= 4 * weights[important]
    assert collect(problem, 3).covariates.shape == (3, horizon, covariates)


def test_a_shared_instance_has_one_rule():
    data = collect(simulator(), 500)
    same = data.replace(covariates=data.covariates[:, :1].repeat(1, 10, 1))
    for shared in (True, False):
        chosen = simulator(shared=shared).oracle.recommend(same)
        assert bool((chosen == chosen[:, :1]).all()) == shared


def test_looking_ahead_beats_the_reference_rule_of_the_printed_equations():
    problem = simulator("paper-equations", shared=True)
    result = evaluate(problem.lookahead, problem, 30_000)
    assert result.regret < -0.05 and result.oracle == "reference"


def test_difficulty_settings():
    plain, hidden = (collect(simulator(hidden_covariates=k), 2000) for k in (0, 5))
    assert torch.equal(hidden.covariates, plain.covariates[:, :, :15])
    assert torch.equal(hidden.outcome, plain.outcome)
    blurred = simulator(observation_noise=0.5)
    error = collect(blurred, 2000).covariates[:, 0] - plain.covariates[:, 0]
    assert error.std() == pytest.approx(0.5, abs=0.01)
    assert evaluate(blurred.oracle, blurred, 2000).accuracy == 1
    with pytest.raises(StagewiseError, match="true covariates"):
        blurred.oracle.recommend(plain)
    leaving = collect(simulator(dropout=0.2), 10_000)
    np.testing.assert_allclose(leaving.mask.double().mean(dim=0), 0.8 ** np.arange(10), atol=0.02)


@pytest.mark.parametrize(
    ("preset", "changes", "message"),
    [
        ("paper-table", {}, "Unknown preset 'paper-table'. Did you mean 'paper-tables'"),
        ("smooth", {"horizon": 0}, "horizon must be a whole number"),
        ("smooth", {"horizon": 2.5}, "horizon must be a whole number"),
        ("smooth", {"reward_noise": math.nan}, "reward_noise must be"),
        ("smooth", {"horizn": 3}, "Did you mean 'horizon'"),
        ("smooth", {"important_stages": 11}, "exceeds horizon"),
        ("smart", {"horizon": 3}, "horizon=2"),
        ("smart", {"dropout": 0.1}, "does not apply"),
    ],
)
def test_bad_scenarios_are_named(preset, changes, message):
    with pytest.raises(StagewiseError, match=message):
        Scenario.preset(preset, **changes)


def test_sizes_beyond_memory_are_refused():
    for attempt in (lambda: collect(simulator(), 10**12), lambda: simulator(horizon=10**12)):
        with pytest.raises(StagewiseError, match="GiB of memory"):
            attempt()


def test_sizes_past_the_limits_are_refused():
    for attempt in (
        lambda: simulator(horizon=10_001),
        lambda: simulator(covariates=10_001),
        lambda: simulator("sepsis", horizon=5_000_000),
        lambda: evaluate(simulator().oracle, simulator(), 10**12),
    ):
        with pytest.raises(StagewiseError, match="past the limit"):
            attempt()
