import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from folders import invented_runs, suite
from helpers import ROOT
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from stagewise.agents import make_agent
from stagewise.agents.registry import agents_with
from stagewise.cli import main
from stagewise.core import FormatError, StagewiseError
from stagewise.core.errors import missing_extra
from stagewise.envs.problems import icu_sepsis
from stagewise.evaluation import Study, benchmark, load_results, suites
from stagewise.evaluation.benchmark.plan import suites as catalogue
from stagewise.evaluation.benchmark.plan.criteria import SCORE
from stagewise.evaluation.benchmark.rank.ranking import rank
from stagewise.evaluation.benchmark.records import stored_runs
from stagewise.evaluation.benchmark.records.cell import cell_log
from stagewise.evaluation.benchmark.records.plans import CONTROLS
from stagewise.evaluation.benchmark.records.stored_runs import StoredRuns
from stagewise.evaluation.benchmark.run.agents import run_plan
from stagewise.evaluation.benchmark.store import rivals as standard

pytestmark = pytest.mark.usefixtures("undrawn")
CLASSICS = {"scenario": ["cd4", "polle"], "patients": 500, "behavior": "source"}


def small(**changes):
    return Study(**CLASSICS | {"leaderboard": "core-1", "seeds": 2, "agents": []} | changes)


def test_the_bare_name_means_the_newest_version(tmp_path, monkeypatch):
    assert Study.suite("core").settings["name"] in suites()["core"]
    for name in ("core-2", "core-10", "sample-size"):
        (tmp_path / f"{name}.toml").write_text("")
    monkeypatch.setattr(catalogue, "_SUITES", tmp_path)
    assert catalogue.suite_settings("core")["name"] == "core-10"
    assert catalogue.suite_settings("core-2")["name"] == "core-2"


