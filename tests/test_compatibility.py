"""Files written by released versions keep opening. Never regenerate a fixture: add a folder."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, ROOT

from stagewise.agents import QLearning, load_policy
from stagewise.core.policy import logged_observations
from stagewise.evaluation import (
    Study,
    benchmark,
    load_results,
    load_task,
    rank_agents,
    recommend_table,
    write_report,
)
from stagewise.evaluation.benchmark.rank.breakdown import harm_rates
from stagewise.evaluation.benchmark.rank.standings import Standings
from stagewise.evaluation.benchmark.store.folder import Folder
from stagewise.offline_data import Dataset, read_table, standard_dataset, standard_datasets

pytestmark = pytest.mark.usefixtures("undrawn")
V1, V2, V3, V4, V5, V6, V7, V8, V9, V10 = (
    ROOT / "tests" / "fixtures" / f"v{n}" for n in range(1, 11)
)
FOLDERS = sorted(path.parent for path in ROOT.glob("tests/fixtures/*/*/study.json"))
SWEEP = {
    "agents": "sal",
    "options": {"sal": {"steps": 10, "ridge": [1, 10]}},
    "estimators": "snipw",
}
LADDER = {"leaderboard": "ope-1", "ladder": True, "ladder_rungs": "fixed", "eval_patients": 20_000}
LADDER["estimators"] = {"mine": "my_estimator:estimate"}
EXPECTED = json.loads((V1 / "expected.json").read_text())
# The mean covariate, the mean action, and the first 50 patients' mean outcome.
FINGERPRINTS = {
    "paper-short-v0": (-0.002208, 0.47925, 0.07953),
    "paper-small-v0": (-0.001235, 0.47925, 0.10289),
    "paper-medium-v0": (0.000137, 0.48875, 0.04890),
    "paper-large-v0": (0.002639, 0.49533, -0.02637),
    "paper-expert-v0": (0.006337, 0.49952, 0.57189),
    "paper-long-v0": (0.002923, 0.49492, 0.00718),
    "smooth-confounded-v0": (0.019678, 0.52260, -0.03542),
    "delayed-v0": (0.002639, 0.49533, 0.13363),
    "smart-v0": (0.371625, 0.47925, 0.34978),
    "paper-mixed-v0": (-0.003344, 0.48875, 0.04890),
    "sepsis-v0": (0.559869, 3.13435, 0.36000),
    "icu-sepsis-v0": (-0.000903, 1.75378, 0.66000),
    "three-arms-v0": (0.184583, 0.99100, 2.45821),
    "cd4-v0": (364.444658, 0.38900, 1005.04802),
    "polle-v0": (0.123103, 0.54500, 0.73277),
    "dtrreg-v0": (0.005624, 0.49150, 4.23640),
    "epicare-v0": (0.411048, 4.78285, 25.26137),
    "dose-v0": (0.001779, 0.98255, -3.47311),
    "chemo-v0": (0.417420, 0.29345, 12.59631),
    "generated-doses-v0": (-0.005887, 0.49472, 0.39329),
    "glucose-v0": (30.268611, 1.16630, 86.29004),
    "messages-v0": (0.343703, 0.99240, 1675.7533),
    "survival-v0": (1.174147, 0.41250, 1.68408),
    "generated-v0": (-0.007777, 0.99940, 0.08142),
}


def test_a_version_1_dataset_opens_whole():
    log = Dataset.load(V1 / "log.parquet")
    for name, total in EXPECTED["log"].items():
        assert getattr(log, name).double().sum().item() == pytest.approx(total, abs=1e-5)
    assert log.metadata["scenario"]["dropout"] == 0.2


def test_a_version_1_dataset_keeps_its_preparation():
    stored = Dataset.load(V1 / "table.parquet")
    fresh = read_table(V1 / "table.csv", **COLUMNS, minimize=True)
    assert (stored.ids, stored.labels) == (fresh.ids, fresh.labels)
    assert stored.outcome.tolist() == pytest.approx(fresh.outcome.tolist())
    again = stored.preparation.apply(stored.preparation.read(V1 / "table.csv"))
    assert again.covariates.allclose(stored.covariates)


@pytest.mark.parametrize(("name", "expected"), EXPECTED["policies"].items(), ids=lambda s: s[:6])
def test_a_version_1_policy_of_each_kind_acts_as_it_did(name, expected):
    chosen = load_policy(V1 / f"{name}.policy").recommend(Dataset.load(V1 / "log.parquet"))
    assert "".join("-01"[action + 1] for action in chosen.flatten()) == expected


def test_a_version_1_policy_still_reads_raw_tables():
    table = recommend_table(load_policy(V1 / "table.policy"), V1 / "table.csv")
    assert list(table["recommended"]) == EXPECTED["table"].split()


def test_a_version_1_result_folder_opens_and_extends(tmp_path):
    folder = shutil.copytree(V1 / "study", tmp_path / "study")
    stored = load_results(folder)
    assert list(stored["value"]) == EXPECTED["study"]
    study = Study(
        horizon=2, covariates=3, patients=60, agents=["sal", "oracle"], seeds=3, eval_patients=200
    )
    extended = benchmark(study.replace(device="cpu"), folder)
    assert len(extended) == 6
    assert list(extended.query("seed < 2")["fit_seconds"]) == list(stored["fit_seconds"])


@pytest.mark.parametrize("name", standard_datasets())
def test_standard_datasets_never_change(name):
    data, _ = standard_dataset(name)
    found = [part.double().mean().item() for part in (data.covariates, data.actions)]
    found.append(data.outcome[:50].mean().item())
    assert found == pytest.approx(FINGERPRINTS[name], abs=1e-4, rel=1e-6)


def test_a_version_2_dataset_keeps_its_masks():
    log = Dataset.load(V2 / "log.parquet")
    assert (log.allowed[:, 1, 0] == (log.actions[:, 0] == 0)).all() and log.allowed[:, 0].all()
    assert log.outcome.sum().item() == pytest.approx(20767.178)


def test_a_version_2_result_folder_opens():
    runs = load_results(V2 / "study")
    assert runs["status"].tolist() == ["ok", "ok", "not applicable", "ok"]
    assert runs["versions"][0]["stagewise"] == "0.2.0" and runs["score"][1] == 100


@pytest.mark.parametrize(("kind", "stored"), json.loads((V2 / "expected.json").read_text()).items())
def test_a_version_2_policy_of_each_kind_acts_as_it_did(kind, stored):
    log, expected = stored
    chosen = load_policy(V2 / f"{kind}.policy").recommend(Dataset.load(V2 / f"{log}.parquet"))
    assert "".join("-01234567"[action + 1] for action in chosen.flatten()) == expected


def test_a_version_3_dataset_keeps_its_censoring_and_measures():
    log = Dataset.load(V3 / "censored.parquet")
    assert log.censored.nonzero()[:, 0].tolist() == [3, 4, 6, 8, 10, 12, 13, 14, 15, 18]
    assert log.follow_up.sum().item() == pytest.approx(41.8192) and log.measures["death"].sum() == 9


def test_a_version_3_result_folder_keeps_its_measures_and_horizons():
    runs = load_results(V3 / "study").query("status == 'ok'")
    assert runs["horizon"].tolist() == [8, 8, 5] and runs["reference"].all()
    assert runs["remission"].dropna().tolist() == pytest.approx([0.99, 1], abs=0.006)


@pytest.mark.parametrize(("kind", "doses"), json.loads((V3 / "expected.json").read_text()).items())
def test_a_version_3_dosing_policy_of_each_kind_acts_as_it_did(kind, doses):
    chosen = load_policy(V3 / f"{kind}.policy").recommend(Dataset.load(V3 / "doses.parquet"))
    assert chosen[:3].flatten().tolist() == pytest.approx(doses, abs=1e-4)


@pytest.mark.parametrize(
    ("kind", "expected"), json.loads((V4 / "expected.json").read_text()).items()
)
def test_a_version_4_policy_of_each_kind_acts_as_it_did(kind, expected):
    chosen = load_policy(V4 / f"{kind}.policy").recommend(Dataset.load(V1 / "log.parquet"))
    assert "".join("-01"[action + 1] for action in chosen.flatten()) == expected


def test_a_version_4_result_folder_keeps_each_run_s_info():
    runs = load_results(V4 / "study")
    assert runs["info"][0]["agent"] == "SAL" and runs["privileged"].tolist() == [False, True]


def test_a_version_5_result_folder_keeps_its_curves_and_sweeps():
    runs = load_results(V5 / "sweep")
    assert runs["agent"].tolist() == ["sal[ridge=1]", "sal[ridge=10]"]
    assert [point["step"] for point in runs["curve"][0]] == list(range(1, 11))
    assert runs["estimates"][1]["snipw"]["value"] == pytest.approx(0.662255)


def test_a_version_5_ladder_opens_with_its_stored_runs_of_version_2():
    runs = load_results(V5 / "ladder").set_index("estimator")
    assert runs["stored"].sum() == 10 and not runs["stored"]["mine"]
    assert runs["absolute_error"][["mine", "wdr"]].tolist() == pytest.approx([15.335936, 4.84642])


def test_a_version_6_leaderboard_keeps_its_briefs_and_its_stored_measures():
    standings = Standings(V6 / "leaderboard")
    assert standings.briefs["hidden-state"].tags == ["hidden", "scale"]
    assert 80 < standings.reachable["hidden-state"] < 95
    assert 0 < harm_rates(standings.rankings["offline"]).loc["cql", "hidden-state"] < 0.1


def test_a_version_7_leaderboard_keeps_its_submitted_runs():
    with pytest.warns(UserWarning, match="mine is missing 8 of the 9 tasks"):
        ranked = rank_agents(V7 / "submitted")
    assert ranked.loc["mine", "runs"] == "trained outside a study"
    assert ranked.loc["mine", "score"] == pytest.approx(40.6, abs=8) and len(ranked) == 13


@pytest.mark.parametrize(("kind", "stored"), json.loads((V7 / "expected.json").read_text()).items())
def test_a_version_5_policy_acts_as_it_did_under_a_version_4_dataset_s_limit(kind, stored):
    log = Dataset.load(V7 / f"{stored[0]}.parquet")
    chosen = load_policy(V7 / f"{kind}.policy").recommend(log).float().nan_to_num(-1)
    assert chosen.flatten().tolist() == pytest.approx(stored[1], abs=1e-3)
    assert (str(log.limit), round(log.costs.sum().item())) in (("drugs=2", 30), ("drip=7", 103))


@pytest.mark.parametrize(("kind", "stored"), json.loads((V9 / "expected.json").read_text()).items())
def test_a_version_6_policy_acts_as_it_did(kind, stored):
    log = Dataset.load(V9 / f"{stored[0]}.parquet")
    chosen = load_policy(V9 / f"{kind}.policy").recommend(log).float().nan_to_num(-1)
    assert chosen.flatten().tolist() == pytest.approx(stored[1], abs=1e-3)


def test_a_version_5_dataset_keeps_its_final_covariates():
    log = Dataset.load(V8 / "final.parquet")
    assert log.lengths.tolist() == [1, 4, 4, 2, 4, 4]
    assert log.final_covariates.sum(dim=1).tolist() == [9, 8, 7, 8, 7, 7]


def test_a_version_6_log_keeps_its_timeouts_and_its_patients_places():
    log = Dataset.load(V8 / "truncated.parquet")
    assert log.truncated.tolist() == [False, False, True, True]
    assert log.positions.tolist() == [0, 39, 2, 7] and log.metadata["max_episode_steps"] == 2


def test_a_version_7_folder_keeps_its_limit_its_floor_and_its_other_patients():
    (run,) = load_results(V7 / "limited").itertuples()
    assert (run.limit, run.within_limit, run.cost) == (1, True, run.drugs)
    assert (run.floor_value, run.oracle_value, run.home_value) == (-0.235, -0.035, -0.325)
    assert run.frontier[0]["cost"] == 0


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda path: "-".join(path.parts[-2:]))
def test_a_folder_of_any_version_names_its_problems_and_gives_a_report(folder, tmp_path):
    folder = shutil.copytree(folder, tmp_path / "copy")
    problems, page = set(load_results(folder)["problem"]), write_report(folder).read_text()
    assert problems and all(f"<td>{problem}</td>" in page for problem in problems if problem)


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda path: "-".join(path.parts[-2:]))
def test_every_run_of_any_version_keeps_its_figures_and_its_file_s_name(folder):
    contents = Folder(folder).read()
    assert not contents.faults
    files = {path.stem: json.loads(path.read_text()) for path in folder.glob("runs/*.json")}
    assert {run.name for run in contents.own} == files.keys()
    for run in contents.own:
        found = {key: run.stated()[key] for key in files[run.name] if key != "traceback"}
        np.testing.assert_equal(found, {key: files[run.name][key] for key in found})


@pytest.mark.parametrize("folder", [V2 / "leaderboard", V5 / "ladder", V6 / "leaderboard"])
def test_stored_runs_of_any_version_keep_their_figures_when_written_again(folder, tmp_path):
    Folder(folder).stored().write(tmp_path / "stored.json")
    old = json.loads((folder / "stored.json").read_text())
    for run, row in zip(Folder(tmp_path).stored().runs, old["runs"], strict=True):
        assert [run.cell.table, run.seed, run.agent] == [old["cells"][row[0]], *row[1:3]]
        figures = [value for value in row[3:] if isinstance(value, float) and value == value]
        assert set(figures) <= {value for _, value in run if isinstance(value, float)}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("v2/leaderboard", {"leaderboard": "core-1", "eval_patients": 10_000, "agents": "oracle"}),
        ("v3/study", {"agents": "oracle"}),
        ("v4/study", {"agents": ["sal", "oracle"]}),
        ("v5/sweep", SWEEP),
        ("v5/ladder", LADDER),
        ("v7/limited", {"agents": "q-learning"}),
        ("v8/compiled", {"agents": "q-learning", "compile": True}),
        ("v10/leaderboard", {"agents": "dwols", "leaderboard": V10 / "ward-1"}),
    ],
)
def test_a_folder_of_any_version_resumes_without_repeating_a_run(
    name, keys, tmp_path, unreported, monkeypatch
):
    monkeypatch.syspath_prepend(ROOT / "examples")
    folder = shutil.copytree(V1.parent / name, tmp_path / "copy")
    cells = json.loads((folder / "study.json").read_text())["cells"]
    grids = [{k.removesuffix("_policy"): v for k, v in cell.items() if v} for cell in cells]
    files = {path: path.read_bytes() for path in [*folder.glob("runs/*"), *folder.glob("stored.*")]}
    before = load_results(folder).drop(columns="problem")
    benchmark(Study(**{"eval_patients": 200} | keys, grid=grids, seeds=1, device="cpu"), folder)
    assert {path: path.read_bytes() for path in files} == files
    pd.testing.assert_frame_equal(load_results(folder).drop(columns="problem"), before)


def test_a_frozen_suite_of_version_3_gives_its_tasks_and_its_rivals(tmp_path):
    task = load_task(V10 / "ward-1" / "ward")
    task.submit(QLearning().fit(task.data), tmp_path, "mine")
    scores = rank_agents(tmp_path)["safe_score"]
    assert scores["mine"] == scores["q-learning"] and "ridged" in scores


def test_a_folder_that_a_policy_s_info_once_damaged_opens(tmp_path):
    folder = shutil.copytree(V1 / "study", tmp_path / "study")
    for path in (folder / "runs").iterdir():
        path.write_text(json.dumps(json.loads(path.read_text()) | {"steps": [100, 200]}))
    assert list(load_results(folder)["value"]) == EXPECTED["study"]


def test_a_version_6_policy_has_the_q_values_that_it_had():
    policy, data = load_policy(V9 / "critic.policy"), Dataset.load(V9 / "doses.parquet")
    values = policy.q_values(next(logged_observations(policy, data[:3])))
    assert values.tolist() == pytest.approx([-0.5161, 0.3826, -2.4467], abs=1e-3)
