import dataclasses
import re
import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from folders import invented_runs, stored_run, stored_standings, suite, with_other_logs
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
from stagewise.evaluation.benchmark.plan.problems import cell_log, same_log, signature
from stagewise.evaluation.benchmark.plan.suites import Suite
from stagewise.evaluation.benchmark.rank.ranking import rank
from stagewise.evaluation.benchmark.records.names import CONTROLS
from stagewise.evaluation.benchmark.run.loading import run_plan
from stagewise.evaluation.benchmark.store import rivals
from stagewise.evaluation.benchmark.store.headers import header_of
from stagewise.evaluation.benchmark.tasks import task_suites

pytestmark = pytest.mark.usefixtures("undrawn")
CLASSICS = {"scenario": ["cd4", "polle"], "patients": 500, "behavior": "source"}


def small(**changes):
    return Study(**CLASSICS | {"leaderboard": "core-1", "seeds": 2, "agents": []} | changes)


def test_the_bare_name_means_the_newest_version(tmp_path, monkeypatch):
    assert Study.suite("core").settings["name"] in suites()["core"]
    for name in ("core-2", "core-10", "sample-size"):
        (tmp_path / name).mkdir(), (tmp_path / name / "suite.toml").touch()
    monkeypatch.setattr(catalogue, "BUILT_IN", tmp_path)
    assert Suite.open("core").name == "core-10"
    assert Suite.open("core-2").name == "core-2"


