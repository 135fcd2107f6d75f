"""Diagnoses: their regrets and values against other calculations, and faults that were planted."""

import json

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import always, constant_dose, cut_short, simulator

from stagewise.agents import SAL, QLearning
from stagewise.core import Policy, StagewiseError, as_policy
from stagewise.envs import Dynamics, RandomPolicy, Simulator, TabularDynamics
from stagewise.evaluation import diagnose, load_task, log_truth
from stagewise.offline_data import Dataset, DoseNoise, EpsilonGreedy, collect

EXACT = (
    *("delayed", "smart", "sepsis", "icu-sepsis", "three-arms", "cd4", "polle", "dtrreg"),
    *("epicare", "survival", "generated", "dose", "generated-doses"),
)


class Even(Dynamics):
    """The best of three arms goes by the sign of x1, and a mistake costs 1 at every stage."""

    horizon, covariates, arms, exact = 4, 3, 3, True

    def q_star(self, state):
        best = (state.covariates[:, :1] > 0).long()
        return self.horizon - state.stage - (torch.arange(3) != best).float()

    def reward(self, state, action, best, noise):
        return (action == best) + 0.3 * noise.normal(len(state))

    def transition(self, state, action, noise):
        return noise.normal(len(state), 3)

    def source_behavior(self, state):
        return torch.tensor([0.495, 0.495, 0.01]).expand(len(state), -1)


EVEN = Simulator(Even())


class Errs(Policy):
    """It is wrong one time in twenty anyway, and always `where` that holds."""

    def __init__(self, where=lambda seen: False, hope=0.0):
        self.where, self.hope = where, hope

    def act(self, observation, memory):
        best = (observation.covariates[:, 0] > 0).long()
        wrong = torch.full((len(best),), 0.05).masked_fill(
            torch.as_tensor(self.where(observation)), 1
        )
        return torch.eye(3)[best].lerp(torch.eye(3)[1 - best], wrong[:, None]), None


class WithCritic(Errs):
    def q_values(self, observation):
        later = Even.horizon - 1 - observation.stage
        return Even().q_star(observation) - 0.05 * later + self.hope


def kinds(policy, **options):
    found = diagnose(policy, EVEN, 600, behavior="source", **options)
    return {finding.kind: finding for finding in found.findings}, found


def by_patient(decisions, column):
    return decisions.groupby("patient")[column].sum()


def is_near_zero(values, slack=1e-6):
    return abs(values.mean()) <= 4 * values.std() / len(values) ** 0.5 + slack


@pytest.mark.parametrize("preset", EXACT)
def test_regrets_add_up_to_the_shortfall_and_rollouts_find_the_same(preset):
    problem = simulator(preset, **{"horizon": 8} if "sepsis" in preset else {})
    exact, rolled = (diagnose(RandomPolicy(), problem, 400, rollouts=m) for m in (None, 16))
    assert (exact.rollouts, rolled.rollouts) == (0, 16)
    rows = exact.decisions
    gaps = by_patient(exact.oracle_decisions, "reward") - by_patient(rows, "reward")
    assert gaps.mean() == pytest.approx(exact.evaluation.regret, rel=1e-3)
    assert is_near_zero(gaps - by_patient(rows, "regret"))

    errors = rolled.decisions["regret"] - rows["regret"]
    large = rows["regret"] > rows["regret"].mean()
    for part in (large, ~large, rows["stage"] == 1):
        assert is_near_zero(errors[part], slack=1e-3 * rows["regret"].mean())
    if (claimed := rolled.decisions["regret_stderr"].pow(2).mean()) > 1e-8:
        assert errors.pow(2).mean() == pytest.approx(claimed, rel=0.4)


@pytest.mark.parametrize(
    ("preset", "changes", "policy"),
    [
        ("paper-tables", {"dropout": 0.2}, always(1)),
        ("sepsis", {"limit": {"drugs": 2}}, always(7)),
        ("generated-doses", {"doses": 3, "drugs": 1, "hidden": 0}, RandomPolicy()),
        ("glucose", {"doses": 6}, always(2)),
    ],
)
def test_they_add_up_without_q_star_under_a_limit_and_among_levels(
    preset, changes, policy, monkeypatch
):
    found = diagnose(policy, cut_short(monkeypatch, preset, 4, **changes), 300, rollouts=4)
    errors = np.hypot(found.shortfall_stderr, found.evaluation.stderr)
    assert found.shortfall == pytest.approx(found.evaluation.regret, abs=4 * errors)
    assert abs(found.shortfall) > 0


