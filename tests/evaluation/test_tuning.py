"""Trials, and the three rankings that come from them."""

import json
import math

import numpy as np
import pandas as pd
import pytest
import torch
from folders import invented_runs, suite
from helpers import always

from stagewise.agents import SAL, draw_trials
from stagewise.agents.appraisal import Appraiser
from stagewise.core import StagewiseError, as_policy
from stagewise.envs import Dynamics, Outcome
from stagewise.evaluation import (
    Study,
    benchmark,
    compare_agents,
    export_results,
    freeze,
    load_results,
    load_task,
    load_tasks,
    rank_agents,
    tune,
)
from stagewise.evaluation.benchmark.plan.criteria import SCORE
from stagewise.evaluation.benchmark.plan.suites import Suite
from stagewise.evaluation.benchmark.rank import budgets
from stagewise.evaluation.benchmark.rank.pool import Pool
from stagewise.evaluation.benchmark.rank.ranking import rank

pytestmark = pytest.mark.usefixtures("small_models", "undrawn")


def pool_of(scores, estimates=None, **columns):
    """`scores` are `[trial][problem][seed]`, of one agent. So are the further columns."""
    problems = [f"p{number}" for number in range(len(scores[0]))]
    runs = invented_runs(dict(enumerate(scores)), problems)
    place = list(zip(runs["agent"], runs["order"], runs["seed"], strict=True))
    columns["own_estimate"] = np.full(np.shape(scores), np.nan) if estimates is None else estimates
    further = {name: [own[t][p][s] for t, p, s in place] for name, own in columns.items()}
    return Pool(runs.assign(trial=runs["agent"], agent="a", track="t", **further), {}, SCORE)


def aggregate(pool, choice, trials=None):
    return rank(pool.chosen(choice, trials), SCORE, {}).table["score"].item()


def picks(pool, choice):
    return (
        pool.chosen(choice).pivot(index="problem", columns="seed", values="trial").values.tolist()
    )


def test_settings_that_differ_only_by_noise_gain_nothing_from_tuning():
    scores = np.random.default_rng(0).normal(50, 10, (12, 150, 5))
    pool = pool_of(scores)
    assert abs(aggregate(pool, "tuned") - 50) < 1.2  # three standard errors
    assert scores.mean(axis=2).max(axis=0).mean() > 56  # what a choice on all seeds would claim


@pytest.mark.parametrize("seed", range(3))
def test_the_choices_are_those_of_a_plain_loop(seed):
    rng = np.random.default_rng(seed)
    scores, estimates = rng.normal(0, 90, (2, 6, 3, 4))
    counted, pool = scores.clip(-100), pool_of(scores, estimates)
    curve = budgets.by_budget(pool, "t", rank(pool.chosen("tuned"), SCORE, {}))
    for trials in range(1, 7):
        tuned, offline = [], []
        for p, s in np.ndindex(3, 4):
            others = np.delete(counted[:trials, p], s, axis=1).mean(axis=1)
            tuned.append(counted[others.argmax(), p, s])
            offline.append(counted[estimates[:trials, p, s].argmax(), p, s])
        expected = pytest.approx([np.mean(tuned), np.mean(offline)])
        assert [aggregate(pool, choice, trials) for choice in ("tuned", "offline")] == expected
        assert list(curve.loc[trials - 1, ["tuned", "chosen_offline"]]) == expected
    assert aggregate(pool, "default") == pytest.approx(counted[0].mean())
    assert list(pool.best().sort_values("problem")["trial"]) == list(counted.mean(2).argmax(0))


def test_the_offline_choice_is_the_same_whatever_the_true_scores():
    first, second, estimates = np.random.default_rng(0).normal(50, 20, (3, 5, 4, 3))
    one, other = pool_of(first, estimates), pool_of(second, estimates)
    assert picks(one, "offline") == picks(other, "offline") == estimates.argmax(axis=0).tolist()
    assert picks(one, "tuned") != picks(other, "tuned")


