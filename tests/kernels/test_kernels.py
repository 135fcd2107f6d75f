"""Every preset's Triton kernels, run by the interpreter and compiled for real cards."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import interpreter  # noqa: F401
import pytest
import torch
from helpers import cut_short
from inductor import Kernel, as_for_a_gpu
from torch._inductor.codegen.triton import TritonKernelOverrides

from stagewise.agents import SAL
from stagewise.core.compiling import graphs
from stagewise.core.devices import CPU
from stagewise.envs import presets
from stagewise.envs.contract.trials import Prepared
from stagewise.envs.rollout import BLOCK, block_size
from stagewise.evaluation import engines
from stagewise.evaluation.compiled import Program
from stagewise.offline_data import collect

pytestmark = pytest.mark.filterwarnings("ignore")
STAGES, PATIENTS = 3, BLOCK - 5
MEMORY = 40 << 30  # of the smaller A100


@pytest.fixture(autouse=True)
def fresh_graphs():
    with as_for_a_gpu():
        yield
    graphs._compiled.cache_clear()
    torch.compiler.reset()


def policy_of(kind, problem):
    if kind == "oracle":
        return problem.oracle
    rule = {"linear": "linear", "network": "mlp"}[kind]
    return SAL(rule=rule, steps=3).fit(collect(problem, 200, "uniform")).to(CPU)


def assert_as_eager(problem, policy, size):
    """It returns what the reset launched, and then each stage."""
    placed = Prepared(problem.to(CPU), False)
    program, launched = Program(placed.simulator, policy, size), []

    def watched(step):
        def run(tensors):
            launched.append(Kernel.watch())
            return step(tensors)

        return run

    program._reset, *program._stages = map(watched, [program._reset, *program._stages])
    ours = program.run(3, 0, PATIENTS)
    theirs = engines.eager(policy, placed, PATIENTS, 3, counted=True).run(0)
    assert all(launched), "a graph had no Triton kernel"
    # Rounding may put a patient on the other side of a threshold.
    both = ([*one.sums, *map(one.measures.get, theirs.measures)] for one in (ours, theirs))
    same = torch.stack([a.isclose(b, 1e-3, 1e-3) for a, b in zip(*both, strict=True)]).all(dim=0)
    assert (~same).sum() <= 4, "the returns differ"
    torch.testing.assert_close(ours.counts, theirs.counts, rtol=1e-3, atol=4, check_dtype=False)
    return launched


def machine_code(kernels):
    """For each kernel, on the card where they are most: the registers and the stack of its leanest
    launch, and the stack of its heaviest. A GPU tries each launch, and drops those that spill."""
    command = [sys.executable, Path(__file__).with_name("machine_code.py")]
    done = subprocess.run(
        [*command, *(kernel.file for kernel in kernels)],
        env=os.environ | {"TRITON_INTERPRET": "0"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr

    def figures(launches):
        registers, stack = min(launches, key=lambda usage: usage[::-1])
        return [registers, stack, max(stack for _, stack in launches)]

    return torch.tensor([list(map(figures, cards)) for cards in json.loads(done.stdout)]).amax(1)


@pytest.mark.parametrize("kind", ["oracle", "linear", "network"])
@pytest.mark.parametrize("preset", presets())
def test_the_kernels_give_the_eager_returns_and_compile(preset, kind, monkeypatch, record_property):
    """A GPU's block is from `BLOCK` up to what its memory holds, which the linear policy has."""
    monkeypatch.setattr("stagewise.envs.rollout.memory_of", lambda device: MEMORY)
    problem = cut_short(monkeypatch, preset, STAGES, seed=1)
    largest = block_size(torch.device("cuda"), problem.dynamics.covariates)
    size = largest if kind == "linear" else BLOCK
    launched = assert_as_eager(problem, policy_of(kind, problem), size)
    kernels = list({kernel.file: kernel for step in launched for kernel in step}.values())
    usage = machine_code(kernels)
    figures = (size, len(kernels), max(map(len, launched[1:])), *usage.amax(dim=0).tolist())
    record_property("row", (preset, kind, *figures))
    for kernel, (_, stack, _) in zip(kernels, usage.tolist(), strict=True):
        # CUDA's own sine and cosine keep a small array there, for angles above 100,000.
        allowed = 32 if re.search(r"\.(sin|cos)\(", kernel.file.read_text()) else 0
        assert kind != "linear" or stack <= allowed, f"{kernel.file} spills"


def test_a_kernel_that_computes_wrongly_is_noticed(monkeypatch):
    monkeypatch.setattr(TritonKernelOverrides, "log", staticmethod(lambda x: f"tl.log2({x})"))
    problem = cut_short(monkeypatch, "dose", STAGES)
    with pytest.raises(AssertionError, match="the returns differ"):
        assert_as_eager(problem, problem.oracle, BLOCK)
