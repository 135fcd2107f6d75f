"""One ranker, and what a leaderboard's report says."""

import json
import re
import shutil

import numpy as np
import outside_agents
import pandas as pd
import pytest
from folders import invented_runs, stored_standings, suite
from helpers import ROOT
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.colors import to_hex

from stagewise.cli import main
from stagewise.core import StagewiseError
from stagewise.core.pages.page import Section
from stagewise.evaluation import (
    Study,
    benchmark,
    compare_agents,
    export_results,
    load_task,
    rank_agents,
)
from stagewise.evaluation.benchmark.plan import criteria, fingerprint, suites
from stagewise.evaluation.benchmark.plan.criteria import SCORE, Criterion
from stagewise.evaluation.benchmark.rank.ranking import rank
from stagewise.evaluation.benchmark.report import opening
from stagewise.evaluation.benchmark.tasks import task_suites

pytestmark = pytest.mark.usefixtures("undrawn")
DEATHS = Criterion(
    column="deaths",
    title="deaths per 100 patients",
    formula=lambda runs: 100 * runs["death"],
    higher_is_better=False,
    scale=(0, 100),
    bounds=(0, 100),
    on_failure=100,
    explanation="Fewer deaths are better.",
)
SUITE = """
description = "Who keeps the most patients alive?"
leaderboard = "alive-1"
ranked_by = "deaths"
scenario = "survival"
patients = 60
behavior = "source"
seeds = 2
eval_patients = 300
grid = [{ problem = "free", censoring = "none" }, { problem = "cut", censoring = "arm" }]
"""


def test_a_new_kind_of_leaderboard_is_one_criterion_and_one_suite(tmp_path, monkeypatch, capsys):
    (tmp_path / "suites" / "alive-1").mkdir(parents=True)
    (tmp_path / "suites" / "alive-1" / "suite.toml").write_text(SUITE)
    monkeypatch.setattr(suites, "BUILT_IN", tmp_path / "suites")
    monkeypatch.setitem(criteria.CRITERIA, "deaths", DEATHS)
    monkeypatch.chdir(tmp_path)
    agents = "q-learning,outside_agents:Constant,outside_agents:Raises,oracle"
    with pytest.raises(SystemExit, match="1"):
        main(["benchmark", "--suite", "alive", "--agents", agents])
    folder = tmp_path / "results" / "alive-1"
    runs = pd.read_csv(folder / "results.csv")
    deaths = (100 * runs["death"]).fillna(100).groupby(runs["agent"]).mean().sort_values()
    with pytest.warns(UserWarning, match="No runs are stored"):
        ranked = rank_agents(folder)
        table = export_results(folder, "t.md", agents=["q-learning", "outside_agents:Constant"])
    assert ranked["deaths"].to_dict() == pytest.approx(deaths.to_dict())
    best, second, last = deaths.index.drop("oracle")
    assert ranked["rank"].dropna().to_dict() == {best: 1, second: 2, last: 3}
    assert last == "outside_agents:Raises"
    assert compare_agents(folder, best, second).difference == pytest.approx(
        deaths[second] - deaths[best]
    )
    assert f"**{deaths[best]:.1f} ±" in table.read_text()
    for text in (capsys.readouterr().out, (folder / "report.html").read_text()):
        assert (
            "Fewer deaths are better" in text and "counts as 100" in text and "worst deaths" in text
        )
    assert load_task("alive/cut").data.censored.any()


def test_a_criterion_must_exist_and_suit_the_study():
    with pytest.raises(StagewiseError, match="Unknown criterion"):
        Study(ranked_by="luck")
    with pytest.raises(StagewiseError, match="ranks estimators, but this study has agents"):
        Study(ranked_by="absolute_error")


@given(st.lists(st.integers(-150, 150) | st.just("failed"), min_size=12, max_size=12))
def test_a_criterion_and_its_mirror_image_rank_alike(figures):
    tables = dict(zip("abc", np.array(figures, object).reshape(3, 2, 2), strict=True))
    runs = invented_runs(tables | {"oracle": [[100] * 2] * 2}, "pq")
    loss = Criterion(
        **vars(SCORE)
        | {"higher_is_better": False, "bounds": (-np.inf, 200), "on_failure": 100}
        | {"column": "loss", "formula": lambda runs: 100 - runs["score"]}
    )
    ours, mirror = (rank(runs, one, {}).table for one in (SCORE, loss))
    pd.testing.assert_frame_equal(
        *(one[["rank", "agent", "worst_problem"]] for one in (ours, mirror))
    )
    assert np.allclose(ours["score_low"], 100 - mirror["loss_high"])


ENDS, INTERVAL = ("", "_low", "_high"), "{:z.1f} [{:z.1f}, {:z.1f}]"


@pytest.mark.parametrize("name", [*task_suites(), "ope-1", "ope-2"])
def test_the_stored_rankings_are_those_of_the_manual(name, tmp_path):
    ranking = next(iter(stored_standings(name, tmp_path).rankings.values()))
    text, column = (ROOT / "docs" / "leaderboards.md").read_text("utf-8"), ranking.criterion.column
    rows = [
        (row["rank"], row[ranking.criterion.entrant], [row[column + end] for end in ENDS])
        for row in ranking.table.dropna(subset="rank").to_dict("records")
    ]
    superseded = json.loads((ROOT / "tests/fixtures/superseded-rankings.json").read_text())
    for _, entrant, figures in rows[: 1 if name in superseded else 3]:
        assert f"`{entrant}` {INTERVAL.format(*figures)}" in text
    if name in superseded:  # these never change
        found = [f"{rank:.0f} {who} {INTERVAL.format(*figures)}" for rank, who, figures in rows]
        assert found == superseded[name]