def test_with_nothing_to_choose_by_it_is_the_default():
    assert picks(pool_of([[[1.0]], [[9.0]]]), "tuned") == [[0]]
    assert picks(pool_of([[[1.0, 1.0]], [[9.0, 9.0]]]), "offline") == [[0, 0]]


def test_a_failed_trial_counts_as_the_floor_and_an_unfinished_one_not_at_all():
    pool = pool_of([[[-5.0, -5.0, -5.0]], [["failed", "failed", 3.0]], [[90.0, 90.0, None]]])
    assert picks(pool, "tuned") == [[1, 1, 1]] and aggregate(pool, "tuned") == 1
    assert pool.unfinished == {"a": 1}


def test_under_a_limit_the_offline_choice_keeps_it_or_comes_nearest():
    shape, values = (3, 1, 2), [[[1, 1]], [[2, 2]], [[9, 9]]]
    costs = [[[1.0, 3.0]], [[2.0, 4.0]], [[2.1, 5.0]]]
    pool = pool_of(np.zeros(shape), values, own_cost_estimate=costs, limit=np.full(shape, 2.0))
    assert picks(pool, "offline") == [[1, 0]]


def test_an_option_s_effect_is_measured_within_each_problem():
    rows = [
        ("a", problem, level + 10 * (rate > 0.35) + 0.0, {"rate": rate, "kind": kind, "same": 1})
        for problem, level in (("p", 0), ("q", 50))
        for rate, kind in zip([0.1, 0.2, 0.3, 0.4, 0.5, 0.6], "xyzxyz", strict=True)
    ]
    found = budgets.effects(pd.DataFrame(rows, columns=["agent", "problem", "mean", "options"]))
    assert found.drop(columns="agent").values.tolist() == [
        ["rate", "0.1 to 0.3", 3, -5, 0],
        ["rate", "0.4 to 0.6", 3, 5, 2],
        *(["kind", kind, 2, 0, 2] for kind in "xyz"),
    ]


class Pays(Dynamics):
    """One of three treatments pays more than the others."""

    horizon, arms, covariates = 1, 3, 1

    def __init__(self, best=2):
        self.best = best

    def rule(self, state):
        return torch.full((len(state),), self.best)

    def advance(self, state, action, best, noise):
        return Outcome((action == best) + 0.1 * noise.normal(len(state)), state.covariates)


class Gives:
    search_space = {"arm": [0, 1, 2]}

    def __init__(self, arm=0, steps=1):
        self.arm = arm

    def fit(self, data):
        return always(self.arm)


class Plain(Gives):
    search_space = {}


def study(**keys):
    grids = [{"problem": f"pays-{best}", "best": best} for best in (1, 2)]
    sizes = {"patients": 60, "seeds": 2, "eval_patients": 300, "behavior": "uniform"}
    return Study(scenario=Pays, grid=grids, **sizes | {"agents": {"mine": Gives}} | keys)


@pytest.fixture(scope="module")
def pooled(tmp_path_factory):
    """A study without trials, which is then given them."""
    folder, events = tmp_path_factory.mktemp("pooled"), []
    first = study(agents={"mine": Gives, "plain": Plain}, options={"mine": {"steps": 5}})
    benchmark(first, folder)
    with pytest.warns(UserWarning, match="plain has no search_space"):
        runs = benchmark(first.replace(trials=12), folder, callback=events.append)
    return folder, first, runs, events


