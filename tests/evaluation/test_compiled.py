"""Rollouts whose stages are kernels that make their own noise."""

import json

import pytest
import torch
from helpers import Messy, always, simulator
from kernel_checks import SETTINGS, assert_rollouts_are_the_eager_ones

from stagewise.agents import SAL, make_agent
from stagewise.core import Policy, StagewiseError
from stagewise.envs import RandomPolicy, Simulator, presets
from stagewise.evaluation import Study, benchmark, evaluate, load_results
from stagewise.offline_data import Dataset, EpsilonGreedy, collect

pytestmark = pytest.mark.usefixtures("small_models", "undrawn")

# The other settings change only a problem's own equations, which the environments' test traces.
OF_ROLLOUTS = {"dropout", "limit", "admissible_only", "censoring", "endings"}
ROLLED_OUT = [
    (name, changes)
    for number, (name, changes) in enumerate(SETTINGS)
    if number < len(presets()) or changes.keys() & OF_ROLLOUTS
]


@pytest.mark.parametrize(("name", "changes"), ROLLED_OUT, ids=str)
def test_each_preset_and_setting_gives_the_eager_rollout(name, changes):
    assert_rollouts_are_the_eager_ones(simulator(name, 1, **changes).continuous)


def test_values_are_the_exact_ones_whatever_the_block_and_the_threads(monkeypatch):
    problem = simulator("sepsis", horizon=4)
    policy = EpsilonGreedy(problem.oracle, 0.3)
    whole = evaluate(policy, problem, 250, compile=True)
    monkeypatch.setattr("stagewise.envs.rollout._COMPILED_ON_CPU", 41)
    torch.set_num_threads(3)
    try:
        assert evaluate(policy, simulator("sepsis", horizon=4), 250, compile=True) == whole
    finally:
        torch.set_num_threads(1)
    monkeypatch.undo()
    found = evaluate(problem.oracle, problem, 100_000, compile=True)
    assert found.compiled
    assert found.value == pytest.approx(problem.dynamics.value(), abs=3 * found.stderr)
    assert found.measures["discharge"] - found.measures["death"] == pytest.approx(found.value)


class Remembers(Policy):
    """It keeps an observation for later, which the next stage must not overwrite."""

    sees_rewards = True

    def act(self, observation, memory):
        first = observation.covariates if memory is None else memory
        return (first[:, 0].numpy() > observation.last_reward.numpy()).astype(int), first


@pytest.mark.parametrize("kind", ["trees", "lstm", "numpy", "module"])
def test_any_policy_is_scored_on_the_patients_that_it_is_logged_on(kind):
    problem = simulator(horizon=3, covariates=3, dropout=0.2)
    log = collect(problem, 60, "uniform")
    policy = {
        "trees": lambda: make_agent("fqi", trees=2).fit(log),
        "lstm": lambda: SAL(history="lstm", steps=2).fit(log),
        "numpy": Remembers,
        "module": lambda: torch.nn.Linear(3, 2),
    }[kind]()
    found = evaluate(policy, problem, 3000, seed=4, compile=True)
    data = collect(problem, 3000, EpsilonGreedy(policy, 0), seed=4, compile=True)
    usual = evaluate(policy, problem, 3000, seed=4)
    assert found.compiled
    assert found.value == pytest.approx(data.outcome.mean().item(), abs=1e-6)
    assert 0 < abs(found.value - usual.value) < 5 * usual.stderr


@pytest.mark.parametrize("name", ["survival", "cd4", "epicare", "generated-doses"])
def test_a_compiled_log_has_the_law_of_the_usual_one(name):
    ours, usual = (collect(Simulator(name), 4000, "source", compile=way) for way in (True, False))
    parts = [[log.outcome, log.lengths, log.propensities.log().sum(dim=1)] for log in (ours, usual)]
    for log, own in zip((ours, usual), parts, strict=True):
        own += [values.sum(dim=1) for values in log.measures.values()]
        own += [] if log.censored is None else [log.censored, log.follow_up]
    for mine, theirs in zip(*parts, strict=True):
        error = theirs.double().std() * (2 / 4000) ** 0.5
        assert abs(mine.double().mean() - theirs.double().mean()) <= 4 * error + 1e-9


def test_the_training_log_s_patients_are_those_of_its_seed_and_its_way(recwarn):
    problem = simulator(horizon=2, covariates=3)
    policy = SAL().fit(collect(problem, 50, seed=2, compile=True))
    evaluate(policy, problem, 50, seed=2)
    assert not recwarn
    with pytest.warns(UserWarning, match="patients of the training log") as notes:
        evaluate(policy, problem, 50, seed=2, compile=True)
    assert notes[0].filename == __file__


def test_kernels_are_kept_between_calls_until_the_problem_changes(monkeypatch):
    problem, fresh = (simulator(horizon=2, covariates=3) for _ in range(2))
    before = evaluate(always(1), problem, 200, compile=True)
    with monkeypatch.context() as patch:
        patch.setattr("stagewise.core.kernels.kernel.Tracer", None)
        assert evaluate(always(0), problem, 333, seed=5, compile=True).compiled
    for one in (problem, fresh):
        one.dynamics.swing = -5 * one.dynamics.swing
    after = evaluate(always(1), problem, 200, compile=True)
    assert after == evaluate(always(1), fresh, 200, compile=True) != before


class Peeks(Messy):
    def reward(self, state, action, best, noise):
        assert state.covariates.isfinite().all()
        return super().reward(state, action, best, noise)


def test_dynamics_that_cannot_be_traced_meet_the_same_patients_eagerly():
    expected = evaluate(always(1), Simulator(Messy()), 2000, compile=True)
    with pytest.warns(UserWarning, match=r"runs eagerly.*assert state\.covariates"):
        found = evaluate(always(1), Simulator(Peeks()), 2000, compile=True)
    assert (expected.compiled, found.compiled) == (True, False)
    assert found.value == pytest.approx(expected.value, abs=1e-4)


@pytest.mark.parametrize("wrong", [lambda n: torch.full((n,), 2), lambda n: torch.ones(n, 2)])
def test_an_invalid_choice_is_refused(wrong):
    with pytest.raises(StagewiseError, match="something other than action indices"):
        evaluate(lambda seen: wrong(len(seen)), Simulator("smart"), 20, compile=True)


def test_a_time_limit_holds():
    import gymnasium as gym

    short = gym.make_vec("stagewise/Cd4-v0", 2, max_episode_steps=1)  # it pays only at the end
    assert evaluate(RandomPolicy(), short, 50, compile=True).value == 0


def test_a_study_compiles_its_scores_but_never_beside_those_of_earlier_patients(tmp_path):
    study = Study(scenario="smart", agents=["sal"], seeds=1, eval_patients=99, compile=True)
    benchmark(study, tmp_path)
    assert all(json.loads(run.read_text())["compiled"] for run in (tmp_path / "runs").iterdir())
    header = json.loads((tmp_path / "study.json").read_text())
    (tmp_path / "study.json").write_text(json.dumps(header | {"format_version": 7}))
    with pytest.raises(StagewiseError, match="drew other patients"):
        benchmark(study.replace(seeds=2), tmp_path)
    assert len(load_results(tmp_path)) == 1


def test_the_command_logs_with_kernels(run):
    run("generate --scenario smart --patients 30 --compile --out log.parquet")
    assert Dataset.load("log.parquet") == collect(Simulator("smart"), 30, compile=True)
    assert "no --compile" in run("generate --dataset smart-v0 --compile --out x", status=2)
