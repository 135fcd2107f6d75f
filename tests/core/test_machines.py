"""Other people's policies and machines: edited inputs, devices, precision and output streams."""

import subprocess
import sys
from importlib import metadata

import numpy as np
import pytest
import torch
import warm
from helpers import simulator
from outside_problems import Ladder

import stagewise
from stagewise.agents import QLearning
from stagewise.core import Observation, Policy, StagewiseError, as_policy, devices, guard
from stagewise.core.policy import guarded
from stagewise.envs import RandomPolicy, Simulator
from stagewise.evaluation import estimate_value, evaluate
from stagewise.offline_data import Dataset, EpsilonGreedy, Softmax, collect


def polite(seen):
    return seen.covariates[:, 0] > 0


def rude(seen):
    choice = polite(seen)
    seen.covariates.sub_(3), seen.last_action.fill_(3), seen.allowed.fill_(False)
    return choice


class Rude(RandomPolicy):  # a subclass of one of ours is not one of ours
    def act(self, observation, memory):
        return rude(observation), None


@pytest.mark.parametrize("policy", [rude, Rude()])
@pytest.mark.parametrize(
    "wrap", [as_policy, lambda p: EpsilonGreedy(p, 0.3), lambda p: Softmax(p, 1)]
)
def test_a_policy_that_edits_its_input_reaches_neither_patients_nor_log(policy, wrap):
    problem = Simulator(Ladder())
    assert evaluate(wrap(policy), problem, 300) == evaluate(wrap(polite), problem, 300)
    assert collect(problem, 99, wrap(policy)) == collect(problem, 99, wrap(polite))
    data = collect(problem, 200, "uniform")
    wrap(policy).recommend(data), estimate_value(wrap(policy), data)
    assert data == collect(problem, 200, "uniform")


def test_our_own_policies_are_not_guarded():
    problem = simulator(horizon=2)
    for policy in (problem.oracle, QLearning().fit(collect(problem, 50)), RandomPolicy()):
        assert guarded(policy) is policy


def test_a_policy_gets_its_inputs_where_its_state_lives(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(guard, "_as_tensor", lambda result, device: result)
    seen = Observation(0, torch.zeros(3, 2), torch.zeros(3), 1, 2)
    elsewhere = torch.nn.Linear(2, 2, device="meta")

    class Holds(Policy):
        def __init__(self, network):
            self.parts = {"network": network}

        def act(self, observation, memory):
            return observation.covariates.device.type, None

    class Moves(Holds):
        def to(self, device):
            return self

    def device_for(policy):
        return guarded(as_policy(policy)).to(torch.device("meta")).act(seen, None)[0]

    assert device_for(lambda o: elsewhere and o.covariates.device.type) == "meta"
    assert device_for(Holds(elsewhere)) == device_for(Moves(None)) == "meta"
    assert device_for(Holds(torch.nn.Linear(2, 2))) == device_for(Holds(np.ones(2))) == "cpu"


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU that works")
def test_a_gpu_that_is_listed_but_cannot_run_is_passed_over(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(devices, "_NOTED", set())
    with pytest.warns(RuntimeWarning, match="listed but cannot run"):
        assert devices.resolve_device("auto").type == "cpu"
    with pytest.raises(StagewiseError, match="cannot run"):
        devices.resolve_device("cuda")


def python(code, *arguments):
    done = subprocess.run([sys.executable, *code, *arguments], capture_output=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_importing_d3rlpy_leaves_the_precision_alone():
    code = (
        "import torch; torch.cuda.is_available = lambda: True\n"
        "from stagewise.core.outside_models.d3rlpy import quiet_d3rlpy\n"
        "with quiet_d3rlpy(): pass\n"
        "print(torch.get_float32_matmul_precision())"
    )
    fresh = "import sys; assert 'd3rlpy' not in sys.modules\n"
    assert warm.output(warm.start(fresh + code)).strip() == "highest"


def test_output_redirected_as_on_windows_has_single_line_ends_and_any_label(tmp_path):
    data = Dataset(np.zeros((2, 1, 1)), [[0], [1]], [0, 1], labels=["placebo", "β-blocker"])
    data.save(tmp_path / "log"), QLearning().fit(data).save(tmp_path / "policy")
    code = (
        "import sys; sys.stdout.reconfigure(encoding='cp1252', newline='\\r\\n')\n"
        "from stagewise.cli import main; main()"
    )
    printed = python(["-c", code], "recommend", tmp_path / "policy", tmp_path / "log")
    assert printed.endswith("β-blocker\r\n".encode()) and printed.count(b"\r") == 3


def test_the_version_is_the_installed_one_and_the_module_runs():
    assert stagewise.__version__ == metadata.version("stagewise")
    assert python(["-m", "stagewise", "--version"]).decode().split()[1] == stagewise.__version__


def test_libraries_in_a_folder_of_any_name_are_not_the_researcher_s_code(tmp_path):
    from stagewise.core.utilities.reachable import is_installed

    for name in ("torch-2.dist-info", "numpy-2.dist-info"):
        (tmp_path / "libraries" / name).mkdir(parents=True)
    assert is_installed(tmp_path / "libraries" / "torch" / "nn.py")
    assert not is_installed(tmp_path / "project" / "mine.py")