def test_every_suite_and_study_file_is_valid(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    for name in {catalogue.suite_settings(name)["name"] for name in suites()}:
        fewer = {"core": 5, "doses": 5, "safe": 5, "ope": 5, "demo": 10}
        seeds = 3 if name == "doses-1" else fewer.get(name.partition("-")[0], 50)
        assert len(suite(name).seeds) == seeds and suite(name).cells
    monkeypatch.setattr("stagewise.envs.problems.glucose.GlucoseSettings.horizon", 2)  # for speed
    for path in (ROOT / "benchmarks" / "studies").glob("*.toml"):
        assert Study.load(path).tasks()
    assert len(Study.suite("sample-size").replace(agents=["sal"], seeds=2).tasks()) == 18


@pytest.mark.parametrize("name", catalogue.task_suites())
def test_every_agent_is_stored_for_every_cell_and_this_installation_may_use_them(name, monkeypatch):
    """A superseded suite needs no more runs than it has. One seed's logs are drawn."""
    study, other_log = suite(name), standard.other_log
    monkeypatch.setattr(standard, "other_log", lambda runs: other_log(runs.only(runs.cells, [0])))
    stored, notes = standard.usable_runs(study)
    runs = [row for row in stored.runs if row[2] not in study._reachable()]
    agents = {row[2] for row in runs}
    assert StoredRuns.read(Path(stored_runs.SHIPPED, f"{name}.json")) == StoredRuns.shipped(name)
    assert not notes and len(runs) == len(agents) * len(study.cells) * len(study.seeds)
    if catalogue.suite_settings(name.rpartition("-")[0])["name"] == name:
        kind = "doses" if cell_log(study.cells[0], 0).doses else "arms"
        others = ["behavior", *study.settings["variants"], *(CONTROLS if study._controls else ())]
        rivals = study.settings["rivals"] or agents_with(**{kind: True}, keeps_limits=False)
        assert agents == {*rivals, *others}


def test_a_leaderboard_that_names_its_rivals_runs_those_alone():
    study = suite("safe-1", problems="one-drug-1.3", rivals=["caps", "bc"], seeds=1)
    assert set(study._with_built_in().agents) == {"bc", "caps", "behavior"}
    with pytest.raises(StagewiseError, match=r"'cap'.*caps"):
        study.replace(rivals="cap")


@pytest.mark.parametrize(
    ("name", "problem", "agent"),
    [
        ("core-1", "paper-mixed", "sal"),
        ("core-1", "smooth", "joint"),
        ("core-1", "cd4", "auto"),
        ("core-1", "icu-sepsis", "tabular"),
        ("core-3", "mixed-log", "q-learning"),
        ("core-3", "few-patients", "iql"),
        ("core-3", "few-important-stages", "sal-shared"),
        ("core-3", "confounding", "sal"),
        ("core-3", "censoring", "q-learning"),
        ("core-2", "expert-log", "tabular"),
        ("core-2", "hidden-confounding", "filter"),
        ("doses-1", "unseen-doses", "q-learning"),
        ("doses-2", "adults-to-children", "bc"),
        ("safe-1", "sepsis-trial-3", "bc-safe"),
    ],
)
def test_stored_runs_come_out_again(name, problem, agent):
    """If an agent has changed on purpose, `make leaderboard` stores its new runs."""
    study = suite(name, agents=[agent], problems=problem, device="cpu", curve_patients=0)
    task = study.tasks()[-1]
    (stored,) = (
        run
        for run in StoredRuns.shipped(name).records()
        if (run["cell"], run["agent"], run["seed"]) == (task.cell, agent, task.seed)
    )
    again = run_plan(task)
    assert again["score"] == pytest.approx(stored["score"], abs=0.5)
    assert again["oracle_value"] == pytest.approx(stored["oracle_value"], rel=1e-4)
    for measure, mean in stored.get("measures", {}).items():
        assert again["measures"][measure] == pytest.approx(mean, abs=0.01)


def test_a_signature_overlooks_rounding_and_nothing_else():
    cell = Study(horizon=3, patients=200).cells[0]
    data, other = cell_log(cell, 0), cell_log(cell, 1)

    def same(**changes):
        return standard.same_log(*map(standard.signature, (data, data.replace(**changes))))

    assert same(covariates=data.covariates.nextafter(data.covariates * 2))
    flipped = data.actions.clone()
    flipped[7, 1] ^= 1
    assert not same(actions=flipped)
    assert not same(covariates=other.covariates)
    assert not same(covariates=data.covariates.flip(2))
    assert not same(covariates=data.covariates * 1.001)
    assert not same(propensities=data.propensities * 0.99)
    assert not same(rewards=data.rewards.flip(1))


def test_the_command_runs_only_the_named_agent_and_ranks_it(tmp_path, capsys, monkeypatch):
    shutil.copy(ROOT / "examples" / "my_agent.py", tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    line = ["benchmark", "--suite", "core", "--agents", "my_agent:MeanContrast", "--seeds", "1"]
    with pytest.raises(SystemExit, match="0"):
        main(line)
    folder = tmp_path / "results" / "core-3"
    assert len(list((folder / "runs").iterdir())) == 12
    runs = pd.read_csv(folder / "results.csv").query("feedback != 'online'")
    runs = runs[~runs["agent"].isin(["filter", *CONTROLS])]
    assert set(runs.loc[~runs["stored"], "agent"]) == {"my_agent:MeanContrast"}
    means = runs["score"].fillna(0).clip(lower=0).groupby(runs["agent"]).mean().drop("behavior")
    own = means["my_agent:MeanContrast"]
    rows = [row.split()[:3] for row in capsys.readouterr().out.splitlines()]
    assert [str((means > own).sum() + 1), "my_agent:MeanContrast", f"{own:.1f}"] in rows
    page = (folder / "report.html").read_text()
    own, unusual, board, controls = (part.partition("<")[0] for part in page.split("<h2>")[1:5])
    assert own == "my_agent:MeanContrast against the baselines"
    assert unusual == "Not the standard ranking"  # one seed is not the suite's five
    assert (board, controls) == ("Leaderboard: offline", "Controls")
    assert page.index("<img") < page.index("worst problem</th>") and "stored, 0." in page


def test_stored_runs_of_other_logs_are_not_used_and_running_them_is_offered(tmp_path, monkeypatch):
    benchmark(small(), tmp_path / "out")
    stored = StoredRuns.shipped("core-1")
    row = next(r for r in stored.logs if stored.cells[r[0]]["scenario"] == "polle" and r[1] == 1)
    row[2][2] += 0.01
    stored.write(tmp_path / "shipped" / "core-1.json")
    monkeypatch.setattr(stored_runs, "SHIPPED", tmp_path / "shipped")
    with pytest.warns(UserWarning, match=r"another log of polle \(seed 1\).*--run-built-in"):
        runs = benchmark(small(agents=["random"]), tmp_path / "out")
    assert set(runs["agent"]) == {"random"}
    assert "--run-built-in" in (tmp_path / "out" / "report.html").read_text()
    with pytest.raises(StagewiseError, match="--run-built-in"):
        benchmark(small(), tmp_path / "nothing")


def test_run_built_in_runs_them_here_beside_the_named_agent(tmp_path, monkeypatch):
    monkeypatch.setattr("stagewise.agents.registry.AGENTS", {"sal": type(make_agent("sal"))})
    study = small(seeds=1, agents=["mine"], options={"mine": {"agent": "sal", "ridge": 1.0}})
    runs = benchmark(study, tmp_path, run_built_in=True)
    assert set(runs["agent"]) == {"sal", "behavior", "mine"} and not runs["stored"].any()


def test_tracks_stay_apart_and_a_named_built_in_replaces_its_stored_runs(tmp_path):
    with pytest.warns(UserWarning, match="No runs are stored .* stage track"):
        runs = benchmark(small(agents=["sal"], feedback=["total", "stage"]), tmp_path)
    assert not runs.loc[runs["agent"] == "sal", "stored"].any()
    total, stage, online = (
        list(pd.read_csv(tmp_path / "tables" / f"{track}-leaderboard.csv")["agent"])
        for track in ("total", "stage", "online")
    )
    assert stage == ["sal"] and sorted(online) == ["dqn-online", "ppo"]
    assert total.count("sal") == 1 and "fqi" in total and "ppo" not in total


@pytest.mark.parametrize(
    ("changes", "note", "used"),
    [
        ({"first_seed": 500}, "none is used", False),
        ({"first_seed": 4, "seeds": 50}, "ranking uses those", True),
        ({"patients": 499}, "No runs are stored", False),
        ({"eval_patients": 100}, "scored on 10,000", True),
    ],
)
def test_a_changed_study_is_told_what_that_means(changes, note, used):
    stored, (said,) = standard.usable_runs(small(**changes))
    assert note in said and (stored is not None) == used


def test_a_problem_without_its_extra_is_left_out_until_that_is_installed(tmp_path, monkeypatch):
    def absent(settings):
        raise missing_extra("icu-sepsis", "icu-sepsis")

    grids = [CLASSICS, {"scenario": "icu-sepsis", "patients": 2000, "behavior": "source"}]
    with monkeypatch.context() as patch:
        patch.setattr(icu_sepsis, "_dynamics", absent)
        with pytest.warns(UserWarning, match="icu-sepsis is left out.*pip install"):
            assert benchmark(small(grid=grids), tmp_path)["scenario"].nunique() == 2
    assert benchmark(small(grid=grids), tmp_path)["scenario"].nunique() == 3


def test_a_folder_with_stored_runs_opens_without_the_package_s(tmp_path, monkeypatch):
    monkeypatch.setattr(stored_runs, "SHIPPED", tmp_path)
    folder = shutil.copytree(ROOT / "tests" / "fixtures" / "v2" / "leaderboard", tmp_path / "copy")
    runs = load_results(folder).set_index("agent")
    assert runs.loc["sal", "stored"] and runs.loc["sal", "score"] == pytest.approx(97, abs=1)
    assert not runs.loc["oracle", "stored"]
    Path(folder, "stored.json").write_text("{")
    with pytest.raises(FormatError, match="stored.json"):
        load_results(folder)


def ranked(scores):
    """`scores[agent]` is `[problem][seed]`: a number, a status, or None for no run."""
    return rank(invented_runs(scores, ["cd4", "polle"]), SCORE, {})


def test_the_aggregate_its_interval_and_the_worst_problem():
    found = ranked(
        {
            "picky": [[100, 100, 100], ["not applicable"] * 3],
            "steady": [[60, 70, 80], [50, 40, 66]],
            "harmful": [[90, 90, 90], [-300, -30, 0]],
            "unfinished": [[99, 99, 99], [99, 99, None]],
            "oracle": [[100] * 3] * 2,
        }
    )
    table = found.table.set_index("agent")
    assert table["rank"].dropna().to_dict() == {"steady": 1, "picky": 2, "harmful": 3}
    steady = table.loc["steady"]
    interval = stats.ttest_1samp([55, 55, 73], 0).confidence_interval()
    assert (steady.score, steady.score_low, steady.score_high) == pytest.approx((61, *interval))
    assert (steady.worst_problem, steady.worst_score) == ("polle", 52)
    assert table.loc["harmful", "worst_score"] == -110
    assert table.loc["picky", "worst_problem"] == "polle"
    assert found.gaps.loc["picky", "polle"] == "not applicable"


@given(
    st.lists(st.floats(-500, 100), min_size=6, max_size=6),
    st.lists(st.sampled_from([None, "failed", "not applicable"]), min_size=6, max_size=6),
)
def test_refusing_or_failing_never_beats_trying(scores, instead):
    shy = np.array([gap or score for score, gap in zip(scores, instead, strict=True)], object)
    table = ranked({"tries": np.reshape(scores, (2, 3)), "shy": shy.reshape(2, 3)}).table
    scored = table.set_index("agent")["score"]
    assert scored["shy"] <= scored["tries"] + 1e-9


def test_an_agent_too_large_for_memory_cannot_take_the_problem(tmp_path):
    study = Study(horizon=100, covariates=4000, patients=20, agents=["joint"], seeds=1)
    (run,) = benchmark(study, tmp_path).itertuples()
    assert run.status == "not applicable" and "memory" in run.error


def test_in_the_demo_swl_finds_the_stages_that_matter(tmp_path):
    settings = catalogue.suite_settings("demo") | {
        "seeds": 2,
        "eval_patients": 2000,
        "curve_patients": 0,
    }
    runs = benchmark(Study(**settings), tmp_path)
    for run in runs[runs["agent"] == "swl-shared"].itertuples():
        assert set(np.argsort(run.stage_weights)[-2:]) == set(np.argsort(run.true_weights)[-2:])
    means = runs.groupby("agent")["score"].mean()
    assert means["swl-shared"] > means["sal-shared"] + 1
    assert (tmp_path / "plots" / "total-weights.png").exists()


def test_refreshing_one_agent_keeps_the_others_runs_and_their_versions():
    kept = StoredRuns.shipped("core-1")
    about = kept.about | {"code": {"sal": "new"}, "versions": {"stagewise": "9"}}
    new = kept._replace(
        about=about, runs=[[*row[:3], 7.0, *row[4:]] for row in kept.runs if row[2] == "sal"]
    )
    before, after = (
        pd.DataFrame(one.records()).set_index("agent") for one in (kept, standard.merged(new, kept))
    )
    assert len(after) == len(before) and set(after.loc["sal", "value"]) == {7}
    assert after.loc["sal", "versions"].iloc[0] == {"stagewise": "9"}
    pd.testing.assert_frame_equal(after.loc["bowl"], before.loc["bowl"])
    wider = new._replace(about=about | {"figures": stored_runs.FIGURES}, runs=[])
    later = pd.DataFrame(standard.merged(wider, kept).records()).set_index("agent")
    assert list(later.loc["bowl", "score"]) == list(before.loc["bowl", "score"])
    assert later.loc["behavior", "reference"].all() and not later.loc["bowl", "reference"].any()
    with pytest.raises(StagewiseError, match="other logs"):
        standard.merged(new._replace(logs=new.logs[::-1]), kept)


def test_no_leaderboard_s_propensities_tell_the_oracle_s_action():
    boards = [suite(name) for name in suites() if catalogue.suite_settings(name).get("leaderboard")]
    for cell in (cell for board in boards for cell in board.cells):
        shown = cell.get("logged_propensities", True)
        if shown and cell["behavior"].startswith(("match:", "epsilon:", "softmax:", "noise:")):
            assert len(cell_log(cell | {"patients": 50}, 0).propensities.unique()) == 1, cell
    assert boards
