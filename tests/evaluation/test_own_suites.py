"""A leaderboard of one's own, and a study that extends a suite."""

import json
import sys

import outside_agents
import pandas as pd
import pytest
from folders import suite
from helpers import always
from outside_problems import Ward

from stagewise.core import StagewiseError
from stagewise.evaluation import (
    Study,
    benchmark,
    check_suite,
    freeze,
    load_task,
    load_tasks,
    rank_agents,
)
from stagewise.evaluation.benchmark.plan.suites import Suite

pytestmark = pytest.mark.usefixtures("undrawn", "unreported")
SMALL = {"patients": 40, "eval_patients": 50, "curve_patients": 0, "seeds": 2}
CLINIC = """
import torch
from stagewise.envs import Dynamics

class Clinic(Dynamics):
    horizon, covariates, arms = 2, 2, 2
    def __init__(self, slopes=(1.0, 0.0)):
        self.slopes = slopes
    def rule(self, state):
        return (state.covariates @ torch.tensor(self.slopes) > 0).long()
    def reward(self, state, action, best, noise):
        return (action == best).float() + 0.1 * noise.normal(len(state))
    def transition(self, state, action, noise):
        return noise.normal(len(state), 2)
"""
STUDY = """
scenario = "my_clinic:Clinic"
behavior = "uniform"
seeds = 2
patients = 60
eval_patients = 200
agents = ["q-learning", "ridged", "outside_agents:Constant"]
options.ridged = { agent = "q-learning", regressor_ridge = 1 }
control = { ability = "x", with = "q-learning", without = { agent = "q-learning", hide = "x1" } }

[[grid]]
problem = "first"
feedback = "stage"

[[grid]]
problem = "both"
slopes = [[1.0, 0.2]]
options.ridged = { regressor_ridge = 50 }
"""


def forget(monkeypatch):
    """As in a new process, in which nobody has named the module."""
    sys.modules.pop("my_clinic", None)
    monkeypatch.setattr("stagewise.core.utilities.naming._NAMED", set())


def test_a_problem_of_one_s_own_becomes_a_leaderboard_that_every_command_takes(
    run, tmp_path, monkeypatch
):
    monkeypatch.setattr(sys, "path", sys.path[:])
    (tmp_path / "my_clinic.py").write_text(CLINIC), (tmp_path / "study.toml").write_text(STUDY)
    study = Study.load("study.toml")
    runs = benchmark(study, "results")
    assert set(runs["track"]) == {"offline"}
    forget(monkeypatch)
    assert "--suite clinic-1 --trust my_clinic" in run("freeze results --out clinic-1")
    for line in ("benchmark --suite", "check --suite", "generate --out logs --suite"):
        assert "add --trust my_clinic" in run(f"{line} clinic-1", status=2)
    with pytest.raises(StagewiseError, match="you have not named"):
        load_task("clinic-1/first")
    assert "my_clinic" not in sys.modules

    run("generate --suite clinic-1 --trust my_clinic --out logs")
    assert len(json.loads((tmp_path / "logs" / "manifest.json").read_text())["logs"]) == 4
    frozen = Study.suite("clinic-1")
    assert frozen.cells == study.cells
    for task in load_tasks(tmp_path / "clinic-1"):
        task.submit(always(0), "mine", "mine")
    ranked, before = rank_agents("mine"), rank_agents("results")
    columns = ["score", "worse_than_log"]
    pd.testing.assert_frame_equal(ranked.loc[before.index, columns], before[columns])
    assert ranked.loc["mine", "score"] == before.loc["outside_agents:Constant", "score"]
    again = benchmark(frozen.replace(agents="ridged"), "again").query("agent == 'ridged'")
    assert again["score"].tolist() == runs.query("agent == 'ridged'")["score"].tolist()
    assert not again["stored"].any()
    assert check_suite("clinic-1", seeds=3)["passed"].all()
    forget(monkeypatch)


@pytest.mark.parametrize(
    "line",
    [
        'scenario = "planted:A"',
        'family = "planted:A"',
        'behavior = "uniform+planted:A"',
        'floor = "planted:A"',
        'agents = { question = "planted:A" }',
        'estimators = "planted:A"',
        'options.sal = { learner = "planted:A" }',
        'by_problem.paper-tables.sal = { agent = "planted:A" }',
        'grid = [{ control = { ability = "x", with = "planted:1", without = "sal" } }]',
        'scenario = "os:abort"',
    ],
)
def test_a_suite_s_file_chooses_no_code_to_run(line, tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text("raise SystemExit"), monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "suite.toml").write_text(line)
    for opened in (lambda: Study.suite(tmp_path), lambda: Study(extends=tmp_path)):
        with pytest.raises(StagewiseError, match="you have not named"):
            opened()


