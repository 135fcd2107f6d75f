"""A study's real processes, on machines with a GPU, without forks, or with another code page."""

import os
import subprocess
import sys

import pytest
import torch

from stagewise.envs import RandomPolicy
from stagewise.evaluation import Study, benchmark

pytestmark = pytest.mark.usefixtures("undrawn")
SMALL = {"horizon": 2, "patients": 60, "eval_patients": 60, "seeds": 1, "device": "cpu"}


@pytest.fixture
def at_start(monkeypatch, tmp_path):
    """Some code runs first in each process of a study, which starts as a user's does."""

    def run_first(code):
        (tmp_path / "sitecustomize.py").write_text(code)
        paths = filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")])
        monkeypatch.setenv("PYTHONPATH", os.pathsep.join(paths))

    monkeypatch.setattr("stagewise._launch.subprocess", subprocess)
    return run_first


@pytest.mark.skipif(torch.__version__ < (2, 10), reason="older ones have no stand-in device")
def test_a_researcher_s_agent_trains_after_a_built_in_one_has_started_threads(at_start, tmp_path):
    class Trains:
        def fit(self, data):
            torch.ones(2, requires_grad=True).sum().backward()
            return RandomPolicy()

    at_start(  # with any accelerator, a backward pass starts threads that a fork would lack
        "from torch.utils import backend_registration as devices\n"
        "devices._setup_privateuseone_for_python_backend()"
    )
    study = Study(**SMALL | {"seeds": 2}, agents=["sal", Trains], options={"sal": {"steps": 2}})
    runs = benchmark(study, tmp_path / "out")
    assert list(runs["status"]) == ["ok"] * 4, list(runs["error"])


@pytest.mark.parametrize("forks", [False, True])
def test_what_an_agent_prints_is_shown_in_any_script_even_if_it_then_dies(
    forks, at_start, monkeypatch, tmp_path, capsys
):
    class Prints:
        def fit(self, data):
            print("ε = 0.1, 学習", end="")
            os._exit(3)

    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    for name, value in {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}.items():
        monkeypatch.setenv(name, value)
    if not forks:
        at_start(
            "from stagewise.evaluation.benchmark.run import forks, worker\n"
            "forks.has_forks = worker.has_forks = lambda: False"
        )
    runs = benchmark(Study(**SMALL, agents=["q-learning", Prints]), tmp_path / "out")
    assert list(runs["status"]) == ["ok", "failed"] and "status 3" in runs["error"][1]
    assert "ε = 0.1, 学習" in capsys.readouterr().err


IMPORTS = """
import os
from unittest import mock

import pandas
import torch

with open(os.path.join(os.path.dirname(__file__), "imports.txt"), "a") as file:
    print(os.getpid(), file=file)

with (  # torch's own Python, on a stand-in for the driver
    mock.patch.multiple(torch.cuda, _is_compiled=lambda: True, _device_count_nvml=lambda: 1),
    mock.patch("torch._C._cuda_getDeviceCount", create=True, return_value=1) as STARTS_DRIVER,
):
    torch.cuda.is_available()


class Mine:
    def fit(self, data):
        assert not STARTS_DRIVER.called, "CUDA would not survive the fork"
        return lambda seen: torch.zeros(len(seen), dtype=torch.long)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs forks")
def test_importing_pandas_and_asking_for_cuda_leave_a_process_fit_to_fork(
    at_start, tmp_path, monkeypatch
):
    (tmp_path / "imports_much.py").write_text(IMPORTS)
    monkeypatch.syspath_prepend(tmp_path)
    runs = benchmark(Study(**SMALL | {"seeds": 3}, agents=["imports_much:Mine"]), tmp_path / "out")
    assert set(runs["status"]) == {"ok"}
    assert len(set((tmp_path / "imports.txt").read_text().split()) - {str(os.getpid())}) == 1
