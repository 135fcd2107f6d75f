import numpy as np
import pytest
import torch
from helpers import simulator
from hypothesis import given, settings
from hypothesis import strategies as st

from stagewise.agents import QLearning
from stagewise.core import Noise, Observation, StagewiseError
from stagewise.envs import RandomPolicy, Scenario, Simulator, check_dynamics
from stagewise.evaluation import evaluate
from stagewise.offline_data import collect

AXES = {
    "horizon": 3,
    "arms": 5,
    "covariates": 3,
    "rule": "network",
    "shared": True,
    "importance": 0.0,
    "noise": 0.5,
    "confounding": 0.0,
    "endings": 0.0,
    "hidden": 0.0,
}


def generated(seed=0, **changes):
    return simulator("generated", seed, **AXES | changes)


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_any_instance_keeps_the_contract_and_bellman_s_equation(seed):
    check_dynamics(simulator("generated", seed, horizon=3))


@pytest.mark.parametrize("rule", ["linear", "tree", "waves", "products", "network"])
def test_a_return_is_the_first_value_less_the_regrets(rule):
    problem = generated(rule=rule, shared=False, noise=0.0, endings=0.3, covariates=2)
    log, left = collect(problem, 300, "uniform"), 0
    for stage in range(3):
        last = log.actions[:, stage - 1] if stage else torch.full((300,), -1)
        truth = Observation(stage, log.covariates[:, stage], last, 3, 5)
        left += (stage == 0) * problem.v_star(truth)
        left -= problem.regret(truth, log.actions[:, stage]) * log.mask[:, stage]
    assert log.outcome.float().allclose(left, atol=1e-4) and len(log.lengths.unique()) == 3


def one_decision(behavior, **changes):
    """Its markers, with a column of ones, and who got the arm that is better on average."""
    problem = generated(arms=2, horizon=1, rule="linear", confounding=1.5, benefit=0.5, **changes)
    check_dynamics(problem)
    log = collect(problem, 20_000, behavior)
    x = log.covariates[:, 0]
    better = problem.q_star(Observation(0, x, torch.full((20_000,), -1), 1, 2)).mean(dim=0).argmax()
    return np.column_stack([np.ones(20_000), x]), (log.actions[:, 0] == better).numpy(), log.outcome


@pytest.mark.parametrize("severity", [0.0, 1.5])
def test_the_treatment_with_a_benefit_goes_to_patients_who_do_worse(severity):
    def difference(behavior):
        _, treated, outcome = one_decision(behavior, severity=severity)
        return outcome[treated].mean() - outcome[~treated].mean()

    assert difference("uniform") == pytest.approx(2 * 0.5, abs=0.15)
    assert difference("source") < 0.3


def test_a_linear_regression_cannot_adjust_for_severity():
    def effect(behavior):
        x, treated, outcome = one_decision(behavior, severity=1.5)
        fits = [np.linalg.lstsq(x[rows], outcome[rows].numpy())[0] for rows in (treated, ~treated)]
        return fits[0] - fits[1]

    assert np.linalg.norm(effect("source") - effect("uniform")) > 0.8


@given(st.integers(0, 1000), st.sampled_from(list(AXES)))
def test_fixing_one_axis_leaves_the_others_as_they_were_drawn(seed, name):
    drawn = Simulator("generated", seed).dynamics.axes
    assert simulator("generated", seed, **{name: AXES[name]}).dynamics.axes == drawn | {
        name: AXES[name]
    }


def test_every_open_axis_varies_between_seeds():
    drawn = [Simulator("generated", seed).dynamics.axes for seed in range(12)]
    assert all(len({axes[name] for axes in drawn}) > 1 for name in AXES)
    assert Scenario.preset("generated").horizon is None