def test_a_rival_s_code_is_not_needed_and_not_run(tmp_path):
    text = 'leaderboard = "x"\nagents = []\nhorizon = 1\nvariants.theirs = { agent = "planted:A" }'
    (tmp_path / "suite.toml").write_text(text)
    assert "theirs" not in Study.suite(tmp_path)._design.with_rivals().planned
    with pytest.raises(StagewiseError, match="kept for one of the rivals"):
        Study.suite(tmp_path).replace(agents={"theirs": "sal"})


@pytest.mark.parametrize(
    "keys",
    [
        {"dataset": "smart-v0", "patients": None, "logged_propensities": False},
        {"scenario": ["generated", "cd4"], "behavior": "source", "floor": "behavior"},
        {"scenario": "sepsis", "horizon": 2, "limit": {"drugs": [1, 2]}, "floor": "least-cost"},
        {"horizon": 1, "scored_on": {"reward_noise": 1}, "compile": True},
        {"horizon": 1, "agents": [], "ladder": True, "ladder_rungs": "fixed", "estimators": "ipw"},
    ],
)
def test_a_frozen_suite_has_the_study_s_cells_and_its_ranking(keys, tmp_path):
    keys = SMALL | {"agents": ["random", "q-learning"], "seeds": 1} | keys
    study = Study(**{key: value for key, value in keys.items() if value is not None})
    benchmark(study, tmp_path / "results")
    frozen = Study.suite(freeze(tmp_path / "results", tmp_path / "mine-1"))
    assert frozen.cells == study.cells
    assert benchmark(frozen, tmp_path / "again")["stored"].all()
    before, after = (
        rank_agents(tmp_path / name).drop(columns="runs") for name in ("results", "again")
    )
    pd.testing.assert_frame_equal(before, after)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"agents": [outside_agents.Raises]}, "Raises failed"),
        ({"agents": [outside_agents.Privileged]}, "is privileged"),
        ({"grid": [{"agents": "dwols"}, {"horizon": 2}]}, "dwols has no run on"),
        ({"feedback": ["total", "stage"]}, "one kind of feedback"),
        ({"first_seed": 500}, "these are tuning's"),
        ({"scenario": Ward(effect=2.0), "horizon": None}, "cannot be imported by that name"),
        ({"scenario": Ward, "horizon": None}, "has recorded its log"),
    ],
)
def test_a_study_that_would_make_no_fair_leaderboard_is_refused(keys, message, tmp_path):
    keys = SMALL | {"horizon": 1, "agents": "random", "seeds": 1} | keys
    benchmark(Study(**{key: value for key, value in keys.items() if value}), tmp_path / "results")
    with pytest.raises(StagewiseError, match=message):
        freeze(tmp_path / "results", tmp_path / "mine-1")
    assert not (tmp_path / "mine-1").exists()


def test_a_leaderboard_with_one_s_own_runs_is_frozen_whole_and_never_over_another(tmp_path):
    tasks = load_tasks("doses-1", [0])
    for task in tasks:
        task.submit(lambda seen: seen.last_action * 0, tmp_path / "results", "mine")
    with pytest.raises(StagewiseError, match="mine has no run on .* at seeds 1 and 2"):
        freeze(tmp_path / "results", tmp_path / "ours-1")
    stored = Suite.open(freeze(tmp_path / "results", tmp_path / "ours-1", seeds=1)).stored()
    assert {"mine", "iql"} < {run.agent for run in stored.runs}
    for out, message in {"ours-1": "never changes", "core-3": "built-in suite"}.items():
        with pytest.raises(StagewiseError, match=message):
            freeze(tmp_path / "results", tmp_path / out, seeds=1)


def test_a_study_file_extends_a_suite_with_other_options_on_some_problems(tmp_path):
    (tmp_path / "study.toml").write_text(
        """
        extends = "doses-1"
        agents = ["mine"]
        options.mine = { agent = "sal", ridge = 1, steps = 5 }
        grid = [
            { problem = "nonlinear-dose", options.mine.ridge = 9 },
            { problem = "added", scenario = "dose", patients = 20 },
        ]
        """
    )
    study = Study.load(tmp_path / "study.toml")
    assert study.cells[:3] == suite("doses-1").cells and study.settings["leaderboard"] == "doses-1"
    options = {plan.problem: plan.entrant.options for plan in study._design.plans()}
    assert options.pop("nonlinear-dose") == {"ridge": 9, "steps": 5}
    assert list(options.values()) == [{"ridge": 1, "steps": 5}] * 3
    with pytest.raises(StagewiseError, match="Did you mean 'nonlinear-dose'"):
        Study(extends="doses-1", grid=[{"problem": "nonlinear-dos", "options": {}}])


def test_a_folder_keeps_to_each_problem_s_options(tmp_path):
    def study(action):
        grids = [{"horizon": 1}, {"horizon": 2, "options": {"mine": {"action": action}}}]
        options = {"mine": {"agent": outside_agents.Constant}}
        return Study(**SMALL | {"seeds": 1}, grid=grids, agents="mine", options=options)

    benchmark(study(1), tmp_path)
    with pytest.raises(StagewiseError, match="agent mine was"):
        benchmark(study(0), tmp_path)
