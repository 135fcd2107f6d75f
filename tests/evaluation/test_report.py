import re

import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, trial
from scipy import stats

from stagewise.agents import load_policy
from stagewise.core import StagewiseError
from stagewise.core.pages.page import write_table
from stagewise.evaluation import Study, analyze, benchmark
from stagewise.evaluation.benchmark.rank import intervals
from stagewise.evaluation.benchmark.report import comparisons, estimates
from stagewise.evaluation.benchmark.store.results import SETTING
from stagewise.offline_data import read_cohort

pytestmark = pytest.mark.usefixtures("small_models")


def test_intervals_agree_with_scipy_and_the_iqm_ignores_outliers():
    values = np.random.default_rng(0).normal(size=40)
    theirs = stats.bootstrap(
        (values,), np.mean, method="percentile", random_state=0
    ).confidence_interval
    assert intervals.mean(values)[1:] == pytest.approx(tuple(theirs), abs=0.03)
    assert intervals.interquartile_mean(np.array([-99, 1, 2, 3, 4, 5, 6, 999.0]))[0] == 3.5


def test_comparisons_are_paired_and_never_cross_tracks():
    runs = pd.DataFrame(
        {
            "agent": ["a"] * 4 + ["b"] * 4 + ["c"],
            "seed": [0, 1, 2, 3] * 2 + [0],
            "status": "ok",
            "setting": "s",
            "stored": False,
            "reference": False,
        }
        | {"value": [10, 20, 30, 40, 9, 19, 30, 38, 99], "track": ["total"] * 8 + ["stage"]}
    ).assign(score=np.nan, oracle_value=1.0, random_value=1.0)
    (row,) = comparisons.compare(runs).itertuples()
    assert (row.agent, row.against, row.difference, row.improvement) == ("a", "b", 1, 0.875)
    interval = (row.difference_low, row.difference_high)
    assert interval == pytest.approx(stats.ttest_1samp([1, 1, 0, 2], 0).confidence_interval())


def test_comparisons_follow_the_score_where_the_value_s_noise_says_otherwise():
    runs = pd.DataFrame(
        {"agent": [*"aabb"], "seed": [0, 1] * 2, "score": [30, 34, 10, 12], "value": [1, 1, 2, 2]}
    ).assign(status="ok", setting="s", track="total", oracle_value=10, random_value=0)
    (row,) = comparisons.compare(runs.assign(stored=False, reference=False)).itertuples()
    assert (row.agent, row.improvement, row.score_difference) == ("a", 1, 21)
    assert row.difference == pytest.approx(2.1)
    assert row.p_value == pytest.approx(stats.ttest_rel([30, 34], [10, 12]).pvalue)


def test_text_stays_text_in_every_table_format(tmp_path):
    write_table(pd.DataFrame({"name": ["=a_b|<i>%\\"], "value": [0.5]}), tmp_path / "t")
    assert "'=a_b" in (tmp_path / "t.csv").read_text()
    assert r"=a\_b\|\<i\>%\\ | 0.500" in (tmp_path / "t.md").read_text()
    assert (
        r"=a\_b\textbar{}\textless{}i\textgreater{}\%\textbackslash{} & 0.500"
        in (tmp_path / "t.tex").read_text()
    )


def test_a_report_has_its_tracks_plots_estimators_and_the_paper_s_figures(tmp_path):
    where = {"horizon": 2, "patients": 80, "important_stages": 1}
    study = Study(
        horizon=2,
        patients=80,
        important_stages=[0, 1],
        feedback=["total", "stage"],
        curve_patients=0,
        seeds=2,
        eval_patients=300,
        agents=["sal", "swl", "ppo", "random"],
        options={"swl": {"attention_steps": 5}, "ppo": {"steps": 128}},
        estimators=["snipw", "k-ipwe:1"],
        paper=[{"where": where, "value": {"sal": 0.123}}],
    )
    runs = benchmark(study, tmp_path)
    assert (runs["status"] == "ok").all()
    assert (
        runs.loc[runs["agent"] == "ppo", ["feedback", "steps"]].to_numpy().tolist()
        == [["online", 128]] * 4
    )
    summary = pd.read_csv(tmp_path / "tables" / "summary.csv").dropna(subset="paper_value")
    assert summary[["track", "setting", "agent"]].to_numpy().tolist() == [
        ["total", "important_stages=1", "sal"]
    ]
    plots = {
        f"total-{name}.{suffix}"
        for name in ("value", "profile", "weights", "estimators")
        for suffix in ("png", "pdf")
    }
    assert plots <= {path.name for path in (tmp_path / "plots").iterdir()}
    page = (tmp_path / "report.html").read_text()
    titles = re.findall("<h2>(.*?)</h2>", page)
    assert titles[:3] == ["Track: total", "Track: stage", "Track: online"]
    assert all(
        link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)', page)
    )


