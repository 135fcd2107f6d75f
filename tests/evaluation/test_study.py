import errno
import json
import os
import signal
import socket
import sys
import time
import warnings

import filelock
import pandas as pd
import psutil
import pytest
import warm
from helpers import ROOT
from outside_agents import Constant

from stagewise.agents import SAL
from stagewise.core import StagewiseError
from stagewise.evaluation import Study, benchmark, load_results

pytestmark = pytest.mark.usefixtures("undrawn")
SMALL = {"horizon": 2, "patients": 60, "eval_patients": 200, "seeds": 4}
AGENTS = ["sal", "outside_agents:Gated", "oracle"]
COMMAND = ["benchmark", "--agents", ",".join(AGENTS)]
COMMAND += [f"--{name.replace('_', '-')}={value}" for name, value in SMALL.items()]
STAGEWISE = """
import signal
from stagewise.cli import main
signal.signal(signal.SIGINT, signal.default_int_handler)
main()
"""
DASK = "from dask.__main__ import main; main()"


def study(**changes):
    return Study(**SMALL | {"agents": AGENTS} | changes)


def table(folder):
    return pd.read_csv(folder / "results.csv").drop(columns="fit_seconds")


def stamps(folder):
    return {path.name: path.stat().st_mtime_ns for path in (folder / "runs").glob("*.json")}


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serial")
    assert (benchmark(study(), folder)["status"] == "ok").all()
    return folder


@pytest.fixture
def gate(tmp_path, monkeypatch):
    """Holds the gated agent's third seed; `reached()` gives its worker's and its own process id."""
    path = tmp_path / "gate"
    path.touch()
    monkeypatch.setenv("GATE", str(path))
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests" / "support"))

    def reached():
        note = path.with_suffix(".reached")
        wait_for(lambda: note.exists() and note.read_text())
        return map(int, note.read_text().split())

    yield path, reached
    path.unlink(missing_ok=True)


def test_a_parallel_run_extended_by_seeds_and_agents_equals_the_serial_one(serial, tmp_path):
    benchmark(study(seeds=2, agents=AGENTS[:1]), tmp_path)
    before = stamps(tmp_path)
    benchmark(study(), tmp_path, jobs=2)
    assert before.items() < stamps(tmp_path).items()
    pd.testing.assert_frame_equal(table(tmp_path), table(serial), check_exact=True)
    assert "torch" in json.loads((tmp_path / "study.json").read_text())["versions"][0]