def test_every_suite_and_study_file_is_valid(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    for name in {Suite.open(name).name for name in suites()}:
        fewer = {"core": 5, "doses": 5, "safe": 5, "timing": 5, "ope": 5, "demo": 10}
        seeds = 3 if name == "doses-1" else fewer.get(name.partition("-")[0], 50)
        assert len(suite(name).seeds) == seeds and suite(name).cells
    monkeypatch.setattr("stagewise.envs.problems.glucose.GlucoseSettings.horizon", 2)  # for speed
    for path in (ROOT / "benchmarks" / "studies").glob("*.toml"):
        assert Study.load(path)._design.plans()
    assert len(Study.suite("sample-size").replace(agents=["sal"], seeds=2)._design.plans()) == 18


@pytest.mark.parametrize("name", task_suites())
def test_every_agent_is_stored_for_every_cell_and_this_installation_may_use_them(name):
    """A superseded suite needs no more runs than it has. One seed's logs are drawn."""
    design = suite(name)._design
    stored = design.suite.stored().of(design.cells)
    assert not rivals.other_log(stored, [(cell, 0) for cell in design.cells])
    assert not header_of(design, "cpu").departures
    runs = [run for run in stored.runs if run.agent not in design.grids.reachable]
    agents = {run.agent for run in runs}
    assert len(runs) == len(agents) * len(design.cells) * design.settings.seeds
    if Suite.open(name.rpartition("-")[0]).name == name:
        kind = "doses" if cell_log(design.cells[0], 0).doses else "arms"
        others = ["behavior", *design.settings.variants, *(CONTROLS if design.controls else ())]
        ours = design.settings.rivals or agents_with(**{kind: True}, keeps_limits=False)
        assert agents == {*ours, *others}


def test_a_leaderboard_that_names_its_rivals_runs_those_alone():
    study = suite("safe-1", problems="one-drug-1.3", rivals=["caps", "bc"], seeds=1)
    assert set(study._design.with_rivals().entries) == {"bc", "caps", "behavior"}
    with pytest.raises(StagewiseError, match=r"'cap'.*caps"):
        study.replace(rivals="cap")


@pytest.mark.parametrize(
    ("name", "problem", "agent"),
    [
        ("core-1", "paper-mixed", "sal"),
        ("core-1", "smooth", "joint"),
        ("core-3", "few-patients", "auto"),
        ("core-1", "icu-sepsis", "tabular"),
        ("core-3", "mixed-log", "q-learning"),
        ("core-3", "few-patients", "iql"),
        ("core-3", "few-patients", "cql-finetuned"),
        ("core-3", "few-important-stages", "sal-shared"),
        ("core-3", "confounding", "sal"),
        ("core-3", "censoring", "q-learning"),
        ("core-2", "expert-log", "tabular"),
        ("core-2", "hidden-confounding", "filter"),
        ("doses-1", "unseen-doses", "sal"),
        ("doses-2", "long-dosing", "q-learning"),
        ("doses-2", "adults-to-children", "bc"),
        ("safe-1", "sepsis-trial-3", "bc-safe"),
        ("timing-1", "informative-visits", "sal"),
    ],
)
def test_stored_runs_come_out_again(name, problem, agent):
    """If an agent has changed on purpose, `make leaderboard` stores its new runs."""
    study = suite(name, agents=[agent], problems=problem, device="cpu", curve_patients=0)
    task = study._design.plans()[-1]
    again, stored = run_plan(task), stored_run(name, task)
    assert again.score == pytest.approx(stored.score, abs=0.5)
    assert again.oracle_value == pytest.approx(stored.oracle_value, rel=1e-4)
    for measure, mean in stored.measures.items():
        assert again.measures[measure] == pytest.approx(mean, abs=0.01)


def test_a_signature_overlooks_rounding_and_nothing_else():
    cell = Study(horizon=3, patients=200)._design.cells[0]
    data, other = cell_log(cell, 0), cell_log(cell, 1)

    def same(**changes):
        return same_log(*map(signature, (data, data.replace(**changes))))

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
    runs = pd.read_csv(folder / "results.csv").query("track == 'offline'")
    runs = runs[~runs["agent"].isin(["filter", *CONTROLS])]
    assert set(runs.loc[~runs["stored"], "agent"]) == {"my_agent:MeanContrast"}
    means = runs["score"].fillna(0).clip(lower=-100).groupby(runs["agent"]).mean().drop("behavior")
    own = means["my_agent:MeanContrast"]
    rows = [row.split()[:3] for row in capsys.readouterr().out.splitlines()]
    assert [str((means > own).sum() + 1), "my_agent:MeanContrast", f"{own:.1f}"] in rows
    page = (folder / "report.html").read_text()
    own, unusual, *further = (part.partition("<")[0] for part in page.split("<h2>")[1:])
    assert own == "my_agent:MeanContrast against the baselines"
    assert unusual == "Not the standard ranking"  # one seed is not the suite's five
    assert further.index("Leaderboard: offline") < further.index("Controls")
    assert page.index("<img") < page.index("worst problem</th>") and "stored, 0." in page


def test_stored_runs_of_other_logs_are_not_used_and_running_them_is_offered(tmp_path):
    copy = with_other_logs(
        "core-1", tmp_path, lambda cell, seed: (cell.scenario, seed) == ("polle", 1)
    )
    with pytest.warns(UserWarning, match=r"another log of polle \(seed 1\).*--run-built-in"):
        runs = benchmark(small(leaderboard=copy, agents=["random"]), tmp_path / "out")
    assert set(runs["agent"]) == {"random"}
    assert "--run-built-in" in (tmp_path / "out" / "report.html").read_text()
    with pytest.raises(StagewiseError, match="--run-built-in"):
        benchmark(small(leaderboard=copy), tmp_path / "nothing")
    assert not (tmp_path / "nothing").exists()
    benchmark(small(leaderboard=copy, seeds=1), tmp_path / "ranked")
    with pytest.raises(StagewiseError, match="is ranked against stored runs.*another log"):
        benchmark(small(leaderboard=copy), tmp_path / "ranked")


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
    ("changes", "note"),
    [
        ({"first_seed": 500}, "No runs are stored for these settings at seeds 500 and 501"),
        (
            {"first_seed": 4, "seeds": 50},
            "of seed 4 alone, since core-1 stores no .* seeds 5 to 53",
        ),
        ({"patients": 499}, "No runs are stored"),
        ({"patients": [499, 500]}, "stored for cd4, n=499, polle, n=499, so the ranking leaves"),
        ({"eval_patients": 100}, "scored on 10,000"),
    ],
)
def test_a_changed_study_is_told_what_that_means(changes, note):
    design = small(**changes)._design
    header, stored = header_of(design, "cpu"), design.suite.stored().of(design.cells)
    (said,) = rivals.shortfalls(header, design.problem_names, stored, header.seeds)
    assert re.search(note, said)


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
    monkeypatch.setattr(catalogue, "BUILT_IN", tmp_path)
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
    assert table.loc["harmful", ["score", "worst_score"]].tolist() == pytest.approx([140 / 6, -110])
    assert table.loc["picky", "worst_problem"] == "polle"
    assert found.gaps.loc["picky", "polle"] == "not applicable"