def test_a_study_ranks_its_trials_in_three_ways(pooled, tmp_path):
    folder, _, runs, _ = pooled
    scores = {by: rank_agents(folder, ranking=by)["score"] for by in budgets.COLUMNS}
    assert scores["default"]["mine"] == scores["tuned"]["plain"] < -30
    assert scores["tuned"]["mine"] == scores["offline"]["mine"] == pytest.approx(100)
    assert compare_agents(folder, "mine", "plain", ranking="tuned").difference > 130
    table = export_results(folder, tmp_path / "a.md", agents=["mine"], ranking="offline")
    assert "100.0" in table.read_text()
    shown = pd.read_csv(folder / "tables" / "total-tuning.csv").set_index("agent")
    assert shown["trials"].to_dict() == {"mine": 3, "plain": 1}
    assert shown.loc["mine", "chosen_offline"] == scores["offline"]["mine"]
    page = (folder / "report.html").read_text()
    assert page.index("Three rankings") < page.index("Track: total")
    own = runs[runs["agent"] == "mine"]
    assert set(own["steps_"]) == {5} and own["steps"].isna().all()
    assert own.groupby("trial")["arm"].first().fillna(0).sort_values().tolist() == [0, 1, 2]
    assert {"arm", "trial", "own_estimate"} <= set(pd.read_csv(folder / "results.csv"))


@pytest.mark.filterwarnings("ignore:plain has no")
def test_trials_resume_and_keep_their_meaning(pooled, monkeypatch):
    folder, first, _, events = pooled
    assert len({event.name for event in events}) == len(events) == 12  # none of plain's
    benchmark(first.replace(trials=3), folder, callback=pytest.fail)
    monkeypatch.setattr(Gives, "search_space", {"arm": [7, 8]})
    with pytest.raises(StagewiseError, match="trial . of mine was"):
        benchmark(first.replace(trials=3), folder)


@pytest.mark.usefixtures("unreported")
def test_an_estimate_rests_on_the_log_alone(tmp_path):
    """It is what that log gives outside any study, though the test patients are others."""
    runs = benchmark(
        study(trials=3, seeds=1, problems="pays-1", scored_on={"best": 2}), tmp_path / "a"
    )
    data = load_task(freeze(tmp_path / "a", tmp_path / "pays") / "pays-1").data
    runs = runs.set_index(runs["arm"].fillna(0)).sort_index()
    assert list(runs["own_estimate"]) == pytest.approx(
        [Appraiser(data, 0).value(as_policy(always(arm))) for arm in range(3)]
    )
    assert (runs["own_estimate"].idxmax(), runs["score"].idxmax()) == (1, 2)
    assert rank_agents(tmp_path / "a", ranking="offline")["score"].item() < 0


@pytest.mark.usefixtures("unreported")
@pytest.mark.parametrize("options", [{}, {"mine": {"arm": [0, 1, 2]}}])
def test_tune_gives_a_study_of_each_problem_s_best_setting_on_new_seeds(options, tmp_path):
    best = tune(
        study(agents={"mine": Gives, "random": "random"}, options=options, seeds=1),
        tmp_path / "trials",
        3,
    )
    assert set(load_results(tmp_path / "trials")["seed"]) == {500} and best.seeds == range(1)
    assert list(best.agents) == ["random", "mine-tuned"]
    runs = benchmark(best, tmp_path / "best").query("agent == 'mine-tuned'")
    assert list(runs["arm"]) == [1, 2] and list(runs["score"]) == pytest.approx([100, 100])


def test_a_sweep_is_one_agent_of_the_tuned_ranking(tmp_path, request):
    runs = benchmark(study(options={"mine": {"arm": [1, 2]}}, trials=5), tmp_path)
    assert len(runs) == 8
    assert list(rank_agents(tmp_path).index) == ["mine[arm=1]", "mine[arm=2]"]
    assert rank_agents(tmp_path, ranking="tuned")["score"].to_dict() == {"mine": pytest.approx(100)}
    run = request.getfixturevalue("run")  # which leaves the folder that this file is imported from
    (row,) = json.loads(run("report", tmp_path, "--json"))["tuning"]["total"]
    assert (row["trials"], row["tuned"]) == (2, pytest.approx(100))


def test_the_command_takes_trials_under_a_limit(run, tmp_path):
    problem = "--scenario sepsis --horizon 2 --limit drugs=1 --patients 60 --eval-patients 100"
    assert "chosen offline" in run(
        f"benchmark {problem} --agents dwols --seeds 1 --trials 2 --out r"
    )
    estimates = load_results(tmp_path / "r")[["own_estimate", "own_cost_estimate"]]
    assert estimates.notna().sum().tolist() == [2, 2]
    assert "| dwols |" in run("report r --ranking offline")
    assert "Unknown ranking" in run("report r --ranking best", status=2)