@pytest.mark.parametrize(("sent", "status"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
def test_a_killed_or_interrupted_run_resumes_to_the_same_results(
    serial, tmp_path, gate, sent, status
):
    (path, reached), out = gate, tmp_path / "out"
    with warm.start(STAGEWISE, *COMMAND, "--out", out) as process:
        _, child = reached()
        wait_for(lambda: len(stamps(out)) == 7)
        os.kill(process.pid, sent)
        assert process.wait(60) == status

    wait_for(lambda: gone(child))
    path.unlink()
    before = stamps(out)
    benchmark(study(), out)
    assert before.items() < stamps(out).items()
    pd.testing.assert_frame_equal(table(out), table(serial), check_exact=True)


def test_two_dask_workers_give_the_same_results_even_if_one_is_lost(serial, tmp_path, gate):
    (path, reached), out = gate, tmp_path / "out"
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address = f"tcp://127.0.0.1:{port}"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", address, "--nthreads", 1, "--no-nanny", "--local-directory", tmp_path]
    only_dask = "import sys; sys.modules.update({m: None for m in sys.modules if 'stagewise' in m})"
    processes = [warm.start(f"{only_dask}\n{DASK}", "scheduler", "--port", port, *local)]
    processes += [warm.start(DASK, *worker, *local) for _ in "ab"]
    try:
        from distributed import Client

        with Client(address, timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
        processes.append(warm.start(STAGEWISE, *COMMAND, "--cluster", address, "--out", out))
        lost, _ = reached()
        assert lost in (processes[1].pid, processes[2].pid)
        os.kill(lost, signal.SIGKILL)
        path.unlink()
        assert processes[-1].wait(120) == 0
    finally:
        for process in processes:
            with process:
                process.kill()
    pd.testing.assert_frame_equal(table(out), table(serial), check_exact=True)


def test_a_full_disk_loses_no_finished_run(serial, tmp_path, monkeypatch):
    def sync(descriptor):
        if len(stamps(tmp_path)) == 5:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", sync)
        benchmark(study(), tmp_path)
    assert len(load_results(tmp_path)) == len(list((tmp_path / "runs").iterdir())) == 5
    benchmark(study(), tmp_path)
    pd.testing.assert_frame_equal(table(tmp_path), table(serial), check_exact=True)


def test_agents_that_raise_hang_or_die_fail_alone(tmp_path):
    bad = {
        name: {"agent": f"outside_agents:{name}"} for name in ("Raises", "Hangs", "Dies", "Peeks")
    }
    options = bad | {"=<script>": {"agent": "outside_agents:Constant", "action": 1}}
    runs = benchmark(
        study(agents=list(options), options=options, seeds=1), tmp_path, jobs=2, timeout=2
    )
    assert runs["status"].tolist() == ["failed"] * 4 + ["ok"]
    for error, cause in zip(
        runs["error"], ["no luck", "time limit", "died", "metadata={} rewards=False"], strict=False
    ):
        assert cause in error
    page = (tmp_path / "report.html").read_text()
    assert "4 of 5 runs failed" in page and "&lt;b&gt;no luck" in page and "<script>" not in page
    assert table(tmp_path)["agent"].iloc[-1] == "'=<script>"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"patients": 61}, "patients was 60 and is now 61"),
        ({"dropout": 0.1}, "dropout"),
        ({"eval_patients": 5}, "eval_patients"),
        ({"options": {"sal": {"ridge": 1.0}}}, "agent sal"),
    ],
)
def test_another_configuration_is_refused(serial, changes, message):
    before = (serial / "study.json").read_bytes()
    with pytest.raises(StagewiseError, match=f"different configuration: {message}"):
        benchmark(study(**changes), serial)
    assert (serial / "study.json").read_bytes() == before


def test_a_second_writer_and_a_stranger_s_folder_are_refused(tmp_path):
    with (
        filelock.FileLock(tmp_path / ".lock"),
        pytest.raises(StagewiseError, match="Another benchmark"),
    ):
        benchmark(study(), tmp_path)
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(StagewiseError, match="no study.json"):
        benchmark(study(), tmp_path)
    assert (tmp_path / "results.csv").read_text() == "mine"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"agnets": []}, "Did you mean 'agents'"),
        ({"agents": []}, "empty"),
        ({"seeds": 0}, "seeds must be"),
        ({"patients": 10**12}, "memory"),
        ({"feedback": "online"}, "Unknown feedback"),
        ({"options": {"swl": {}}}, "not among agents"),
        ({"options": {"sal": {"feedback": "stage"}}}, "The study sets"),
        ({"estimators": ["magic"]}, "Unknown estimator"),
    ],
)
def test_bad_studies_are_refused_before_running(changes, message):
    with pytest.raises(StagewiseError, match=message):
        study(**changes)


def test_published_and_own_problems_run_and_an_unfit_agent_is_not_a_failure(tmp_path):
    grids = [{"scenario": ["sepsis", "cd4"]}, {"scenario": "outside_problems:Ward", "effect": 2.0}]
    agents = ["outside_agents:TwoArms", "oracle"]
    runs = benchmark(Study(grid=grids, agents=agents, seeds=1, patients=40), tmp_path)
    assert runs["status"].tolist() == ["not applicable", "ok", "ok", "ok", "not applicable", "ok"]
    assert runs["changes"].tolist()[::2] == ["glucose=corrected", "", "effect=2.0"]
    page = (tmp_path / "report.html").read_text()
    assert "Not applicable" in page and "runs failed" not in page


