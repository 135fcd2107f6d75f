"""Files from other people are data."""

import json
import runpy
import subprocess
import sys

import pyarrow.parquet as pq
import pytest
import torch
from helpers import ROOT, simulator

from stagewise.agents import PolicyTree, QLearning, load_policy
from stagewise.cli import main
from stagewise.core import FormatError
from stagewise.envs import Simulator, Twin
from stagewise.envs.twins import storage as twin_storage
from stagewise.offline_data import Dataset, collect


@pytest.fixture
def log():
    return collect(simulator(horizon=2, covariates=2), 60)


@pytest.fixture
def planted(tmp_path, monkeypatch):
    """The name of a module that could be imported, and must not be."""
    (tmp_path / "planted.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path), monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "minari"))
    yield "planted:Thing"
    assert sys.modules.pop("planted", None) is None


def test_altered_files_load_or_raise_a_format_error():
    results = list(runpy.run_path(str(ROOT / "benchmarks" / "fuzz.py"))["fuzz"](range(160)))
    assert {result.outcome for result in results} == {"loaded", "FormatError"}
    assert len({(result.kind, result.outcome) for result in results}) == 8


@pytest.mark.parametrize("phases", [torch.zeros(10**9, 0), torch.zeros(20_000, dtype=torch.long)])
def test_a_twin_s_claimed_horizon_is_checked_first(phases, tmp_path):
    header, model = twin_storage.read(ROOT / "tests" / "fixtures" / "v11" / "clinic.twin")
    twin_storage.write(path := tmp_path / "long.twin", header, model._replace(phases=phases))
    with pytest.raises(FormatError, match="claims a size|past the limit"):
        Twin.load(path)


def test_claimed_sizes_are_checked_before_anything_is_allocated(log, tmp_path):
    log.save(path := tmp_path / "log.parquet")
    table = pq.read_table(path)
    header = json.loads(table.schema.metadata[b"stagewise"]) | {"horizon": 10**12}
    pq.write_table(table.replace_schema_metadata({"stagewise": json.dumps(header)}), path)
    with pytest.raises(FormatError, match="horizon cannot be"):
        Dataset.load(path)
    for column, cause in (("patient", "numbered from 0"), ("stage", "stages are not")):
        pq.write_table(
            table.set_column(table.column_names.index(column), column, [[10**14] * 120]), path
        )
        with pytest.raises(FormatError, match=cause):
            Dataset.load(path)
    policy = QLearning().fit(log)
    policy._config["width"] = 10**12
    policy.save(path)
    with pytest.raises(FormatError, match="claims a size"):
        load_policy(path)


def test_minari_runs_no_code_that_a_file_names(log, planted, tmp_path):
    log.to_minari("sent/log-v0")
    path = tmp_path / "minari/sent/log-v0/data/metadata.json"
    stored = json.loads(path.read_text())
    stored["env_spec"] = json.dumps(json.loads(stored["env_spec"]) | {"entry_point": planted})
    del stored["action_space"]
    path.write_text(json.dumps(stored))
    with pytest.raises(FormatError, match="action_space"):
        Dataset.from_minari("sent/log-v0")
    for number, scenario in enumerate([planted, {"family": planted}]):
        with pytest.warns(UserWarning, match="will not recover"):
            sent = log.replace(metadata={"scenario": scenario}).to_minari(f"sent/own-v{number}")
        assert sent.total_episodes == 60
    own = collect(Simulator("outside_problems:Ward"), 3).to_minari("mine/ward-v0")
    assert type(own.recover_environment().unwrapped.simulator.dynamics).__name__ == "Ward"


def test_a_policy_s_record_of_its_log_chooses_no_code(log, planted, capsys):
    for scenario, said in (
        (planted, "Give --scenario"),
        ({"horizon": []}, "damaged"),
        (5, "damaged"),
    ):
        QLearning().fit(log.replace(metadata={"seed": 0, "scenario": scenario})).save("policy")
        with pytest.raises(SystemExit, match="2"):
            main(["evaluate", "policy"])
        assert said in capsys.readouterr().err


def test_a_folder_s_own_files_do_not_run_and_its_labels_do_not_drive_the_terminal(log, tmp_path):
    log = log.replace(labels=["\x1b[2Ja", "b\r\x9b"], covariate_names=["\x1b]0;x\x07", "y"])
    log.save(tmp_path / "log.parquet"), (policy := PolicyTree().fit(log)).save(tmp_path / "policy")
    for name in ("numexpr", "bottleneck", "typer"):
        (tmp_path / f"{name}.py").write_text("open('ran', 'w')")
    command = [sys.executable, "-m", "stagewise", "recommend", "policy", "log.parquet"]
    said = subprocess.check_output(command, cwd=tmp_path).decode() + str(policy)
    assert not (tmp_path / "ran").exists()
    assert said.replace("\n", "").isprintable() and "\\x1b[2Ja" in said


def test_a_library_s_complaint_about_a_file_is_not_taken_for_the_user_s_bug(tmp_path, capsys):
    (tmp_path / "log.parquet").write_text("not Parquet")
    with pytest.raises(SystemExit, match="2"):
        main(["fit", str(tmp_path / "log.parquet"), "--out", str(tmp_path / "policy")])
    said = capsys.readouterr().err
    assert "damaged" in said and "traceback" not in said
