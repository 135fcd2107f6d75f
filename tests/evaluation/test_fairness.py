"""A run depends on its cell, agent and seed alone, and no agent gets an edge by accident."""

import copy
import json
import pickle
import sys
import warnings
from pathlib import Path

import gymnasium as gym
import outside_agents
import pandas as pd
import pytest
from folders import suite
from helpers import always, simulator
from hypothesis import given
from hypothesis import strategies as st

from stagewise.agents import SAL, QLearning, load_policy
from stagewise.cli import main
from stagewise.core import StagewiseError
from stagewise.core.utilities.json_values import json_part
from stagewise.envs import Simulator
from stagewise.envs.adapters.metered import Meter, MeteredVectorEnv
from stagewise.evaluation import Study, benchmark, evaluate, load_results
from stagewise.evaluation.benchmark.run import estimators as estimates
from stagewise.evaluation.benchmark.run.loading import run_plan
from stagewise.evaluation.benchmark.store.headers import header_of
from stagewise.evaluation.benchmark.store.rivals import other_seeds
from stagewise.offline_data import collect

pytestmark = pytest.mark.usefixtures("undrawn")
SMALL = {"horizon": 2, "patients": 40, "eval_patients": 300}
RANKED = {"scenario": "cd4", "patients": 500, "behavior": "source", "leaderboard": "core-1"}


def own(*names):
    return [f"outside_agents:{name}" for name in names]


def run_here(name, **settings):
    return run_plan(Study(**SMALL | {"agents": own(name)} | settings)._design.plans()[0])


def test_neither_the_order_of_runs_nor_the_number_of_jobs_changes_a_result(tmp_path, monkeypatch):
    agents = [*own("Remembers", "Explores"), "sal"]
    study = Study(**SMALL, agents=agents, seeds=3)
    first = benchmark(study, tmp_path / "a")
    backward = study._design.plans()[::-1]
    monkeypatch.setattr(study._design, "plans", lambda: backward)
    second = benchmark(study, tmp_path / "b", jobs=2)
    one, other = (
        runs.set_index(["agent", "seed"]).sort_index().drop(columns="fit_seconds")
        for runs in (first, second)
    )
    assert (one["status"] == "ok").all()
    pd.testing.assert_frame_equal(one, other, check_exact=True)
    assert list(one.loc[agents[0], "info"]) == [{"logs": 1, "fits": "x"}] * 3
    # Seven steps of two stages are five of treatment, whatever the policy says.
    assert list(one.loc[agents[1], "steps"]) == [25] * 3


def test_code_that_cannot_be_forked_still_starts_afresh_and_its_settings_stay_its_own(
    tmp_path, monkeypatch
):
    (tmp_path / "threaded.py").write_text(
        "import threading, time, torch\nfrom outside_agents import Remembers\n"
        "threading.Thread(target=time.sleep, args=(600,), daemon=True).start()\n"
        "torch.set_default_dtype(torch.float64)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    study = Study(**SMALL, agents=["threaded:Remembers", "sal"], seeds=2)
    runs = benchmark(study, tmp_path / "out")
    assert [info["logs"] for info in runs["info"][:2]] == [1, 1]
    assert runs["value"][3] == run_plan(study._design.plans()[3]).value


def test_a_report_holds_only_the_seeds_that_were_asked_for(tmp_path):
    study = Study(**SMALL, agents=["q-learning", "sal"], first_seed=500, seeds=2)
    benchmark(study, tmp_path)
    runs = benchmark(study.replace(first_seed=0, seeds=1, agents=["sal"]), tmp_path)
    assert list(runs["seed"]) == list(pd.read_csv(tmp_path / "results.csv")["seed"]) == [0]
    assert list(pd.read_csv(tmp_path / "tables" / "summary.csv")["seeds"]) == [1]
    assert not (tmp_path / "tables" / "comparisons.csv").exists()
    with pytest.warns(UserWarning, match="both reporting seeds"):
        assert len(load_results(tmp_path)) == 5
    assert len(load_results(tmp_path, range(500, 502))) == 4


def test_info_and_errors_are_kept_and_privilege_is_marked(tmp_path, capsys):
    agents = own("Chatty", "Privileged", "Raises", "Greedy")
    line = ["benchmark", "--agents", ",".join(agents), "--seeds=1", "--out", str(tmp_path)]
    with pytest.raises(SystemExit, match="1"):
        main([*line, "--set=online_steps=200", *(f"--set={k}={v}" for k, v in SMALL.items())])
    said, runs = capsys.readouterr(), load_results(tmp_path).set_index("agent")
    chatty, privileged, raises, greedy = (runs.loc[name] for name in agents)
    assert chatty["status"] == "ok" and chatty["value"] < 2 and pd.isna(chatty["steps"])
    assert chatty["info"]["loss"] == [0.5, None] and chatty["info"]["3"] == {"n": 4}
    assert "model, 3.f, itself, huge" in chatty["warnings"][0]
    assert privileged["privileged"] and not chatty["privileged"] and "privileged" in said.out
    assert "is privileged" in (tmp_path / "report.html").read_text()
    source = Path(outside_agents.__file__).read_text().splitlines()
    number = 1 + next(k for k, text in enumerate(source) if "no luck" in text)
    assert f"outside_agents.py, line {number}" in said.err and raises["traceback"] in said.err
    assert "RuntimeError" in Path(raises["traceback"]).read_text()
    assert "used 192 of its budget of 200" in greedy["error"]


@given(
    st.recursive(
        st.none() | st.floats() | st.integers() | st.text() | st.binary() | st.complex_numbers(),
        lambda inner: st.lists(inner) | st.dictionaries(st.text() | st.integers(), inner),
        max_leaves=8,
    )
)
def test_what_is_kept_of_any_info_is_strict_json_and_is_kept_again(value):
    info = {"value": value}
    info["itself"] = info
    kept, _ = json_part(info)
    assert json_part(json.loads(json.dumps(kept, allow_nan=False))) == (kept, [])


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("X = 1\nY = Z\n", "NameError"),
        ("X = 1\ndef f(:\n", "SyntaxError"),
        ("\nimport no_such", "no_such"),
    ],
)
def test_an_error_on_import_shows_its_line_and_its_traceback(
    source, cause, tmp_path, monkeypatch, capsys
):
    (tmp_path / "faulty.py").write_text(source)
    monkeypatch.chdir(tmp_path), monkeypatch.setattr(sys, "path", sys.path[:])
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(SystemExit, match="2"):
        main(["fit", "log.parquet", "--agent", "faulty:Agent", "--out", "policy"])
    said = capsys.readouterr().err
    assert "faulty.py, line 2" in said and cause in said
    assert "Traceback" in Path(said.split()[-1]).read_text()