AGENT = """
import warnings
from helper import ACTION
class Mine:
    def __init__(self, device):
        import torch
        torch.zeros(1, device=device)
    def fit(self, data):
        warnings.warn("<i>thin</i> data")
        return lambda seen: seen.last_action * 0 + ACTION
"""


@pytest.fixture
def edit(tmp_path, monkeypatch):
    """Writes the module `mine`, and sets the treatment in the module that it imports."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "mine.py").write_text(AGENT)
    yield lambda text: (tmp_path / "helper.py").write_text(text)
    sys.modules.pop("mine", None), sys.modules.pop("helper", None)


def test_a_run_records_its_provenance_and_changed_code_is_noticed(edit, tmp_path):
    edit("ACTION = 0")
    mine, out = study(agents=["mine:Mine", "sal"], seeds=1), tmp_path / "out"
    first = benchmark(mine, out)
    assert first["device"].tolist() == ["cpu"] * 2 and "torch" in first["versions"][0]
    assert first["warnings"].tolist() == [["UserWarning: <i>thin</i> data"], []]
    assert "&lt;i&gt;thin" in (out / "report.html").read_text()
    edit("ACTION = 0  # a comment is no change")
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        benchmark(mine, out)
    edit("ACTION = 1")
    with pytest.warns(UserWarning, match="1 stored runs of mine:Mine.*--rerun-changed"):
        assert benchmark(mine, out)["value"][0] == first["value"][0]
    assert "code that has changed" in (out / "report.html").read_text()
    again = benchmark(mine, out, rerun_changed=True)
    assert again["value"][0] != first["value"][0] and again["code"][0] != first["code"][0]
    assert again["fit_seconds"][1] == first["fit_seconds"][1]


def test_dask_workers_run_fresh_code_and_keep_no_children(edit, tmp_path):
    from distributed import LocalCluster

    edit("ACTION = 0")
    mine, values = study(agents=["mine:Mine"], seeds=1), []
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", **quiet) as cluster:
        for action in (0, 1):
            edit(f"ACTION = {action}")
            out = tmp_path / f"out{action}"
            values.append(benchmark(mine, out, cluster=cluster.scheduler_address)["value"][0])
            children = psutil.Process().children(recursive=True)
            assert not [child for child in children if "serve()" in " ".join(child.cmdline())]
    assert values[0] != values[1]
    assert json.loads((out / "study.json").read_text())["device"] == "cpu"


def test_classes_and_instances_from_a_script_join_a_study(tmp_path):
    def local(action):
        class Local:
            def fit(self, data):
                return lambda seen: seen.last_action * 0 + action

        return Local

    agents = {"class": local(1), "instance": Constant(action=1), "ours": SAL(steps=3)}
    options = {"named": {"agent": "sal", "steps": 3}}
    mixed = study(agents=agents | {"named": "named"}, options=options, seeds=2, feedback="stage")
    values = benchmark(mixed, tmp_path).groupby("agent")["value"].apply(list)
    assert values["class"] == values["instance"] != values["ours"] == values["named"]
    codes = [study(agents=[local(action)])._design.plans()[0].code for action in (0, 0, 1)]
    assert codes[0] == codes[1] != codes[2]
    with pytest.raises(StagewiseError, match="Two agents are called sal"):
        study(agents=[SAL(), SAL(steps=3)])


def test_a_time_limit_or_a_crash_ends_the_run_s_helpers_too(tmp_path, monkeypatch):
    monkeypatch.setenv("HELPERS", str(tmp_path / "pids"))
    agents = ["outside_agents:HangsWithHelper", "outside_agents:DiesWithHelper"]
    runs = benchmark(study(agents=agents, seeds=1), tmp_path / "out", jobs=2, timeout=2)
    assert "time limit" in runs["error"][0] and "died" in runs["error"][1]
    helpers = list(map(int, (tmp_path / "pids").read_text().split()))
    assert len(helpers) == 2
    wait_for(lambda: all(map(gone, helpers)))
