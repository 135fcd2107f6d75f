"""What a GPU would do, on a mock one."""

import json
import subprocess
import sys

import pytest
import torch
from helpers import simulator
from mock_gpu import GPU, mock_gpu

from stagewise._launch import launch
from stagewise.agents import make_agent
from stagewise.agents.deep.network import StageNetwork
from stagewise.cli import main
from stagewise.core import Noise, devices
from stagewise.core import tensor_trees as trees
from stagewise.envs import DTRVectorEnv
from stagewise.envs.rollout import BLOCK, block_size
from stagewise.evaluation import Study, benchmark, evaluate
from stagewise.evaluation.benchmark.run.loading import run_plan
from stagewise.evaluation.rollouts import doctor
from stagewise.evaluation.rollouts.tally import tallying
from stagewise.offline_data import collect

pytestmark = pytest.mark.usefixtures("undrawn")


@pytest.mark.parametrize("name", ["paper-tables", "sepsis", "epicare", "survival", "dose"])
def test_a_seed_means_the_same_patients_on_a_gpu(name):
    problem, patients = simulator(name), BLOCK + 5 if name == "survival" else 200
    study = Study(
        scenario=name, agents=["q-learning"], patients=60, seeds=1, eval_patients=patients
    )
    (task,) = study.replace(behavior="source", device="cpu")._design.plans()
    log, scores = collect(problem, patients, "source"), run_plan(task)
    with mock_gpu() as seen:
        assert collect(problem, patients, "source", device="cuda") == log
        there = run_plan(task.replace(device="cuda"))
    figures = ("value", "stderr", "score", "oracle_value", "random_value", "measures")
    assert seen.written and all(
        getattr(there, figure) == getattr(scores, figure) for figure in figures
    )


def test_trees_descend_in_pieces_and_skip_repeated_and_finished_patients(monkeypatch):
    problem = simulator("sepsis")
    policy = make_agent("fqi", rounds=1, trees=40).fit(collect(problem, 300, "uniform"))
    asked, descend = [], trees.find_leaves
    monkeypatch.setattr(trees, "find_leaves", lambda *a: asked.append(len(a[2])) or descend(*a))
    expected, on_cpu = evaluate(policy, problem, 2000, device="cpu"), sum(asked)
    asked.clear()
    monkeypatch.setattr(devices, "_USUAL_GPU", 4000 * trees._BYTES_A_CELL)
    with mock_gpu():
        assert evaluate(policy, problem, 2000, device="cuda").value == expected.value
    assert sum(asked) == on_cpu < 0.1 * 2000 * 20 * 8 and max(asked) == 100


def test_a_compiled_block_follows_the_gpu_s_memory(monkeypatch):
    with mock_gpu():
        narrow, wide = (tallying(simulator(covariates=p).to(GPU), compile=True) for p in (20, 500))
    usual = block_size(narrow)
    monkeypatch.setattr(devices, "_USUAL_GPU", 4 * devices._USUAL_GPU)
    assert block_size(narrow) == 4 * usual > block_size(wide)


@pytest.mark.parametrize(
    ("name", "changes", "waits"),
    [("cd4", {}, 0), ("sepsis", {"horizon": 4}, 1), ("paper-tables", {"dropout": 0.3}, 1)],
)
def test_the_vector_environment_waits_only_to_learn_who_ended_early(name, changes, waits):
    def played(env, device):
        steps = [env.reset(seed=0)[:1]]
        return steps + [
            env.step(torch.ones(40, dtype=torch.long, device=device))[:3] for _ in range(12)
        ]

    with mock_gpu() as seen:
        env = DTRVectorEnv(40, name, output="torch", device="cuda", **changes)
        env.reset(seed=0)
        seen.copies = 0
        steps = played(env, GPU)
        assert seen.copies <= 12 * waits
        steps = [[part.cpu() for part in step] for step in steps]
    with pytest.MonkeyPatch.context() as patch:  # the CPU, on the mock GPU's draws
        patch.setattr("stagewise.envs.rollout.Noise", lambda seed, device: Noise(seed + 1))
        expected = played(DTRVectorEnv(40, name, output="torch", **changes), "cpu")
    torch.testing.assert_close(steps, [list(step) for step in expected])