def test_the_warnings_follow_the_result_and_a_heuristic_is_not_vouched_for(tmp_path):
    agents = ["sal", "outside_agents:Raises"]
    benchmark(Study(horizon=1, patients=30, agents=agents, seeds=1, eval_patients=50), tmp_path)
    page = (tmp_path / "report.html").read_text()
    result, failed, *further = re.findall("<h2>(.*?)</h2>", page)
    assert (result, failed) == ("outside_agents:Raises against the baselines", "1 of 2 runs failed")
    assert further.index("Track: total") < further.index("Learning curves: total")
    assert "near the optimum" not in page


def test_estimators_are_scored_by_their_definitions():
    found = [{"value": v, "interval": (v - 1.5, v + 1.5), "size": 4} for v in (2, 4, 3)] + [None]
    runs = pd.DataFrame({"value": [1, 2, 3, 4], "estimates": [{"ipw": f} for f in found]})
    (row,) = estimates.score_estimators(
        runs.assign(
            **dict.fromkeys([*SETTING, "setting", "changes", "agent", "problem", "track"], "s"),
            seed=0,
            oracle_value=9,
            random_value=0,
        )
    ).itertuples()
    assert (row.bias, row.rmse**2, row.coverage, row.rank_correlation) == pytest.approx(
        (1, 5 / 3, 2 / 3, 0.5)
    )
    assert row.unmatched == 1


@pytest.mark.parametrize("minimize", [False, True])
def test_an_analysis_finds_a_real_gain_in_the_outcome_s_own_units(minimize):
    frame, sign = trial(600, 2).drop(columns="pulse"), -1 if minimize else 1
    cohort = read_cohort(
        frame.assign(score=50 + 10 * sign * frame["score"]), minimize=minimize, **COLUMNS
    )
    found = analyze(cohort, ["sal"], splits=6)
    summary = found.summary.set_index("regime")
    for method in ("snipw", "dr"):
        assert summary.loc["sal", method] == pytest.approx(50 + 20 * sign, abs=4)
        assert summary.loc[
            ["observed care", "always no", "no then yes"], method
        ].tolist() == pytest.approx([50] * 3, abs=5)
    assert found.best == "sal" and "estimated to beat the observed care" in found.conclusion
    assert found.splits["split"].max() == 6


def test_an_analysis_says_when_it_cannot_conclude_and_keeps_text_inert(tmp_path):
    frame = trial(24, 4).rename(columns={"level": "<script>"})
    frame = frame.assign(
        patient="=" + frame["patient"], drug=frame["drug"].replace("yes", "@$x^{$")
    )
    found = analyze(
        read_cohort(frame, **COLUMNS), {"sal": {}, "joint": {"sweeps": 2}}, tmp_path, splits=2
    )
    page = (tmp_path / "report.html").read_text()
    assert "cannot support" in found.conclusion and found.conclusion in page
    assert "research tool" in page and "No unmeasured confounding" in page
    assert "<script>" not in page and "&lt;script&gt;" in page
    written = pd.read_csv(tmp_path / "recommendations.csv")
    assert written["id"].str.startswith("'=").all() and set(written["given"]) == {"no", "'@$x^{$"}
    assert load_policy(tmp_path / "policies" / "sal.policy").preparation is not None


def test_covariates_that_leak_are_pointed_out():
    frame = trial(200, 2).drop(columns="pulse")
    dose = 5.0 * (frame["drug"] == "yes") + frame["level"].abs() / 10
    frame = frame.assign(copy=2 * frame["score"], dose=dose)
    with pytest.raises(StagewiseError, match="read off copy,"):
        analyze(read_cohort(frame, **COLUMNS), ["q-learning"])
    found = analyze(read_cohort(frame, **COLUMNS, covariates=["dose"]), ["q-learning"])
    assert any("read off dose" in caution for caution in found.cautions)
