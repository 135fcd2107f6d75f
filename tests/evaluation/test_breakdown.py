"""A leaderboard whose problems have questions, tags and their own feedback."""

import pandas as pd
import pytest
from folders import stored_standings, suite
from scipy import stats

from stagewise.core import StagewiseError
from stagewise.evaluation import Study, benchmark, compare_agents
from stagewise.evaluation.benchmark.plan.problems import cell_log
from stagewise.evaluation.benchmark.plan.suites import Suite
from stagewise.evaluation.benchmark.rank import breakdown
from stagewise.evaluation.benchmark.records.cell import tracks_of

pytestmark = pytest.mark.usefixtures("undrawn")
PROBLEMS = {"long-horizon": "paper-tables", "hidden-state": "epicare", "censoring": "survival"}


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    runs = benchmark(
        suite("core-2", problems=[*PROBLEMS], agents=["sal"], seeds=2, curve_patients=0), folder
    )
    return folder, runs[runs["track"] == "offline"]


def table(folder, name, index):
    return pd.read_csv(folder / "tables" / f"offline-{name}.csv", index_col=index)


def means(runs, column, scenario):
    own = runs[runs["scenario"] == scenario]
    return own.groupby("agent")[column].mean()


def test_problems_with_unlike_feedback_are_ranked_together(report):
    folder, runs = report
    own = runs[runs["agent"] == "sal"]
    assert set(own["feedback"]) == {"total", "stage"} and not own["stored"].any()
    ranked = table(folder, "leaderboard", "agent")
    assert ranked.loc["sal", "score"] == pytest.approx(own["score"].clip(lower=-100).mean())
    assert "filter" not in ranked.index
    gap = ranked.loc["sal", "score"] - ranked.loc["cql", "score"]
    assert compare_agents(folder, "sal", "cql").difference == pytest.approx(gap)
    with pytest.raises(StagewiseError, match="some problems only"):
        compare_agents(folder, "sal", "filter")


def test_one_problem_under_both_kinds_of_feedback_keeps_them_apart():
    assert tracks_of(Study(feedback=["total", "stage"])._design.cells)["stage"] == "stage"


def test_a_tag_s_score_is_the_aggregate_over_its_problems(report):
    folder, runs = report
    own = runs[runs["agent"] == "q-learning"]
    clipped = own["score"].clip(lower=-100).groupby(own["scenario"]).mean()
    tags = table(folder, "tags", "agent").loc["q-learning"]
    assert tags[["credit", "hidden", "bias"]].tolist() == pytest.approx(
        clipped[list(PROBLEMS.values())].tolist()
    )


def test_harm_stands_beside_the_score_of_stored_and_new_runs(report):
    folder, runs = report
    harms = table(folder, "harms", "agent")
    assert list(harms) == [
        "censoring",
        "censoring: death",
        "hidden-state",
        "hidden-state: adverse event",
    ]
    for agent in ("sal", "cql"):
        assert harms.loc[agent, "censoring: death"] == pytest.approx(
            100 * means(runs, "death", "survival")[agent]
        )
    assert 0 < harms.loc["cql", "hidden-state: adverse event"] < 10


def test_the_open_gap_is_to_the_reachable_reference_where_there_is_one(report):
    folder, runs = report
    found = table(folder, "headroom", "problem")
    hidden, plain = (means(runs, "score", name).dropna() for name in ("epicare", "survival"))
    reachable, hidden, plain = (
        hidden["filter"],
        hidden.drop(["filter", "behavior"]),
        plain.drop("behavior"),
    )
    assert found.loc["hidden-state", "reachable"] == pytest.approx(reachable) and reachable < 95
    assert found.loc["hidden-state", "open_gap"] == pytest.approx(
        100 - 100 * hidden.max() / reachable
    )
    assert found.loc["censoring", "open_gap"] == pytest.approx(100 - plain.max())
    other = means(runs, "score", PROBLEMS[found.loc["censoring", "most_alike"]])
    alike = stats.spearmanr(plain, other[plain.index], nan_policy="omit").statistic
    assert found.loc["censoring", "correlation"] == pytest.approx(alike)


@pytest.mark.parametrize("name", ["core-2", "core-3"])
def test_no_problem_of_core_is_solved_or_hopeless(name, tmp_path):
    found = breakdown.headroom(stored_standings(name, tmp_path).rankings["offline"], {})
    assert len(found) == 12 and found["median_score"].max() <= 85
    assert found["best_score"].min() >= 15
    assert found["correlation"].max() <= 0.86
    alike = set(found.loc[found["correlation"] > 0.85, "problem"])
    assert alike <= {"confounding", "hidden-confounding"}  # as the manual says


def test_doses_meets_those_limits_too_but_for_what_its_page_says_of_glucose(tmp_path):
    ranking = stored_standings("doses-2", tmp_path).rankings["offline"]
    found = breakdown.headroom(ranking, {}).set_index("problem")
    assert ranking.references == ["behavior"] and found["median_floor_score"].max() <= 85
    assert found.index[found["best_floor_score"] < 15].tolist() == ["adults-to-children"]
    alike = found.index[found["correlation"] > 0.85]
    assert all("glucose" in ranking.briefs[problem].tags for problem in alike)


def test_wherever_an_oracle_is_only_a_bound_a_reachable_reference_is_stored():
    for name in ("core-2", "core-3", "doses-1", "doses-2"):
        runs = Suite.open(name).stored().runs
        bounded = {run.task for run in runs if run.oracle == "upper bound"}
        assert bounded <= {run.task for run in runs if run.agent == "filter"}


def test_online_agents_are_measured_against_the_same_reachable_reference(report):
    folder, runs = report
    online = pd.read_csv(folder / "tables" / "online-headroom.csv", index_col="problem")
    reachable, found = means(runs, "score", "epicare")["filter"], online.loc["hidden-state"]
    assert found["open_gap"] == pytest.approx(100 - 100 * found["best_score"] / reachable)


def test_unseen_problems_are_new_at_each_seed():
    (cell,) = suite("core-2", problems="unseen-problems")._design.cells
    assert len({cell_log(cell, seed).covariates.shape for seed in range(5)}) > 3


def test_a_tag_narrows_a_suite():
    cells = suite("core-2", problems="coverage").cells
    assert [cell["scenario"] for cell in cells] == ["sepsis", "delayed"]


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"problem": "a", "harm": "deth"}, "Did you mean 'death'"),
        ({"problem": "a", "reachable": "filter"}, "reference of a"),
        ({"problem": "a", "tags": [1]}, "tags.0 must be text"),
        ({"tags": "bias"}, "must name it"),
    ],
)
def test_a_wrong_description_of_a_problem_is_refused(grid, message):
    with pytest.raises(StagewiseError, match=message):
        Study(scenario="survival", grid=[grid])
