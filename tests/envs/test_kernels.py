"""The environments' kernels, against the eager step that they were traced from."""

import copy
import multiprocessing
import pickle
import subprocess
import sys
from multiprocessing.reduction import ForkingPickler

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import simulator
from hypothesis import given, settings
from hypothesis import strategies as st
from kernel_checks import (
    SETTINGS,
    RandomDynamics,
    assert_episodes_are_the_eager_ones,
    assert_rollouts_are_the_eager_ones,
    walk,
)
from outside_problems import Frail, Ladder, Ward

from stagewise.core.kernels import elementwise, tracing
from stagewise.envs import DTREnv, DTRVectorEnv, Dynamics, Outcome, Simulator

EAGERLY = "The problem runs eagerly, because "


@pytest.mark.parametrize(("number", "setting"), list(enumerate(SETTINGS)), ids=str)
def test_whole_episodes_of_each_preset_and_setting_are_the_eager_ones(number, setting):
    name, changes = setting
    options = {"observation": "history", "feedback": "total"} if number % 3 == 1 else {}
    assert_episodes_are_the_eager_ones(simulator(name, 1, **changes), **options)


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from([1, 21]))
def test_and_so_are_those_of_random_dynamics(seed, count):
    problem = Simulator(RandomDynamics(seed))
    assert_episodes_are_the_eager_ones(problem, count)
    assert_rollouts_are_the_eager_ones(problem)


@pytest.mark.parametrize("dynamics", [Frail(), Ladder(), Ward()])
def test_and_those_of_a_researcher_s_own(dynamics):
    assert_episodes_are_the_eager_ones(Simulator(dynamics))


@pytest.mark.parametrize(
    ("rules", "name", "wrong", "preset"),
    [
        (elementwise.ARITHMETIC, "atan", elementwise.ARITHMETIC["tanh"], "smooth"),
        (elementwise.ARITHMETIC, "sigmoid", lambda x: x * 0.25 + 0.5, "epicare"),
        (elementwise.TESTS, "le", elementwise.TESTS["gt"], "sepsis"),
        (tracing._RULES, "prod", tracing._RULES["sum"], "interactions"),
    ],
)
def test_that_comparison_fails_with_one_wrong_rule_and_a_user_gets_the_eager_step(
    rules, name, wrong, preset, monkeypatch
):
    monkeypatch.setitem(rules, name, wrong)
    with pytest.raises(AssertionError, match="of the patients are alike"):
        assert_episodes_are_the_eager_ones(Simulator(preset))
    with pytest.warns(UserWarning, match="does not give what the eager step does"):
        found = walk(DTRVectorEnv(50, preset), 4)
    torch.testing.assert_close(found, walk(DTRVectorEnv(50, preset, compile=False), 4))


def kernels_of(env):
    return [form for form in env.unwrapped._episodes.update._forms if form.text]


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("chemo", {"setting": 1}),
        ("paper-tables", {"horizon": 600}),
        ("delayed", {"horizon": 200}),
        ("generated", {"horizon": 200, "shared": False, "endings": 0}),
    ],
)
def test_hundreds_of_stages_share_three_kernels_which_are_the_default(name, changes):
    env, steps, ended = gym.make("stagewise/DTR-v0", scenario=name, **changes), 0, False
    env.reset(seed=0)
    while not ended:
        ended, steps = env.step(np.full(1, 0.4) if name == "chemo" else 1)[2], steps + 1
    assert steps >= 200
    assert len(kernels_of(env)) == 3  # the reset, the last stage and all others


def test_a_stage_too_long_to_compile_runs_eagerly_and_the_others_do_not(monkeypatch):
    expected = walk(DTRVectorEnv(3, "chemo", hold=5, compile=False), 3)
    monkeypatch.setattr("stagewise.core.kernels.program.MOST_STEPS", 500)
    with pytest.warns(UserWarning, match=f"{EAGERLY}a stage has over 500 scalar steps"):
        torch.testing.assert_close(walk(env := DTRVectorEnv(3, "chemo", hold=5), 3), expected)
    assert [form.stages for form in kernels_of(env)] == [{120}]


def rewards_of(env):
    env.reset(seed=0)
    return [env.step(1)[1] for _ in range(3)]


@pytest.mark.parametrize(
    "copied", [lambda env: env, copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))]
)
@pytest.mark.parametrize("name", ["swing", "base"])  # a kernel's constants, and one of its tables
def test_a_kernel_follows_edits_to_its_problem_s_tensors_also_in_a_copy(copied, name):
    original, eager = DTREnv(), DTREnv(compile=False)
    before = rewards_of(original)
    env = copied(original)
    assert rewards_of(env) == before
    for one in (env, eager):
        getattr(one.simulator.dynamics, name).mul_(-3)
    assert rewards_of(env) == pytest.approx(rewards_of(eager), abs=1e-5)
    assert rewards_of(env) != pytest.approx(before, abs=1e-3)
    assert env is original or rewards_of(original) == before


@pytest.mark.skipif(sys.platform != "linux", reason="needs forks")
def test_an_environment_that_was_sent_to_another_process_goes_on_by_itself():
    env, expected = DTREnv("epicare"), rewards_of(DTREnv("epicare"))
    env.reset(seed=0)
    env.step(1)
    sent = pickle.loads(ForkingPickler.dumps(env))  # which moves tensors into shared memory
    litter = [torch.full((size,), torch.nan) for size in range(1, 400) for _ in range(9)]
    assert rewards_of(sent) == expected
    assert [env.step(1)[1] for _ in range(2)] == expected[1:]
    assert litter