def test_a_pair_of_rollouts_shares_its_noise():
    """The noise of these rewards is the same whatever the treatment, and so cancels."""
    rows = diagnose(RandomPolicy(), EVEN, 50, rollouts=2).decisions
    np.testing.assert_allclose(rows["regret"], rows["action"] != rows["best_action"], atol=1e-5)


def test_kernels_and_several_blocks_give_the_same_regrets(monkeypatch):
    whole = diagnose(always(0), problem := simulator("delayed", horizon=3, covariates=3), 90)
    monkeypatch.setattr("stagewise.evaluation.diagnosis.regrets._COMPILED_FROM", 0)
    compiled = diagnose(always(0), problem, 90, rollouts=200).decisions
    gaps = (compiled["regret"] - whole.decisions["regret"]).abs()
    assert (gaps <= 5 * compiled["regret_stderr"] + 1e-5).all()
    monkeypatch.setattr("stagewise.envs.rollout.BLOCK", 40)
    split = diagnose(always(0), problem, 90).decisions
    assert split[["patient", "stage"]].equals(whole.decisions[["patient", "stage"]])


def test_a_fault_at_one_stage_is_named():
    findings, found = kinds(Errs(lambda seen: seen.stage == 2))
    assert list(findings) == ["stage"]
    assert findings["stage"].text.startswith("At stage 3, 25% of the decisions")
    assert set(found.decisions.loc[findings["stage"].rows, "stage"]) == {3}


@pytest.mark.parametrize(
    ("where", "named"),
    [
        (lambda x: x[:, 1] > 0.8, ["x2 > "]),
        (lambda x: (x[:, 1] > 0) & (x[:, 2] < -0.3), ["x2 > ", "x3 ≤ "]),
    ],
)
def test_a_fault_in_one_subgroup_is_named(where, named):
    findings, found = kinds(Errs(lambda seen: where(seen.covariates)))
    assert list(findings) == ["subgroup"]
    assert all(words in findings["subgroup"].text for words in named)
    planted = where(found.decisions[["x1", "x2", "x3"]].to_numpy())
    assert (findings["subgroup"].rows == planted).mean() > 0.95


@pytest.mark.parametrize("source", ["behavior", "data"])
def test_a_fault_on_uncovered_actions_is_named(source):
    given = {"behavior": "source", "data": collect(EVEN, 500, "source")}[source]
    found = diagnose(EpsilonGreedy(Errs(), 0.6), EVEN, 600, **{source: given})
    (finding,) = found.findings
    assert finding.kind == "coverage"
    assert (finding.rows == (found.decisions["action"] == 2)).mean() > 0.99
    chances = found.decisions.groupby("action")["coverage"].mean()
    assert chances.tolist() == pytest.approx([0.495, 0.495, 0.01], abs=0.03)


@pytest.mark.parametrize(("hope", "mood"), [(0.5, "hopeful"), (-0.5, "gloomy")])
def test_a_fault_in_a_critic_is_named(hope, mood):
    findings, found = kinds(WithCritic(hope=hope))
    assert list(findings) == ["critic"]
    assert f"too {mood}" in findings["critic"].text
    assert found.overestimation == pytest.approx(hope, abs=0.03)


@pytest.mark.parametrize("seed", range(5))
def test_nothing_is_named_where_mistakes_fall_evenly(seed):
    assert kinds(WithCritic(), seed=seed)[0] == {}


@pytest.mark.parametrize("preset", ["sepsis", "epicare", "generated-doses", "smooth"])
def test_nothing_is_named_for_the_oracle(preset):
    problem = simulator(preset)
    found = diagnose(problem.oracle, problem, 200, behavior="uniform")
    assert found.findings == []
    assert found.decisions["regret"].abs().max() < 1e-5
    assert "lose nothing" in str(found)


def chain():
    rng = np.random.default_rng(0)
    moves, rewards = rng.dirichlet(np.ones(4), (4, 2)), rng.normal(1, 1, (4, 2))
    return moves, rewards, TabularDynamics(moves, rewards, [0.5, 0.5, 0, 0], 3, terminal=[3])


