"""Studies that rank estimators."""

import itertools
import json
import shutil

import numpy as np
import outside_estimators
import pandas as pd
import pytest
from folders import stored_run, stored_standings, suite
from helpers import ROOT, simulator
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from stagewise.cli import main
from stagewise.core import StagewiseError
from stagewise.envs import Simulator
from stagewise.evaluation import Study, benchmark, compare_agents, evaluate, load_results
from stagewise.evaluation.benchmark.records import ladder_scores
from stagewise.evaluation.benchmark.records.plans import Recipe
from stagewise.evaluation.benchmark.run.ladder import ladder, matched_ladder
from stagewise.evaluation.benchmark.run.loading import run_plan
from stagewise.offline_data import collect

pytestmark = pytest.mark.usefixtures("undrawn")
SMALL = {"ladder": True, "scenario": "smart", "patients": 60, "seeds": 2, "eval_patients": 500}
SMALL["ladder_rungs"] = "fixed"  # which is quicker to make


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 9)), min_size=1, max_size=5))
def test_regret_is_the_mean_over_every_order_and_the_correlation_is_spearman_s(pairs):
    estimates, truths = np.array(pairs, float).T
    for k in (1, 3):
        orders = (sorted(one, key=lambda pair: -pair[0]) for one in itertools.permutations(pairs))
        best = np.mean([max(truth for _, truth in order[:k]) for order in orders])
        assert ladder_scores.regret(estimates, truths, k) == pytest.approx(truths.max() - best)
    if estimates.std() and truths.std():
        expected = stats.spearmanr(estimates, truths).statistic
        assert ladder_scores.rank_correlation(estimates, truths) == pytest.approx(expected)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    estimators = {
        "truth": outside_estimators.Truth,
        "backwards": "outside_estimators:Truth",
        "constant": outside_estimators.constant,
        "<none>": lambda policy, data: float("nan"),
        "fails": "outside_estimators:fails",
        "ipw": "ipw",
    }
    study = Study(**SMALL, estimators=estimators, options={"backwards": {"sign": -1}})
    benchmark(study, out := tmp_path_factory.mktemp("ladder"))
    return out


def test_the_truth_has_no_error_or_regret_and_a_constant_has_that_of_chance(folder):
    runs = load_results(folder).set_index("estimator")
    truth, constant = runs.loc["truth"], runs.loc["constant"]
    assert (truth[["absolute_error", "regret_at_1", "regret_at_3"]] == 0).all(axis=None)
    assert np.allclose(truth[["rank_correlation", "coverage"]], 1)
    assert np.allclose(runs.loc["backwards", "rank_correlation"], -1)
    scores = pd.read_csv(folder / "estimates.csv").query("estimator == 'constant'")
    by_seed = scores.groupby("seed")["true_score"]
    assert np.allclose(constant["regret_at_1"], by_seed.max() - by_seed.mean())
    assert (constant["rank_correlation"] == 0).all() and constant["coverage"].isna().all()


def test_giving_no_estimate_or_failing_never_beats_trying(folder):
    table = pd.read_csv(folder / "tables" / "total-leaderboard.csv", index_col="estimator")
    assert table.index[0] == "truth" and set(table.index[-2:]) == {"<none>", "fails"}
    assert (table.loc[["<none>", "fails"], "absolute_error"] == 100).all()
    assert table.loc[["<none>", "fails", "constant"], "regret_at_1"].round(6).nunique() == 1
    page = (folder / "report.html").read_text()
    assert "no such column" in page and "<none>" not in page
    found = compare_agents(folder, "truth", "ipw")
    assert found.improvement == 1
    assert found.difference == pytest.approx(table.loc["ipw", "absolute_error"])


def test_an_estimator_that_counts_gains_nothing_from_the_order():
    study = Study(**SMALL | {"seeds": 30, "eval_patients": 20}, estimators=["ipw"])
    tasks = (
        task.replace(entrant=Recipe(name="outside_estimators:Counting"))
        for task in study._design.plans()
    )
    found = [ladder_scores.score_ladder(run_plan(task))["rank_correlation"] for task in tasks]
    assert abs(np.mean(found)) < 0.2


def test_a_ladder_is_matched_unless_it_says_otherwise():
    (usual,) = Study(ladder=True, estimators="ipw").cells
    assert usual["ladder_rungs"] == "matched"
    assert all(cell.ladder_rungs == "fixed" for cell in suite("ope-1")._design.cells)