PAY = 1.0


class Paid(Dynamics):
    horizon, covariates = 3, 2

    def rule(self, state):
        return torch.ones_like(state.last_action)

    def advance(self, state, action, best, noise):
        return Outcome(PAY * action + self.more(state, noise), state.covariates + 1)

    def more(self, state, noise):
        return 0


def test_a_researcher_s_kernel_is_on_request_and_follows_their_globals(monkeypatch):
    env, usual = DTREnv(Paid(), compile=True), DTREnv(Paid())
    assert rewards_of(env) == rewards_of(usual) == [1, 1, 1]
    assert kernels_of(env)
    assert not kernels_of(usual)
    monkeypatch.setitem(globals(), "PAY", 2.0)
    assert rewards_of(env) == [2, 2, 2]
    assert kernels_of(env)


def test_and_an_edit_that_torch_does_not_count():
    class Weighed(Paid):
        weight = torch.ones(1)

        def more(self, state, noise):
            return self.weight

    assert rewards_of(env := DTREnv(Weighed(), compile=True)) == [2, 2, 2]
    Weighed.weight.numpy()[:] = 4
    assert rewards_of(env) == [5, 5, 5]


class Branches(Paid):
    def more(self, state, noise):
        return 1 if state.covariates.max() > 1 else 0


class UsesNumPy(Paid):
    def more(self, state, noise):
        return torch.from_numpy(np.sin(state.covariates.numpy()[:, 0]))


class Sorts(Paid):
    def more(self, state, noise):
        return state.covariates.median(dim=1).values


class DrawsItself(Paid):
    def more(self, state, noise):
        return 0 * torch.rand(len(state))


class DrawsAcross(Paid):
    def more(self, state, noise):
        return noise.normal(2, len(state)).sum(dim=0)


class Mixes(Paid):
    def more(self, state, noise):
        return state.covariates[:, 0].mean() if state.stage == 2 else 0


class Counts(Paid):
    calls = 0

    def more(self, state, noise):
        self.calls += 1
        return self.calls


@pytest.mark.parametrize(
    ("kind", "said"),
    [
        (Branches, r"depends on a patient's values, at .*test_kernels.py, line \d+: return 1 if"),
        (UsesNumPy, r"it computes outside torch, at .*np\.sin"),
        (Sorts, r"there is no scalar rule for median, at .*\.median"),
        (DrawsItself, r"not from `noise`, at .*torch\.rand"),
        (DrawsAcross, r"patients on its first axis, at .*noise\.normal\(2"),
        (Mixes, "its kernel for stage 3 does not give what the eager step does"),
    ],
)
@pytest.mark.parametrize("count", [1, 5])
def test_what_cannot_be_traced_runs_eagerly_with_one_note_that_names_the_line(kind, said, count):
    with pytest.warns(UserWarning, match=f"{EAGERLY}.*{said}") as notes:
        found = walk(env := DTRVectorEnv(count, kind(), compile=True), 5)
    assert found.equal(walk(DTRVectorEnv(count, kind()), 5))
    assert len(notes) == 1
    assert not kernels_of(env)


def test_a_counter_on_self_is_not_frozen_into_a_kernel():
    with pytest.warns(UserWarning, match="may keep something between calls"):
        rewards = rewards_of(DTREnv(Counts(), compile=True))
    assert np.diff(rewards).tolist() == [1, 1]


class Grows(Paid):
    def initial_hidden(self, patients, noise):
        return noise.normal(patients, 1)

    def observe(self, hidden, stage, noise):
        return hidden.sum(dim=1, keepdim=True).repeat(1, 2)

    def advance(self, state, action, best, noise):
        return Outcome(state.hidden.sum(dim=1), hidden=state.hidden.repeat(1, 2))


def test_a_hidden_state_may_change_its_shape_in_one_environment():
    first, *later = rewards = rewards_of(DTREnv(Grows()))
    assert later == [2 * first, 4 * first]
    with pytest.warns(UserWarning, match="changes its shapes"):
        assert rewards_of(DTREnv(Grows(), compile=True)) == rewards


@pytest.mark.skipif(sys.platform != "linux", reason="needs forks")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_environment_goes_on_with_its_kernels_and_builds_more():
    env, context = DTREnv(horizon=3), multiprocessing.get_context("fork")
    env.reset(seed=0)
    answers = context.SimpleQueue()
    (child := context.Process(target=lambda: answers.put(rewards_of(env)))).start()
    child.join(60)
    assert child.exitcode == 0
    assert answers.get() == rewards_of(env)


@pytest.mark.parametrize("compile", [True, False])
def test_an_environment_works_into_and_out_of_inference_mode(compile):
    with torch.inference_mode():
        inside = rewards_of(env := DTREnv("epicare", compile=compile))
    assert rewards_of(env) == inside


def test_compiling_imports_neither_dynamo_nor_sympy():
    code = (
        "import sys; from stagewise.envs import DTREnv; env = DTREnv('glucose'); env.reset()\n"
        "print(sorted({'llvmlite', 'sympy', 'torch._dynamo'} & sys.modules.keys()))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.strip() == "['llvmlite']", done.stderr
