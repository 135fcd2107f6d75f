import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import trial

from stagewise.offline_data import Dataset, standard_dataset

pytestmark = pytest.mark.usefixtures("undrawn", "small_models")


def test_generate_fit_evaluate_and_recommend(run):
    run("generate --horizon 3 --set rule=linear --instance-seed 4 --patients 600 --out log.parquet")
    fitted = json.loads(
        run("fit log.parquet --agent swl --option importance=contrast --out p --json")
    )
    assert len(fitted["stage_weights"]) == 3
    result = json.loads(run("evaluate p --patients 5000 --json"))  # on the log's own instance
    assert result["value"] > 0.6 and len(result["stage_accuracy"]) == 3
    assert json.loads(run("evaluate p --instance-seed 5 --patients 5000 --json"))["value"] < 0.4
    assert "effective_sample_size" in run("evaluate p --data log.parquet --method snipw")
    run("recommend p log.parquet --out r.csv")
    assert len(pd.read_csv("r.csv")) == 1800 == len(run("recommend p log.parquet").splitlines()) - 1
    assert "horizon=3" in run("evaluate p --horizon 4", status=2)
    assert "overwrite" in run("fit log.parquet --out log.parquet", status=2)
    assert "learns online" in run("fit log.parquet --agent ppo --out q", status=2)


def test_every_format_is_generated(run):
    run("generate --dataset paper-short-v0 --out log.parquet")
    assert Dataset.load("log.parquet") == standard_dataset("paper-short-v0")[0]
    for target in ("log.csv", "log.npz", "mine/log-v0 --format minari"):
        run(f"generate --horizon 2 --patients 5 --out {target}")
    assert len(pd.read_csv("log.csv")) == len(np.load("log.npz")["rewards"]) == 10
    assert len(Dataset.from_minari("mine/log-v0")) == 5


def test_a_benchmark_from_a_file_reports_failures_in_its_exit_status(run, tmp_path):
    (tmp_path / "mine.toml").write_text(
        'horizon = 2\npatients = 50\nagents = ["outside_agents:Constant"]\n'
        '[options."outside_agents:Constant"]\naction = 1\n',
        encoding="utf-8-sig",
    )
    (row,) = json.loads(run("benchmark mine.toml --seeds 1 --json"))["summary"]
    assert row["value_low"] is None and row["seeds"] == 1
    required = "agent scenario horizon patients behavior feedback seed"
    required += " value accuracy regret fit_seconds status"
    assert set(required.split()) <= set(pd.read_csv("results/mine/results.csv"))
    assert "1 of 1 runs failed" in run(
        "benchmark mine.toml --seeds 1 --agents outside_agents:Raises", status=1
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("benchmark --agents sla", "Unknown agent 'sla'"),
        ("benchmark --scenario paper", "Unknown preset"),
        ("benchmark --suite nope", "Unknown suite"),
        ("benchmark --run-built-in", "for a leaderboard"),
        ("benchmark --patients many", "patients must be"),
        ("benchmark --seeds x", "--seeds"),
        ("benchmark --jobs 0", "jobs must be"),
        ("benchmark --device cuda:99", "not available"),
        ("benchmark --set rule", "NAME=VALUE"),
        ("benchmark absent.toml", "no file"),
        ("generate --patients 1000000000000 --out x", "memory"),
        ("generate --out .", "folder"),
        ("evaluate absent", "no file"),
        ("analyze absent.csv", "treatment"),
        ("list things", "Unknown list"),
        ("frobnicate", "No such command"),
    ],
)
def test_a_mistake_gives_one_line_and_status_2(run, tmp_path, line, message):
    (printed,) = run(line, status=2).splitlines()
    assert message in printed and not list(tmp_path.iterdir())


def test_help_has_examples_and_imports_nothing_heavy(run):
    for command in ("benchmark", "generate", "fit", "evaluate", "recommend", "analyze", "list"):
        assert f"  stagewise {command}" in run(f"{command} --help")
    assert "joint" in json.loads(run("list --json"))["agents"]
    assert "`stagewise list tasks`" in run("list")
    code = "import sys, stagewise.cli; print({'torch', 'numpy', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_analyze_then_recommend_on_raw_tables(run):
    trial(60).to_csv("trial.csv", sep=";", decimal=",")
    printed = run(
        "analyze trial.csv --id patient --stage visit --treatment drug --outcome score"
        " --agents sal --splits 2 --out o"
    )
    assert "categorical covariate (Bern, Genève, Zürich)" in printed
    assert "Using 60 patients" in printed
    trial(2, 1, seed=1).drop(columns="score").assign(drug=None).to_csv("new.csv", index=False)
    rows = json.loads(run("recommend o/policies/sal.policy new.csv --json"))
    assert [row["id"] for row in rows] == ["p000", "p001"]
    assert rows[0]["recommended"] in ("no", "yes")


def test_only_words_that_follow_covariates_are_covariates(run):
    trial(30).to_csv("trial.csv")
    roles = "--id patient --stage visit --treatment drug --outcome score --agents sal --splits 2"
    for line in ("trial.csv --covariates level site", "--covariates level,site trial.csv"):
        columns = json.loads(run(f"analyze {line} {roles} --json"))["columns"]
        assert columns["pulse"] == "not used" and "covariate" in columns["site"]
    stray = f"analyze trial.csv {roles} --covariates site --categorical site level"
    assert "level" in run(stray, status=2)


def test_analyze_runs_on_the_public_data(run, reference, bmi):
    common = (
        "--id id --treatment d.gone.neg --outcome demprcnt --covariates dem.polls,undother,deminc"
    )
    common += " --agents sal --splits 2 --json"
    long = json.loads(run(f"analyze {common} --stage week", reference / "campaign_long.csv"))
    wide = json.loads(run(f"analyze {common}", reference / "campaign_wide.csv"))
    assert long["summary"] == wide["summary"] and "cannot support" in long["conclusion"]
    bmi[0].to_csv("bmi.csv")
    line = "analyze bmi.csv --treatment A --outcome y --agents q-learning --splits 2"
    assert "month12BMI seems to have been measured after treatment" in run(line)
    assert "CD then MR" in run(line + " --covariates gender,race parentBMI baselineBMI")


def test_analyze_opens_with_its_account_and_stops_at_an_open_question(run):
    rng = np.random.default_rng(0)
    a, noise = rng.integers(0, 2, 200), rng.normal(size=(2, 200))
    frame = pd.DataFrame({"a": a, "m,1": 2 * a + noise[0], "y": 2 * a + noise.sum(axis=0)})
    frame.to_csv("t.csv", index=False)
    line = "analyze t.csv --treatment a --outcome y --agents q-learning --out o"
    assert "pass --known-from m,1=never" in run(f"{line} --json", status=3)
    printed = run(f"{line} --layout o/layout.toml --known-from m,1=never")
    assert "200 patients in 200 rows" in printed.splitlines()[2] and "estimated to beat" in printed
    page = Path("o/report.html").read_text(encoding="utf-8")
    assert page.index("200 patients in 200 rows") < page.index("estimated to beat")
    assert "COLUMN=STAGE" in run(f"{line} --known-from m", status=2)