@pytest.mark.parametrize(("feedback", "gamma"), [("stage", 1), ("stage", 0.5), ("total", 1)])
def test_true_values_are_those_of_dynamic_programming(feedback, gamma):
    class Fixed(Policy):
        q_feedback, q_gamma = feedback, gamma

        def act(self, observation, memory):
            return torch.zeros(len(observation)).long(), None

        def q_values(self, observation, memory):
            return torch.zeros(len(observation), 2)

    moves, rewards, dynamics = chain()
    values = [np.zeros(4)]
    for _ in range(3):
        values.insert(0, (rewards[:, 0] + gamma * moves[:, 0] @ values[0]) * [1, 1, 1, 0])
    rows = diagnose(Fixed(), Simulator(dynamics), 400).decisions
    state = rows[["x1", "x2", "x3", "x4"]].to_numpy().argmax(axis=1)
    expected = np.array(values)[rows["stage"] - 1, state]
    if feedback == "total":
        expected += rows.groupby("patient")["reward"].cumsum() - rows["reward"]
    errors = rows["true_value"] - expected
    assert all(is_near_zero(own, slack=1e-5) for _, own in errors.groupby(rows["stage"]))
    assert errors.abs().mean() < 0.15


def test_a_discounted_total_counts_as_paid_at_the_last_stage():
    policy = WithCritic()
    policy.q_feedback, policy.q_gamma = "total", 0.5
    means = diagnose(policy, EVEN, 300).decisions.groupby("stage")["true_value"].mean()
    assert means.tolist() == pytest.approx([3.8 / 8, 3.8 / 4, 3.8 / 2, 3.8], rel=0.04)


def test_a_module_s_scores_are_values_once_the_user_says_so():
    module = torch.nn.Linear(3, 3)
    assert "predicted_value" not in diagnose(module, EVEN, 20).decisions
    rows = diagnose(as_policy(module, q_gamma=0.9), EVEN, 20).decisions
    outputs = module(torch.tensor(rows[["x1", "x2", "x3"]].to_numpy()).float()).detach()
    np.testing.assert_allclose(rows["predicted_value"], outputs.amax(dim=1), atol=1e-5)


def test_what_the_filter_loses_too_is_set_apart():
    problem = simulator("generated", hidden=0.6, horizon=3, arms=2)
    own, blind = (diagnose(one, problem, 400) for one in (problem.references["filter"], always(0)))
    assert own.shortfall > 0.1
    assert (own.decisions["avoidable_regret"] == 0).all()
    assert own.findings == []
    assert "hidden state" in str(own)
    unavoidable, avoidable = (
        by_patient(blind.decisions, f"{part}_regret").mean()
        for part in ("unavoidable", "avoidable")
    )
    assert unavoidable == pytest.approx(own.shortfall, rel=0.25)
    assert unavoidable + avoidable == pytest.approx(blind.shortfall)


def test_a_dose_s_coverage_is_the_log_s_chance_of_one_near_it():
    problem = simulator("generated-doses", drugs=1, hidden=0, horizon=2, covariates=2)
    (low,), (high,) = problem.doses.low, problem.doses.high
    behavior = DoseNoise(constant_dose((low + high) / 2), 0.05)
    log = collect(problem, 1000, behavior)
    for share, chance in ((0.5, 0.683), (0.6, 0.157), (0.9, 0)):
        for given in ({"behavior": behavior}, {"data": log}):
            rows = diagnose(
                constant_dose(low + share * (high - low)), problem, 50, **given
            ).decisions
            assert rows["coverage"].mean() == pytest.approx(chance, abs=0.05)
            assert (rows["covered"].mean() > 0.8) == (chance > 0)


def test_patients_unlike_the_log_s_are_not_covered():
    log = collect(EVEN, 300, "uniform")
    narrow = log.replace(covariates=log.covariates * torch.tensor([1, 1, 0.1]))
    rows = diagnose(Errs(), EVEN, 200, data=narrow, behavior="uniform").decisions
    assert not rows.loc[rows["x3"].abs() > 0.5, "covered"].any()
    assert rows.loc[rows["x3"].abs() < 0.1, "covered"].mean() > 0.9


def test_a_task_is_diagnosed_on_its_test_patients_with_a_policy_that_remembers():
    task = load_task("core-3/confounding", 1)
    policy = QLearning(history="full", feedback="stage").fit(task.data)
    found = task.diagnose(policy)
    assert found.evaluation == task.evaluate(policy, "cpu")
    assert {"coverage", "familiar", "predicted_value"} <= set(found.decisions)
    assert task.simulator.seed == 1
    assert task.truth.q_star.shape == (len(task.data), 2, 2)
    assert not task.data.metadata