def test_each_axis_does_what_it_says():
    plain, log = generated(), collect(generated(), 4000, "source")
    assert (plain.horizon, plain.arms, plain.covariates, plain.oracle_kind) == (3, 5, 3, "exact")
    assert log.propensities.sub(0.2).abs().max() < 1e-6 and log.mask.all()
    assert plain.stage_weights.std() == 0 < generated(importance=1.0).stage_weights.std()
    assert collect(generated(confounding=2.0), 4000, "source").propensities.std() > 0.1
    assert collect(generated(endings=0.3), 4000).mask[:, 1].double().mean() == pytest.approx(
        0.7, abs=0.1
    )
    quiet = collect(generated(noise=0.0), 4000, "source")
    assert (log.outcome - quiet.outcome).std() == pytest.approx(0.5, abs=0.02)
    assert evaluate(RandomPolicy(), plain).decision_regret == pytest.approx(1, abs=0.1)

    x, none = torch.randn(500, 3, generator=torch.Generator().manual_seed(0)), torch.zeros(500)
    for shared in (True, False):
        first, second = (
            generated(shared=shared).oracle.act(Observation(t, x, none, 3, 5), None)[0]
            for t in (0, 1)
        )
        assert first.equal(second) == shared


def test_the_more_is_hidden_the_less_can_be_learned_and_the_history_tells_of_it():
    scores = []
    for hidden in (0.0, 0.5, 1.0):
        problem = generated(rule="linear", hidden=hidden, noise=0.1)
        scores.append(evaluate(QLearning().fit(collect(problem, 5000, "source")), problem).score)
    assert scores[0] > 90 > 80 > scores[1] > scores[2] + 20
    assert (problem.covariates, problem.oracle_kind) == (3, "upper bound")
    state = problem.reset(5000, noise := Noise(0))
    after = problem.step(state, torch.zeros(5000).long(), noise).state.observation
    assert np.corrcoef(state.truth.covariates[:, 3], after.covariates[:, 0])[0, 1] > 0.15


@pytest.mark.parametrize(
    "changes", [{"arms": 1}, {"rule": "nonlinear"}, {"hidden": 2}, {"dropout": 0.1}]
)
def test_a_bad_setting_is_named(changes):
    with pytest.raises(StagewiseError, match=next(iter(changes))):
        Scenario.preset("generated", **changes)


def test_the_filter_s_estimate_is_the_regression_of_the_traits_on_the_history():
    problem = Simulator(Scenario.preset("generated", **AXES | {"horizon": 4, "hidden": 0.4}))
    policy, noise, memory, history = problem.references["filter"], Noise(0), None, []
    state = problem.reset(60_000, noise)
    for stage in range(4):
        memory = policy.act(state.observation, memory)[1]
        history.append(state.observation.covariates)
        if stage < 3:
            action = (5 * noise.uniform(60_000)).long()
            history.append(torch.nn.functional.one_hot(action, 5).float())
            state = problem.step(state, action, noise).state
    seen, traits = torch.cat(history, dim=1).numpy(), state.truth.covariates[:, 3:].numpy()
    fitted = seen @ np.linalg.lstsq(seen.astype(float), traits, rcond=None)[0]
    assert fitted.std() > 0.4 and (fitted - memory[1].numpy()).std() < 0.03


@pytest.mark.parametrize("preset", ["generated", "generated-doses"])
def test_the_filter_is_the_oracle_only_with_nothing_hidden(preset):
    plain, hiding = (Simulator(Scenario.preset(preset, hidden=share)) for share in (0, 0.4))
    assert evaluate(plain.references["filter"], plain, 1000).score == 100
    result = evaluate(hiding.references["filter"], hiding, 1000)
    assert 50 < result.score < 95 and not result.privileged


def test_a_limit_on_the_dose_is_a_budget_for_all_drugs_and_stages():
    budget = Scenario.preset("generated-doses", horizon=2, drugs=3, endings=0, limit={"dose": 2})
    log = collect(problem := Simulator(budget), 20, "source")
    assert log.costs.sum(dim=1).numpy() == pytest.approx(log.actions.sum(dim=(1, 2)).numpy())
    assert evaluate(problem.oracle, problem, 1000).cost == pytest.approx(2, abs=0.1)