@given(
    st.lists(
        st.floats(-500, 100) | st.sampled_from(["failed", "not applicable"]), min_size=6, max_size=6
    )
)
def test_a_run_counts_as_what_it_is_down_to_minus_100_and_a_failure_as_the_floor(runs):
    (row,) = ranked({"mine": np.array(runs, object).reshape(2, 3)}).table.itertuples()
    counted = [0 if isinstance(run, str) else max(run, -100) for run in runs]
    assert row.score == pytest.approx(np.mean(counted), abs=1e-9)


def test_a_task_without_a_score_counts_for_nobody():
    found = ranked({"a": [[10, 20], [np.nan, 50]], "b": [[30, 30], ["failed", 70]]})
    assert found.table.set_index("agent")["score"].to_dict() == {"b": 40, "a": 22.5}
    assert found.gaps.loc["a", "polle"] == "no score"


def test_the_stored_rankings_show_harm(tmp_path):
    standings = stored_standings("core-3", tmp_path)
    ranking, runs = standings.rankings["offline"], standings.runs.query("track == 'offline'")
    assert ranking.counted.loc["confounding", "bc"].mean() == pytest.approx(-12.6, abs=0.05)
    scores = runs.pivot(index=["problem", "seed"], columns="agent", values="score")
    for agent, share in ranking.table.set_index("agent")["worse_than_log"].dropna().items():
        leads = (scores[agent] - scores["behavior"]).dropna()
        assert share == pytest.approx((leads < 0).mean())


def test_an_agent_too_large_for_memory_cannot_take_the_problem(tmp_path, unreported):
    sizes = {"horizon": 100, "covariates": 4000, "patients": 20, "eval_patients": 2}
    study = Study(**sizes, agents=["joint"], options={"joint": {"support": 0}}, seeds=1)
    (run,) = benchmark(study, tmp_path).itertuples()
    assert run.status == "not applicable" and "memory" in run.error


def test_in_the_demo_swl_finds_the_stages_that_matter(tmp_path):
    runs = benchmark(suite("demo", seeds=2, eval_patients=2000, curve_patients=0), tmp_path)
    for run in runs[runs["agent"] == "swl-shared"].itertuples():
        assert set(np.argsort(run.stage_weights)[-2:]) == set(np.argsort(run.true_weights)[-2:])
    means = runs.groupby("agent")["score"].mean()
    assert means["swl-shared"] > means["sal-shared"] + 1
    assert (tmp_path / "plots" / "total-weights.png").exists()


def test_refreshing_one_agent_keeps_the_others_runs_and_their_versions(tmp_path):
    script = runpy.run_path(ROOT / "benchmarks" / "leaderboard.py")
    kept, changes = (
        Suite.open("core-1").stored(),
        {"value": 7.0000001, "versions": {"stagewise": "9"}},
    )
    runs = [script["rounded"](run.replace(**changes)) for run in kept.runs if run.agent == "sal"]
    new = dataclasses.replace(kept, runs=runs)
    script["merged"](new, kept).write(tmp_path / "stored.json")
    before, after = (
        pd.DataFrame(map(dict, one.runs), [run.name for run in one.runs]).sort_index()
        for one in (kept, kept.read(tmp_path / "stored.json"))
    )
    is_new = after["agent"] == "sal"
    assert set(after.loc[is_new, "value"]) == {7}
    assert after.loc[is_new, "versions"].iloc[0] == {"stagewise": "9"}
    pd.testing.assert_frame_equal(after[~is_new], before[~is_new])
    with pytest.raises(SystemExit, match="other logs"):
        script["merged"](dataclasses.replace(new, logs=dict.fromkeys(new.logs, "")), kept)


def test_no_leaderboard_s_propensities_tell_the_oracle_s_action():
    boards = [suite(one.name) for one in catalogue.built_in_suites() if one.settings.leaderboard]
    for cell in (cell for board in boards for cell in board._design.cells):
        is_telling = cell.behavior.startswith(("match:", "epsilon:", "softmax:", "noise:"))
        if cell.logged_propensities and is_telling:
            assert len(cell_log(cell.replace(patients=50), 0).propensities.unique()) == 1, cell
    assert boards
