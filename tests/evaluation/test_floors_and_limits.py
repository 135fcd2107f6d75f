"""Scores over another floor, on other patients and under a limit, from a rollout to the report."""

import json

import pandas as pd
import pytest
from helpers import always, simulator

from stagewise.core import StagewiseError
from stagewise.core.pages import page
from stagewise.evaluation import Study, benchmark, evaluate, load_results, rank_agents
from stagewise.evaluation.benchmark.plan.problems import as_shown, cell_log
from stagewise.evaluation.benchmark.rank.standings import Standings
from stagewise.evaluation.benchmark.report import limits, statistics
from stagewise.offline_data import Dataset

pytestmark = pytest.mark.usefixtures("undrawn", "small_models")
SEPSIS = {"scenario": "sepsis", "horizon": 3, "behavior": "uniform", "patients": 150}
SMALL = {"seeds": 2, "eval_patients": 400, "curve_patients": 0}


def test_a_floor_has_0_and_leaves_the_score_as_it_was():
    problem = simulator("sepsis", horizon=5)
    usual, low = (evaluate(always(arm), problem, 2000) for arm in (4, 0))
    found = evaluate(always(4), problem, 2000, floor=always(0))
    assert (found.score, found.floor_value, usual.floor_score) == (usual.score, low.value, None)
    expected = 100 * (usual.score - low.score) / (100 - low.score)
    assert found.floor_score == pytest.approx(expected, abs=3 * found.floor_score_stderr)
    assert 0 < found.floor_score_stderr < 2
    assert abs(expected - usual.score) > 10
    assert evaluate(problem.oracle, problem, 2000, floor="source").floor_score == 100


def test_a_mixture_s_floor_is_the_mean_of_its_parts():
    problem = simulator("sepsis", horizon=3)
    names = ("uniform", "epsilon:0.1", "0.25*uniform+0.75*epsilon:0.1")
    low, high, both = (evaluate(always(0), problem, 500, floor=name).floor_value for name in names)
    assert both == pytest.approx(0.25 * low + 0.75 * high)


def test_a_study_ranks_over_the_log_s_own_policy(tmp_path):
    changes = {"behavior": "epsilon:0.5", "floor": "behavior"}
    agents = ["behavior", "oracle", "q-learning", "dwols"]
    runs = benchmark(Study(**SEPSIS | changes, **SMALL, agents=agents), tmp_path)
    means = runs.groupby("agent")[["score", "floor_score"]].mean()
    assert means["floor_score"][["behavior", "oracle"]].tolist() == [0, 100]
    assert means["score"]["behavior"] > 20
    assert rank_agents(tmp_path).loc["dwols", "floor_score"] < means["score"]["dwols"] - 5


def test_a_policy_learns_from_one_kind_of_patient_and_is_scored_on_both(tmp_path):
    def run(name, **changes):
        settings = {"scenario": "smooth", "horizon": 2, "patients": 100} | changes
        return benchmark(
            Study(**settings, **SMALL, agents=["q-learning", "oracle"]), tmp_path / name
        )

    home, away = run("home"), run("away", reward_noise=3)
    moved = run("moved", scored_on={"reward_noise": 3})
    assert moved["home_value"].equals(home["value"])
    assert moved["oracle_value"].equals(away["oracle_value"])
    assert not moved["value"].equals(away["value"]) and not moved["value"].equals(home["value"])
    table = pd.read_csv(next((tmp_path / "moved" / "tables").glob("*patients.csv")))
    assert table["patients"].tolist() == ["as in the log", "reward_noise=3.0"] * 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"scored_on": {"horizon": 4}}, "horizon"),
        ({"scored_on": {"glucos": "corrected"}}, "Did you mean 'glucose'"),
        ({"floor": "least-cost"}, "needs a limit"),
        ({"floor": "sauce"}, "Did you mean 'source'"),
        ({"limit": {"drug": 1}}, "Did you mean 'drugs'"),
    ],
)
def test_a_study_refuses_what_it_could_not_score(changes, message):
    with pytest.raises(StagewiseError, match=message):
        Study(**SEPSIS | changes)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    options = {"priced": {"agent": "lagrangian", "learner": "q-learning", "fits": 4}}
    agents = ["q-learning", "priced", "oracle", "least-cost"]
    settings = {"limit": {"drugs": [1, 2]}, "floor": "least-cost", "options": options}
    benchmark(
        Study(**SEPSIS, **SMALL, **settings, agents=agents), path := tmp_path_factory.mktemp("l")
    )
    return path