def test_the_digest_of_stored_runs_covers_all_that_a_run_uses_and_no_more(tmp_path, monkeypatch):
    real = fingerprint.of_built_in()
    for name in fingerprint._RUN_PACKAGES:
        shutil.copytree(
            ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("*.json", "*.pyc")
        )
    monkeypatch.setattr(fingerprint, "_locate", lambda name: tmp_path / name.split(".")[1] / "a.py")
    digests = [fingerprint.of_built_in.__wrapped__()]
    (path := tmp_path / "core" / "policy.py").write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    for changed in ("core/pages/page", "offline_data/nuisance/censoring", "envs/rollout"):
        with (tmp_path / f"{changed}.py").open("a") as file:
            file.write("X = 1\n")
        digests.append(fingerprint.of_built_in.__wrapped__())
    assert digests[0] == digests[1] == real and len(set(digests)) == 3


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--suite doses --problems nonlinear-dose", "clipped: 2,000 on nonlinear-dose"),
        ("--suite core-1 --problems cd4 --set eval_patients=50", "picked forbidden treatments"),
    ],
)
def test_the_ranking_says_when_actions_were_replaced(flags, said, tmp_path, capsys):
    line = f"benchmark {flags} --seeds 1 --agents outside_agents:Reckless --out {tmp_path}"
    with pytest.raises(SystemExit, match="0"):
        main(line.split())
    assert said in capsys.readouterr().out and said in (tmp_path / "report.html").read_text()


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """A report on two problems of unlike feedback, and each of its figures with its caption."""
    folder, figures, add_plot = tmp_path_factory.mktemp("report"), {}, Section.add_plot

    def keep(section, caption, figure, stem):
        figures.update({stem.name: (caption, figure)} if figure else {})
        add_plot(section, caption, figure, stem)

    study = suite(
        "core-2",
        problems=["many-arms", "censoring"],
        seeds=2,
        agents={"mine": outside_agents.Constant},
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Section, "add_plot", keep)
        runs = benchmark(study, folder)
    return folder, (folder / "report.html").read_text(), figures, runs


def test_a_report_opens_with_one_s_own_agent_and_describes_the_problems_that_were_run(report):
    _, page, _, runs = report
    titles = re.findall("<h2>(.*?)</h2>", page)
    assert titles[0] == "mine against the baselines" and "the best baseline" in page
    scores = runs.pivot(index=["problem", "seed"], columns="agent", values="score")
    worse = (scores["mine"] < scores["behavior"]).mean()
    assert f"own policy did better in {worse:.0%} of its runs" in page
    assert "twelve" not in page and "2 problems" in page and "16 treatments" in page
    assert "hidden-state" not in page


@pytest.mark.parametrize(("worst", "scale"), [(-50, "linear"), (-1800, "symlog")])
def test_one_disaster_leaves_the_usual_scores_much_of_the_opening_s_axis(worst, scale):
    runs = invented_runs({"mine": [[70, 80]], "rash": [[worst, worst]]}, ["a"])
    (panel,) = opening._plot(rank(runs, SCORE, {}), ["mine"], {"mine": {"marker": "o"}}).axes
    assert panel.get_xlim()[0] < worst
    to_axes = panel.transData + panel.transAxes.inverted()
    (start, _), (end, _) = to_axes.transform([(0, 0), (75, 0)])
    assert panel.get_xscale() == scale and end - start > 0.25


def test_a_track_has_one_name_and_online_agents_little_room(report):
    folder, page, figures, runs = report
    assert (
        set(re.findall(r"<h2>[\w ]+: (\w+)</h2>", page))
        == set(runs["track"])
        == {"offline", "online"}
    )
    assert set(pd.read_csv(folder / "tables" / "summary.csv")["track"]) == {"offline", "online"}
    assert all(name.startswith("offline-") for name in figures)
    assert page.count("<td>ppo</td>") == 1 and "Track: online" not in page


def test_each_agent_keeps_its_colour_and_every_colour_has_a_key(report):
    _, _, figures, _ = report
    colours = {}
    for name in ("own", "measures", "profile"):
        caption, figure = figures[f"offline-{name}"]
        (legend,) = figure.legends
        key = {
            text.get_text(): to_hex(handle.get_color())
            for text, handle in zip(legend.texts, legend.legend_handles, strict=True)
        }
        drawn = {to_hex(line.get_color()) for axes in figure.axes for line in axes.lines}
        assert drawn == set(key.values())
        assert all(colours.setdefault(label, colour) == colour for label, colour in key.items())
        assert ("only 6 of the 25 agents" in caption) == (name != "own")
    (mine,) = (t for t in figures["offline-leaderboard"][1].axes[0].texts if t.get_text() == "mine")
    assert to_hex(mine.get_color()) == colours["mine"]


def test_every_run_names_its_problem(tmp_path):
    problems, events = ["long-horizon", "few-important-stages"], []  # of one scenario
    study = suite("core-2", problems=problems, seeds=1, agents=["random"])
    runs = benchmark(study, tmp_path, callback=events.append)
    assert runs.groupby("problem")["horizon"].unique().map(list).to_dict() == {
        problems[0]: [20],
        problems[1]: [10],
    }
    assert (
        set(pd.read_csv(tmp_path / "results.csv")["problem"])
        == {e.problem for e in events}
        == {*problems}
    )
