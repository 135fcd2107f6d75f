import functools
import gc
import json
import os
import subprocess
import types
from pathlib import Path

import pytest
import torch
import warm
from helpers import SMALL
from hypothesis import settings

from stagewise.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
# Seeding an absent accelerator does nothing but format the call stack, which is deep under pytest.
for accelerator in (torch.cuda, torch.xpu):
    if not accelerator.is_available():
        accelerator.manual_seed_all = lambda seed: None


def pytest_collection_finish():
    """Otherwise much of the time goes on searching the libraries' objects for cycles."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(scope="session", autouse=True)
def warm_processes():
    """A study's processes are forked, which spares each of them seconds of imports."""
    with pytest.MonkeyPatch.context() as patch:
        if warm.IS_USED:
            launcher = types.SimpleNamespace(Popen=warm.Popen, PIPE=subprocess.PIPE)
            patch.setattr("stagewise._launch.subprocess", launcher)
        yield


@pytest.fixture(scope="module")
def undrawn():
    """For a file that looks at no picture. Reports build their figures, but do not render them."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("matplotlib.figure.Figure.savefig", _blank)
        yield


@pytest.fixture
def unreported(monkeypatch):
    """For a test of many studies, whose pages nobody reads."""
    from stagewise.evaluation.benchmark import runner
    from stagewise.evaluation.benchmark.rank.standings import Standings

    def standings(folder, seeds, stale):
        return Standings(folder, seeds)

    monkeypatch.setattr(runner, "_report_writer", lambda: standings)


@pytest.fixture(scope="module")
def small_models():
    """For a file of easy problems. Forests, boosting and `auto`'s candidates are made small."""
    from stagewise.agents.auto import candidates
    from stagewise.offline_data.nuisance import learners

    usual = learners._boosting
    members = {"Joint": {"sweeps": 2, "averaging": False}, "FQI": SMALL["fqi"] | {"trees": 3}}
    members |= {"PolicyTree": SMALL["policy-tree"], "SAL": {"steps": 10}}
    members |= {"Belief": {"model": "markov", "steps": 8}, "DoseImitation": {"model_steps": 50}}
    members["Counterfactual"] = {"steps": 3, "model_steps": 20}
    few = {"max_iter": 8, "learning_rate": 0.5}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(learners, "_boosting", lambda *sizes: usual(*sizes) | few)
        patch.setattr("stagewise.agents.classic.regression._TREES", 8)
        patch.setattr("stagewise.agents.dosing.moves._CLONE_STEPS", 10)
        patch.setattr("stagewise.agents.deep.rewards._STEPS", 10)
        patch.setattr("stagewise.offline_data.nuisance.terms._MOST_TERMS", 4)
        for member, options in members.items():
            patch.setattr(
                candidates, member, functools.partial(getattr(candidates, member), **options)
            )
        yield


def _blank(figure, target, **_):
    if isinstance(target, Path):
        target.touch()


@pytest.fixture(scope="session")
def reference():
    folder = os.environ.get("STAGEWISE_REFERENCE_DATA")
    if not folder:
        pytest.skip(
            "STAGEWISE_REFERENCE_DATA does not name the folder of public data and R results"
        )
    return Path(folder)


@pytest.fixture(scope="session")
def bmi(reference):
    """The two-stage trial of R's DynTxRegime, as a frame and a dataset, and R's results on it."""
    import pandas as pd

    from stagewise.offline_data import read_table

    frame = pd.read_csv(reference / "bmiData.csv", index_col=0)
    frame["y"] = -100 * (frame["month12BMI"] - frame["baselineBMI"]) / frame["baselineBMI"]
    stages = [{"treatment": "A1"}, {"treatment": "A2", "covariates": ["month4BMI"]}]
    baseline = ["gender", "race", "parentBMI", "baselineBMI"]
    data = read_table(frame, outcome="y", covariates=baseline, stages=stages)
    data = data.replace(propensities=torch.full((210, 2), 0.5))
    return frame, data, json.loads((reference / "bmi_reference.json").read_text())


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs the command in a new folder, checks its exit status, and returns what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "minari"))

    def call(line, *more, status=0):
        with pytest.raises(SystemExit) as stopped:
            main([*line.split(), *map(str, more)])
        printed = capsys.readouterr()
        assert stopped.value.code == status, printed.err
        return printed.err if status else printed.out

    return call
