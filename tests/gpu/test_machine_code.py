"""Every kernel, built by NVIDIA's `ptxas` for an A100 and an H100. It needs no card."""

import re
import subprocess

import pytest
import torch
from helpers import simulator
from kernel_checks import SETTINGS, walk
from stand_in_driver import gpu_with_kernels

from stagewise.core.kernels import cuda
from stagewise.envs import DTRVectorEnv, RandomPolicy
from stagewise.evaluation import evaluate
from stagewise.offline_data import collect


def usage(ptx, card, folder, *options):
    """A thread's registers, and the bytes that it spills."""
    (folder / "kernel.ptx").write_text(ptx)
    command = ["ptxas", "--verbose", f"--gpu-name={card}", *options, "kernel.ptx"]
    said = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    spills = sum(map(int, re.findall(r"(\d+) bytes spill", said)))
    return int(re.search(r"Used (\d+) registers", said)[1]), spills


def programs_of(problem):
    with gpu_with_kernels() as (_, driver):
        walk(DTRVectorEnv(2, problem, output="torch", device="cuda"), problem.horizon, dose=0.25)
        for compile in (False, True):
            evaluate(RandomPolicy(), problem, 2, device="cuda", compile=compile)
            collect(problem, 2, "source", device="cuda", compile=compile)
    return list(driver.programs)


@pytest.mark.parametrize(("name", "changes"), SETTINGS, ids=str)
def test_no_kernel_spills(name, changes, tmp_path, monkeypatch):
    monkeypatch.setattr("stagewise.envs.problems.glucose.GlucoseSettings.horizon", 3)
    monkeypatch.setattr("stagewise.envs.problems.chemo._STEPS", 3 * changes.get("hold", 1))
    programs = programs_of(simulator(name, 1, **changes))
    found = [usage(ptx, card, tmp_path) for ptx in programs for card in ("sm_80", "sm_90")]
    registers, spills = torch.tensor(found).amax(dim=0).tolist()
    print(f"{name} {changes}: {len(programs)} kernels, at most {registers} registers")
    assert spills == 0
    assert registers * cuda.THREADS <= 2**16  # those of a block


def test_a_spill_would_be_noticed(tmp_path):
    longest = max(programs_of(simulator("paper-mixed", horizon=2)), key=len)
    assert usage(longest, "sm_90", tmp_path, "--maxrregcount=24")[1] > 0