def test_bad_input_is_named():
    wrapped = gym.wrappers.TransformReward(gym.make("stagewise/DTR-v0"), abs)
    misshapen = Errs()
    misshapen.q_values = lambda seen: seen.covariates[:, 0]
    for policy, problem, options, message in [
        (always(0), wrapped, {}, "through TransformReward"),
        (always(0), EVEN, {"rollouts": 1}, "2 or more"),
        (always(0), EVEN, {"data": collect(simulator("cd4"), 9)}, "2 covariates and 2 arms"),
        (misshapen, EVEN, {}, r"q_values must have shape \[9, 3\]"),
    ]:
        with pytest.raises(StagewiseError, match=message):
            diagnose(policy, problem, 9, **options)
    with pytest.raises(StagewiseError, match="different patients"):
        diagnose(always(0), EVEN, 9).compare(diagnose(always(0), EVEN, 9, seed=3))


def test_the_page_compares_two_policies_and_keeps_names_as_text(tmp_path, undrawn):
    class Named(Even):
        covariate_names = ("regret", "<b>$x$</b>", "stage")

    problem = Simulator(Named())
    poor = diagnose(Errs(lambda seen: seen.stage == 1), problem, 200, behavior="source", name="<i>")
    good = diagnose(WithCritic(), problem, 200, name="good")
    assert list(poor.decisions)[2:5] == ["regret_", "<b>$x$</b>", "stage_"]
    said = good.compare(poor)
    assert said.startswith("On the same patients, <i> loses 0.9")
    assert said.endswith("clear at stage 2.")
    page = poor.write(tmp_path, against=good).read_text("utf-8")
    assert page.count("<img") == 5
    assert "<i>" not in page
    assert page.index("At stage 2, 25%") < page.index("<img")
    assert pd.read_parquet(tmp_path / "decisions.parquet")["policy"].nunique() == 2


def test_the_command_finds_the_problem_and_its_behaviour_in_the_policy_s_file(run, undrawn):
    run("generate --scenario generated-doses --set drugs=2 --patients 200 --out log.parquet")
    run("fit log.parquet --agent q-learning --out q.policy")
    printed = json.loads(run("diagnose q.policy --patients 1 --out why --json"))
    assert printed["policies"][0]["overestimation"] is not None
    rows = pd.read_parquet("why/decisions.parquet")
    assert sum(name.startswith("best_action ") for name in rows) == 2
    assert "coverage" in rows
    assert "fixes the problem" in run("diagnose q.policy --task a/b --data log.parquet", status=2)


@pytest.mark.parametrize(
    ("preset", "changes", "options"),
    [
        ("epicare", {}, {"behavior": "2*uniform+source"}),
        ("survival", {"censoring": "arm"}, {}),
        ("smart", {}, {"behavior": SAL(steps=1)}),
        ("generated-doses", {"hidden": 0.3, "endings": 0.3}, {}),
        ("dose", {"doses": 4}, {"compile": True}),
    ],
)
def test_a_log_s_truth_is_that_of_its_rows(preset, changes, options, tmp_path):
    problem = simulator(preset, **changes)
    if isinstance(agent := options.get("behavior"), SAL):
        options = {"behavior": EpsilonGreedy(agent.fit(collect(problem, 50)), 0.5)}
    collect(problem, 500, seed=7, **options).save(tmp_path / "log.parquet")
    truth = log_truth(data := Dataset.load(tmp_path / "log.parquet"), problem)
    shown = [truth.covariate_names.index(name) for name in data.covariate_names]
    torch.testing.assert_close(truth.covariates[..., shown], data.covariates.float())
    assert not truth.regrets[~data.mask].any()
    if data.arms:
        best = truth.q_star.gather(2, truth.best_actions[..., None])[..., 0]
        torch.testing.assert_close(best, truth.q_star.amax(dim=2))
    if preset == "epicare":
        assert truth.hidden.disease.shape == data.mask.shape
    if data.censored is None:
        assert is_near_zero(data.outcome + truth.regrets.sum(dim=1) - truth.v_star[:, 0])


def test_another_instance_or_a_part_of_a_log_has_no_truth():
    data = collect(problem := simulator("generated", horizon=3, covariates=4, arms=2), 30)
    other = simulator("generated", 1, horizon=3, covariates=4, arms=2)
    for log, instance in ((data, other), (data[10:], problem)):
        with pytest.raises(StagewiseError, match="not those of this problem"):
            log_truth(log, instance)
    with pytest.raises(StagewiseError, match="which seed"):
        log_truth(data.replace(metadata=None), problem)
    assert log_truth(collect(simulator(), 5), simulator()).q_star is None