@pytest.fixture
def old_driver(monkeypatch):
    started = []

    def start():
        started.append(True)
        raise RuntimeError("The NVIDIA driver on your system is too old.")

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    for module in (torch.cuda, torch.cuda.random):
        monkeypatch.setattr(module, "_lazy_init", start)
    monkeypatch.setattr(devices, "_NOTED", set())
    devices._fault.cache_clear()
    return started


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU that works")
def test_neither_a_cpu_run_nor_a_study_s_parent_starts_cuda(old_driver, tmp_path):
    study = Study(scenario="smart", agents=["iql"], options={"iql": {"steps": 2}}, seeds=1)
    run_plan(study.replace(device="cpu")._design.plans()[0])
    with pytest.warns(RuntimeWarning, match="listed but cannot run") as notes:
        runs = benchmark(study.replace(agents=["random"], seeds=2), tmp_path)
    assert not old_driver and len(notes) == 1 and list(runs["device"]) == ["cpu", "cpu"]


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")
def test_the_newer_precision_settings_outlast_d3rlpy_s_older_ones():
    code = (
        "import torch; from stagewise.core.devices import kept_precision\n"
        "matmul, conv = torch.backends.cuda.matmul, torch.backends.cudnn.conv\n"
        "matmul.fp32_precision, conv.fp32_precision = 'tf32', 'ieee'\n"
        "with kept_precision():\n"
        "    torch.set_float32_matmul_precision('medium'); torch.backends.cudnn.allow_tf32 = True\n"
        "print(*(one.fp32_precision for one in (matmul, conv, torch.backends.mkldnn.matmul)))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.split() == ["tf32", "ieee", "none"], done.stderr


def test_a_run_does_not_inherit_a_nanny_s_allocator_setting(monkeypatch):
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")
    monkeypatch.setattr("stagewise._launch.subprocess.Popen", lambda *_, env, **__: env)
    assert "MALLOC_TRIM_THRESHOLD_" not in launch() and "PATH" in launch()


@pytest.mark.parametrize(
    ("wrong", "failed"),
    [(None, []), ("addmv_", ["delayed"])],
)
def test_the_doctor_fails_a_device_that_computes_wrongly(wrong, failed, monkeypatch, capsys):
    monkeypatch.setattr(doctor, "presets", lambda: ["delayed", "smart"])
    with mock_gpu(wrong), pytest.raises(SystemExit, match=str(len(failed))):
        main(["doctor", "--device", "cuda", "--quick", "--json"])
    printed = json.loads(capsys.readouterr().out)
    assert [check["subject"] for check in printed["checks"] if not check["passed"]] == failed
    assert printed["extras"]["rl"] == "installed" and "torch" in printed["versions"]


def test_the_doctor_fails_a_cpu_that_misses_the_exact_values(monkeypatch):
    monkeypatch.setattr(doctor, "presets", lambda: ["smart"])
    normal = torch.randn
    monkeypatch.setattr(torch, "randn", lambda *shape, **more: normal(*shape, **more) + 0.1)
    noise, smart = doctor.examine([devices.CPU], timed=False)
    assert noise.passed and not smart.passed and "but the optimum is" in smart.detail


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU that works")
def test_the_seed_that_waits_for_a_gpu_is_not_replaced(monkeypatch):
    queued = []
    monkeypatch.setattr(torch.cuda, "manual_seed_all", queued.append)
    problem = simulator("smart")
    evaluate(make_agent("dqn", steps=2).fit(collect(problem, 20)), problem, 20)
    assert queued == []


def test_a_fit_asks_for_sums_that_repeat_on_a_gpu_and_then_leaves_torch_as_it_was():
    modes = []
    make_agent("sal", steps=10).fit(
        collect(simulator("smart"), 20),
        on_checkpoint=lambda *_: modes.append(torch.are_deterministic_algorithms_enabled()),
    )
    assert set(modes) == {True}
    assert not torch.are_deterministic_algorithms_enabled()


def test_a_network_s_lines_of_biases_are_not_interpolated_on_a_gpu():
    layer = StageNetwork(stages=60, width=2, hidden=3, layers=1, pooled=False, length=1.0)
    with mock_gpu() as seen:
        knots = layer.bias.detach().to(GPU)
        del layer.bias
        layer.bias = knots
        assert layer.biases().device == GPU
    assert not [name for name in seen.operations if "upsample" in name]


@pytest.mark.parametrize("name", ["delayed", "epicare", "generated-doses"])
def test_torch_s_default_type_changes_nothing(name):
    def figures():
        problem = simulator(name)
        log = collect(problem, 60, "source")
        policy = make_agent("sal" if problem.doses else "belief", steps=2).fit(log)
        envs = [DTRVectorEnv(2, problem, compile=way) for way in (True, False)]
        steps = [(env.reset(seed=0)[0], env.step(env.oracle_action())[1]) for env in envs]
        scores = [evaluate(policy, problem, 50, compile=way).value for way in (True, False)]
        return log.outcome, policy.recommend(log), steps, scores

    expected = figures()
    torch.set_default_dtype(torch.float64)
    try:
        found = figures()
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)