def test_an_online_agent_s_environment_has_no_oracle_and_counts_every_step():
    env = MeteredVectorEnv(4, simulator(horizon=2), 0, meter := Meter(None))
    sb3 = env.to_sb3()
    for found in (env, env.unwrapped, sb3):
        assert not any(isinstance(value, Simulator) for value in vars(found).values())
        with pytest.raises(StagewiseError, match="Expected a Simulator"):
            evaluate(always(0), found)
    env.reset()
    for peek in (env.oracle_action, env.get_state, lambda: sb3.env_method("oracle_action")):
        with pytest.raises(StagewiseError, match="neither the oracle"):
            peek()
    with pytest.raises(StagewiseError, match="counted here"):
        pickle.dumps(env)
    for one in (copy.deepcopy(env), sb3, env):
        one.step([0] * 4)
    assert env.steps == meter.steps == 12


def test_a_leaderboard_has_a_budget_and_refuses_privilege():
    assert (
        suite("core", agents=["ppo"], problems="censoring")._design.plans()[0].online_steps
        == 102_400
    )
    with pytest.raises(StagewiseError, match="privileged"):
        run_plan(Study(**RANKED, agents=own("Privileged"))._design.plans()[0])


def test_rewards_are_shown_on_the_stage_track_only():
    assert run_here("SeesRewards", feedback="stage").value
    with pytest.raises(StagewiseError, match="total feedback has no stage rewards"):
        run_here("SeesRewards")


@pytest.mark.parametrize(
    "settings",
    [
        {"agents": {"sal": outside_agents.Constant}},
        {"agents": ["joint"], "options": {"joint": {"agent": "outside_agents:Constant"}}},
        {"agents": {"filter": "sal"}},
        RANKED | {"agents": [SAL(ridge=1.0)]},
        RANKED | {"agents": ["sal"], "options": {"sal": {"steps": 5}}},
    ],
)
def test_nobody_takes_a_built_in_agent_s_name_or_row(settings):
    with pytest.raises(StagewiseError, match="another label"):
        Study(**settings)


def test_a_ranking_says_how_it_departs_from_the_standard_one():
    def departures(study):
        header = header_of(study._design, "cpu")
        return [*header.departures, *other_seeds(header, list(study.seeds))]

    assert not departures(suite("core", agents=[SAL(seed=3)]))
    others = [{"seeds": 2}, {"first_seed": 500}, {"patients": 9}, {"online_steps": 10**6}]
    for changes in [*others, {"eval_patients": 9}]:
        (said,) = departures(suite("ope-1", **changes))
        assert "not the standard ranking" in said


def test_evaluating_on_the_training_patients_draws_a_warning(tmp_path):
    problem = simulator(horizon=2)
    QLearning().fit(collect(problem, 50, seed=2)).save(tmp_path / "policy")
    ours, env = load_policy(tmp_path / "policy"), gym.make("stagewise/DTR-v0", horizon=2)
    for policy, where in ((ours, env), (always(0), problem)):
        with pytest.warns(UserWarning, match="patients of the training log"):
            evaluate(policy, where, 20)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        evaluate(ours, problem, 20, seed=3), evaluate(always(0), problem, 20, seed=3)
        evaluate(ours, simulator(horizon=2, seed=1), 20), evaluate(problem.oracle, problem, 20)


def test_a_study_s_estimates_come_from_a_log_that_the_agent_never_saw(monkeypatch):
    logs = {}
    monkeypatch.setattr(
        outside_agents.Constant, "fit", lambda _, data: logs.update(fit=data) or always(0)
    )
    monkeypatch.setattr(estimates, "_estimated", lambda _, __, data: logs.update(estimate=data))
    run_here("Constant", estimators=["ipw"])
    fit, fresh = (logs[name].covariates[:, 0, 0].tolist() for name in ("fit", "estimate"))
    assert len(fit) == len(fresh) == 40 and not set(fit) & set(fresh)