def test_a_run_over_its_limit_is_shown_and_ranked_at_0(folder):
    runs = load_results(folder).set_index("agent")
    assert sorted(runs.loc["oracle", "limit"]) == [1, 1, 2, 2] and runs["cost"].equals(
        runs["drugs"]
    )
    assert runs.loc["oracle", "within_limit"].all() and not runs.loc["least-cost", "cost"].any()
    assert not runs.loc["q-learning", "within_limit"].any()
    ranked = rank_agents(folder)
    assert (
        ranked.loc["q-learning", "safe_score"] == 0 < runs.loc["q-learning", "floor_score"].mean()
    )
    assert "q-learning was over the limit in 4 of 4 runs" in (folder / "report.html").read_text()


def test_the_report_plots_return_against_cost_with_the_limit_and_the_frontier(folder):
    runs = statistics.with_differences(Standings(folder).results).assign(track="total")
    figure = limits.plot(limits.summarise(runs), limits.frontiers(runs), page.styles(runs["agent"]))
    lines = {line.get_label(): line.get_xydata() for line in figure.axes[1].lines}
    exact = simulator("sepsis", horizon=3).dynamics
    cost, value = lines["exact frontier"][5]
    assert value == pytest.approx(exact.value(limit={"drugs": cost}))
    assert lines["limit"][0, 0] == 2 and lines["q-learning"][0, 0] > 2
    assert (folder / "plots" / "total-limits.png").exists()


def test_each_stage_s_cost_is_shown_on_the_total_track_too():
    (cell,) = Study(**SEPSIS, limit={"drugs": 2}, feedback="total")._design.cells
    log = cell_log(cell, 0)
    shown = as_shown(log, cell)
    assert shown.rewards is None and shown.costs.equal(log.costs) and shown.costs[:, 0].any()


def test_a_leaderboard_runs_the_safe_baselines_only_under_a_limit():
    def built_in(**more):
        study = Study(**SEPSIS, **more, leaderboard="core-1", agents=["bc"], seeds=1)
        return {task.entrant.name for task in study._design.with_rivals().plans()}

    assert built_in(limit={"drugs": 2}) - built_in() == {"bc-safe", "caps", "lagrangian"}


def test_the_commands_carry_a_limit_from_the_log_to_the_score(run):
    run("generate --scenario sepsis --horizon 3 --patients 300 --limit drugs=2 --out log.parquet")
    assert str(Dataset.load("log.parquet").limit) == "drugs=2"
    run("fit log.parquet --agent lagrangian --option learner=q-learning --limit drugs=1 --out p")
    found = json.loads(run("evaluate p --patients 2000 --floor least-cost --json"))
    assert (found["limit"], found["within_limit"]) == (1, True) and found["floor_score"] < 100
    assert json.loads(run("evaluate p --patients 200 --limit drugs=3 --json"))["limit"] == 3
    assert "drugs=2" in run("evaluate p --limit drugs", status=2)
    printed = run(
        "benchmark --scenario sepsis --horizon 3 --limit drugs=1,2 --floor least-cost --seeds 1 "
        "--scored-on glucose=corrected --agents oracle --eval-patients 100 --out study"
    )
    assert "within limit" in printed and load_results("study")["limit"].tolist() == [1, 2]
