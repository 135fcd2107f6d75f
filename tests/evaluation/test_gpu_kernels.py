"""The GPU's own programs, run on the CPU behind a stand-in for its driver."""

import pytest
import torch
from helpers import cut_short, simulator
from kernel_checks import assert_mostly_close, assert_rollouts_are_the_eager_ones, walk
from mock_gpu import GPU
from stand_in_driver import gpu_with_kernels

from stagewise.core import Noise
from stagewise.core.kernels import cuda
from stagewise.envs import DTRVectorEnv, RandomPolicy
from stagewise.evaluation import evaluate


@pytest.mark.parametrize("name", ["paper-tables", "sepsis", "cd4", "epicare", "generated-doses"])
def test_rollouts_and_the_vector_environment_give_what_the_cpu_does(name, monkeypatch):
    problem = cut_short(monkeypatch, name, 3)
    with gpu_with_kernels():
        assert_rollouts_are_the_eager_ones(problem, GPU, patients=cuda.THREADS + 3)
        usual = evaluate(RandomPolicy(), problem, 200, device="cuda")
        found = walk(DTRVectorEnv(21, problem, output="torch", device="cuda"), 6)
    assert usual.value == pytest.approx(evaluate(RandomPolicy(), problem, 200).value, rel=1e-4)
    monkeypatch.setattr("stagewise.envs.rollout.Noise", lambda seed, device: Noise(seed + 1))
    assert_mostly_close(found, walk(DTRVectorEnv(21, problem, compile=False), 6))


@pytest.mark.parametrize("compile", [False, True])
def test_a_rollout_takes_one_launch_for_its_reset_and_one_for_each_stage(compile):
    problem = simulator(horizon=5, covariates=3)
    with gpu_with_kernels() as (_, driver):
        evaluate(problem.oracle, problem, 50, device="cuda", compile=compile)
        driver.launches = 0
        evaluate(problem.oracle, problem, 50, device="cuda", compile=compile)
    assert driver.launches == 1 + 5


def test_a_step_of_the_vector_environment_is_one_launch_and_no_wait():
    with gpu_with_kernels() as (seen, driver):
        env = DTRVectorEnv(9, horizon=3, covariates=3, output="torch", device="cuda")
        walk(env, 4)
        actions, driver.launches, seen.copies = torch.ones(9, dtype=torch.long, device=GPU), 0, 0
        for _ in range(8):
            env.step(actions)
        assert (driver.launches, seen.copies) == (8, 0)


def test_a_kernel_that_a_device_computes_wrongly_gives_way_to_the_eager_step():
    problem = simulator(horizon=2, covariates=3)
    expected = evaluate(RandomPolicy(), problem, 200, compile=True)
    with (
        gpu_with_kernels(spoil=lambda text: text.replace("= fadd", "= fsub")),
        pytest.warns(UserWarning, match="does not give what the eager step does"),
    ):
        found = evaluate(RandomPolicy(), problem, 200, device="cuda", compile=True)
    assert not found.compiled
    assert found.value == pytest.approx(expected.value, abs=1e-5)
