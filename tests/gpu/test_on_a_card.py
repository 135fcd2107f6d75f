"""All that needs a CUDA GPU."""

import copy
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import simulator, small_options
from kernel_checks import (
    FUNCTIONS,
    SETTINGS,
    RandomDynamics,
    assert_episodes_are_the_eager_ones,
    assert_function_is_torch_s,
    assert_rollouts_are_the_eager_ones,
    walk,
)

from stagewise.agents import make_agent
from stagewise.agents.registry import agents_with, tags_of
from stagewise.envs import DTRVectorEnv, Simulator
from stagewise.evaluation import Study, benchmark, evaluate
from stagewise.offline_data import collect

CUDA = torch.device("cuda")
pytestmark = pytest.mark.usefixtures("small_models", "undrawn")


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_is_torch_s_over_the_whole_range_of_floats(name):
    assert_function_is_torch_s(name, CUDA)


@pytest.mark.parametrize(("name", "changes"), SETTINGS, ids=str)
def test_kernels_give_the_eager_episodes_and_the_cpu_s_rollouts(name, changes):
    problem = simulator(name, 1, **changes)
    assert_episodes_are_the_eager_ones(problem, 131, device="cuda", output="torch")
    assert_rollouts_are_the_eager_ones(problem.continuous, CUDA, patients=1001)
    here, there = (collect(problem, 500, "source", device=device) for device in ("cpu", "cuda"))
    assert here.outcome.isclose(there.outcome, rtol=2e-3, atol=2e-3).double().mean() > 0.97


@pytest.mark.parametrize("seed", range(8))
def test_and_so_do_those_of_random_dynamics(seed):
    problem = Simulator(RandomDynamics(seed))
    assert_episodes_are_the_eager_ones(problem, device="cuda", observation="history")
    assert_rollouts_are_the_eager_ones(problem, CUDA)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_vector_environment_stays_on_the_card_and_on_torch_s_stream_without_a_wait(mode):
    def played():
        env.reset(seed=0)
        return [env.step(actions)[:4] for _ in range(12)]

    options = {"device": "cuda", "output": "torch", "autoreset_mode": mode}
    env = gym.make_vec("stagewise/DTR-v0", 100_000, **options)
    actions = torch.ones(100_000, dtype=torch.long, device=CUDA)
    expected = played()
    torch.cuda.synchronize()
    torch.cuda.set_sync_debug_mode("error")
    try:
        with torch.cuda.stream(torch.cuda.Stream()):
            found = played()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    torch.cuda.synchronize()
    assert all(tensor.is_cuda for tensor in found[0])
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


def test_copies_masks_and_seeds_work_there():
    env = DTRVectorEnv(4, "epicare", device="cuda", observation="history")
    expected = walk(env, 5)
    assert walk(copy.deepcopy(env), 5).equal(expected)
    assert walk(pickle.loads(pickle.dumps(env)), 5).equal(expected)
    mask, whole = np.array([True, False, True, False]), env.reset(seed=7)[0]
    env.reset(seed=[1, 2, 3, 4])
    env.step(env.oracle_action())
    assert np.array_equal(env.reset(seed=7, options={"reset_mask": mask})[0][mask], whole[mask])
    assert env.to_sb3().step(np.ones(4, int))[0].shape == whole.shape


@pytest.mark.parametrize(
    ("name", "dosing"),
    [(name, False) for name in agents_with(arms=True, online=False, fine_tunes=False)]
    + [(name, True) for name in agents_with(doses=True, online=False, fine_tunes=False)],
)
def test_every_agent_s_fit_repeats_there_and_its_score_is_the_cpu_s(name, dosing):
    if name in ("lagrangian", "caps", "bc-safe") or tags_of(name).finite or name == "belief":
        sizes = {"hold": 20} if dosing else {"horizon": 3}
        problem = simulator("chemo" if dosing else "sepsis", limit={"death": 0.9}, **sizes)
    else:
        horizon = 60 if tags_of(name).deep else 3  # where a network's biases follow lines
        problem = simulator(
            "generated-doses" if dosing else "smooth", horizon=horizon, covariates=3
        )
    log = collect(problem, 600 if tags_of(name).finite else 200, "uniform")
    first, again = (make_agent(name, device="cuda", **small_options(name)).fit(log) for _ in "12")
    torch.testing.assert_close(first._tensors, again._tensors, rtol=0, atol=0, equal_nan=True)
    for compile in (False, True):
        here, there = (
            evaluate(first, problem, 2000, 2, d, compile=compile) for d in ("cpu", "cuda")
        )
        assert abs(here.value - there.value) <= 0.2 * here.stderr + 1e-6


def test_threads_that_draw_the_noise_for_a_card_change_nothing():
    problem, results = simulator("epicare"), []
    for threads in (4, 1):
        torch.set_num_threads(threads)
        results.append(evaluate(problem.references["filter"], problem, 100_000, device="cuda"))
    assert results[0] == results[1]


def test_collect_leaves_the_card_s_generator_as_it_was():
    torch.manual_seed(1)
    expected = torch.rand(3, device=CUDA)
    torch.manual_seed(1)
    collect(Simulator("smart"), 20, "uniform", device="cuda")
    assert torch.rand(3, device=CUDA).equal(expected)


AGENT = """
import torch

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


class Mine:
    def fit(self, data):
        one = torch.ones(1, dtype=torch.long, device=DEVICE)
        assert one.is_cuda
        return lambda seen: one.expand(len(seen))
"""


def test_a_study_runs_there_also_if_an_agent_asks_for_cuda_on_import(tmp_path, monkeypatch):
    Path(tmp_path, "asks_for_cuda.py").write_text(AGENT)
    monkeypatch.syspath_prepend(tmp_path)
    sizes = {"patients": 100, "eval_patients": 1000, "seeds": 2, "compile": True}
    study = Study(scenario="smart", agents=["asks_for_cuda:Mine", "sal"], device="cuda", **sizes)
    runs = benchmark(study, tmp_path / "results")
    assert set(runs["status"]) == {"ok"}, runs["error"].tolist()
    assert set(runs["device"]) == {"cuda"}