def test_a_ladder_takes_no_agents_and_no_borrowed_name():
    with pytest.raises(StagewiseError, match="takes no agents"):
        suite("ope", agents=["sal"])
    with pytest.raises(StagewiseError, match="kept for the built-in estimator"):
        Study(**SMALL, estimators={"fqe": outside_estimators.constant})


@pytest.mark.parametrize("name", ["cd4", "epicare", "generated-doses", "icu-sepsis"])
def test_every_rung_acts_on_what_a_log_holds(name):
    problem = simulator(name)
    data = collect(problem, 5)
    for rung in ladder(problem):
        assert not rung.privileged and (rung.likelihoods(data) >= 0).all()


def test_the_stored_ladders_run_from_poor_to_nearly_optimal_and_the_best_choice_is_near_the_top(
    tmp_path,
):
    runs = stored_standings("ope-1", tmp_path).runs
    assert (runs["status"] == "ok").all() and runs["problem"].nunique() == 8
    for problem, own in runs.groupby("problem"):
        values = [[rung["truth"] for rung in ladder] for ladder in own["ladder"]]
        truths = np.array(
            list(map(ladder_scores.in_points, values, own["random_value"], own["oracle_value"]))
        )
        assert np.ptp(truths, axis=1).mean() > 60 and truths.max(axis=1).min() > 80
        if problem != "hidden-confounding":
            assert own.groupby("agent")["regret_at_1"].mean().min() < 10


@pytest.mark.parametrize(
    ("problem", "estimator"),
    [("short-horizon", "model-based"), ("dose", "wdr"), ("expert-log", "wpdis"), ("dose", "fqe")],
)
def test_a_stored_run_can_be_repeated(problem, estimator):
    (task,) = suite("ope-1", problems=problem, estimators=estimator, seeds=1)._design.plans()
    found, stored = run_plan(task), stored_run("ope-1", task)
    assert ladder_scores.score_ladder(found)["absolute_error"] == pytest.approx(
        ladder_scores.score_ladder(stored)["absolute_error"], abs=1
    )


def test_a_matched_rung_has_the_same_score_whatever_its_noise():
    scores, noises = [], []
    for seed in range(4):
        problem = Simulator("three-arms", seed)
        rungs = matched_ladder(problem)
        scores.append([evaluate(rung, problem, 2000).score for rung in rungs])
        noises.append([rung.epsilon for rung in rungs])
    assert np.ptp(noises, axis=0).min() > 0.08 and np.median(np.ptp(scores, axis=0)) < 5
    assert abs(stats.spearmanr(np.ravel(noises), np.ravel(scores)).statistic) < 0.3
    best, *_, third = np.sort(np.mean(scores, axis=0))[:-4:-1]
    assert best > 70 and best - third < 12 and np.min(scores) < 10


def test_a_stored_run_on_a_matched_ladder_with_frozen_policies_can_be_repeated():
    (task,) = suite("ope-2", problems="short-horizon", estimators="wpdis", seeds=1)._design.plans()
    found, stored = (
        [(rung.truth, rung.value) for rung in run.ladder]
        for run in (run_plan(task), stored_run("ope-2", task))
    )
    np.testing.assert_allclose(found, stored, atol=0.1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ladder_rungs": "even"}, "Unknown ladder_rungs"),
        ({"ladder_rungs": "matched", "ladder": False}, "for a study of estimators"),
        ({"frozen_policies": "dose", "ladder_rungs": "fixed"}, "needs ladder_rungs"),
        ({"ladder_rungs": "matched", "frozen_policies": "doses"}, "Did you mean 'dose'"),
        ({"ladder_rungs": "matched", "frozen_policies": "dose"}, "gives doses"),
    ],
)
def test_a_wrong_ladder_is_refused(changes, message):
    with pytest.raises(StagewiseError, match=message):
        Study(**SMALL | changes, estimators="ipw")


def test_the_example_is_ranked_among_the_stored_estimators(tmp_path, monkeypatch, capsys):
    shutil.copy(ROOT / "examples" / "my_estimator.py", tmp_path)
    monkeypatch.chdir(tmp_path)
    flags = "--suite ope --estimators my_estimator:estimate --problems dose,short-horizon --seeds 1"
    with pytest.raises(SystemExit, match="0"):
        main(["benchmark", *flags.split(), "--json"])
    printed = json.loads(capsys.readouterr().out)
    rows = {row["estimator"]: row for row in printed["leaderboard"]["stage"]}
    assert not printed["standard"] and printed["out"] == "results/ope-2-dose-short-horizon"
    assert rows["my_estimator:estimate"]["absolute_error"] < 30 and "stored" in rows["fqe"]["runs"]