def test_a_problem_with_doses_has_the_space_for_doses():
    design = Study(scenario=["polle", "dose"], agents="dwols", trials=2)._design
    assert ["reach" in trials[1] for trials in design.trials.values()] == [False, True]


def test_submitted_trials_meet_as_many_of_a_frozen_rival_s(pooled, tmp_path):
    board, folder = freeze(pooled[0], tmp_path / "pays"), tmp_path / "results"
    tasks = load_tasks(board)
    for trial, arm in enumerate([0, 1]):
        for task in tasks:
            task.submit(always(arm), folder, "loop", trial=trial, options={"arm": arm})
    runs = load_results(folder)
    assert runs.groupby("agent")["trial"].max().to_dict() == {"loop": 1, "mine": 1, "plain": 0}
    assert runs.query("agent == 'loop'")["own_estimate"].notna().all()
    tuned, default = (rank_agents(folder, ranking=by)["score"] for by in ("tuned", "default"))
    assert tuned["loop"] > default["loop"] + 50 and tuned["mine"] > default["mine"] + 50
    with pytest.raises(StagewiseError, match="Trial 1 of loop had the options"):
        tasks[0].submit(always(2), folder, "loop", trial=1, options={"arm": 2})
    tasks[0].submit(always(2), folder, "loop", trial=4)
    with pytest.warns(UserWarning) as said:
        assert rank_agents(folder, ranking="tuned")["score"]["mine"] == pytest.approx(100)
    said = " ".join(str(one.message) for one in said)
    assert "at most 3 trials" in said and "loop has 1 unfinished" in said


@pytest.mark.filterwarnings("ignore:This is not the standard")
def test_a_sweep_stands_beside_its_agent_s_stored_default(tmp_path):
    options = {"dwols": {"ridge": [3, 30]}}
    benchmark(
        suite("core-3", problems="few-patients", seeds=2, agents="dwols", options=options), tmp_path
    )
    table = rank_agents(tmp_path, ranking="tuned")
    assert table.loc["dwols[swept]", "runs"] == "here"
    assert table.loc["dwols", "score"] == rank_agents(tmp_path).loc["dwols", "score"]


@pytest.mark.parametrize(
    ("keys", "match"),
    [
        ({"trials": 0}, "trials"),
        ({"trials": 2, "agents": [SAL(steps=2)]}, "is an instance"),
        ({"by_problem": {"pays-3": {"mine": {"arm": 1}}}}, "pays-3"),
        ({"by_problem": {"pays-1": {"yours": {"arm": 1}}}}, "yours"),
        ({"trials": 2, "agents": [], "ladder": True, "estimators": "ipw"}, "ranks estimators"),
    ],
)
def test_a_wrong_study_is_refused(keys, match):
    with pytest.raises(StagewiseError, match=match):
        study(**keys)


def test_there_is_no_tuning_without_settings(tmp_path):
    with pytest.raises(StagewiseError, match="none has a search_space"):
        tune(study(agents=[Plain]), tmp_path)
    benchmark(study(seeds=1), tmp_path)
    with pytest.raises(StagewiseError, match="--trials"):
        rank_agents(tmp_path, ranking="tuned")


def test_the_stored_trials_of_core_are_today_s_design_on_every_task():
    runs = Suite.open("core-3").stored(math.inf).runs
    tasks = len(suite("core-3").cells) * 5
    for name in ["dqn", "cql", "iql", "bcq", "spibb", "fqi", "q-learning", "dwols", "sal", "swl"]:
        own, trials = [run for run in runs if run.agent == name], draw_trials(name, 12)
        assert len(own) == 12 * tasks and all(run.drawn == trials[run.trial] for run in own)
        assert all(run.own_estimate is not None for run in own if run.status == "ok")
