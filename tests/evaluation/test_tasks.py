"""A leaderboard's problems in a researcher's own training loop."""

import hashlib
import json
import runpy
import warnings

import numpy as np
import outside_agents
import pandas as pd
import pytest
import torch
import warm
from folders import suite, with_other_logs
from helpers import ROOT, always, constant_dose

from stagewise.agents import make_agent
from stagewise.cli import main
from stagewise.core import FormatError, StagewiseError
from stagewise.envs import RandomPolicy, Simulator
from stagewise.evaluation import (
    Study,
    benchmark,
    compare_agents,
    evaluate,
    load_results,
    load_task,
    load_tasks,
    rank_agents,
    write_report,
)
from stagewise.evaluation.benchmark.rank.verdicts import stored_standings
from stagewise.evaluation.benchmark.run.loading import run_plan
from stagewise.offline_data import Dataset, standard_dataset

pytestmark = pytest.mark.usefixtures("undrawn")
QUICK = ["few-patients", "censoring"]


def command(line, status=0):
    with pytest.raises(SystemExit, match=f"^{status}$"):
        main(line.split())


def stored_scores(name):
    runs = stored_standings(suite(name)._design).results.query("~track.str.endswith('online')")
    return runs.set_index(["agent", "problem", "seed"])["score"].sort_index()


@pytest.mark.parametrize(
    ("name", "agent", "exactly"),
    [("core-2", "shared-q", "censoring"), ("doses-1", "dwols", "unseen-doses")],
)
def test_an_agent_that_is_fitted_on_a_task_and_submitted_has_the_score_of_a_study(
    name, agent, exactly, tmp_path
):
    """The stored runs are a study's, on a machine that may round differently."""
    as_stored = {"reach": "unlimited", "caution": 0} if name == "doses-1" else {}  # superseded
    for task in load_tasks(name, seeds=[1]):
        learner = make_agent(agent, seed=task.seed, feedback=task.feedback, **as_stored)
        policy = learner.fit(task.data)
        task.submit(policy, tmp_path, agent="mine")
    runs = load_results(tmp_path, [1]).set_index(["agent", "problem"])
    scores = runs["score"]
    assert scores["mine"].to_dict() == pytest.approx(scores[agent].to_dict(), abs=0.5)
    assert runs["submitted"]["mine"].all() and not runs["submitted"][agent].any()
    options = {"same": {"agent": agent} | as_stored}
    plan = suite(name, agents="same", options=options, problems=exactly)._design.plans()[1]
    assert scores["mine", exactly] == run_plan(plan).score


@pytest.mark.parametrize("problem", ["confounding", "few-important-stages"])
def test_a_task_s_data_is_what_fit_gets_with_nothing_that_its_problem_withholds(
    problem, monkeypatch
):
    given = []
    monkeypatch.setattr(
        outside_agents.Constant, "fit", lambda _, data: given.append(data) or always(0)
    )
    study = suite("core-3", agents="outside_agents:Constant", problems=problem)
    run_plan(study._design.plans()[2])
    task = load_task(f"core/{problem}", seed=2)
    assert task.name == f"core-3/{problem}" and task.data == given[0] and not task.data.metadata
    assert ("propensities" in task.data.to_transitions()) == (problem != "confounding")
    assert (task.data.rewards is None) == (task.feedback == "total") == (problem != "confounding")


def test_a_task_s_environment_is_its_own_instance_with_its_feedback():
    task = load_task("core-2/few-important-stages", 3)
    env, other = task.make_env(), load_task(task.name, 4).make_env()
    assert task.evaluate(as_agent(env)).score == 100 > 80 > task.evaluate(as_agent(other)).score
    assert env.reset(seed=0)[0].shape == task.data.to_transitions()["observations"].shape[1:]
    staged = task.make_env(feedback="stage")
    staged.reset(seed=0)
    assert env.step(0)[1] == 0 != staged.step(0)[1]
    assert evaluate(always(1), task.make_env(4), 50) == evaluate(always(1), env, 50)
    assert load_task("core-2/many-arms").make_env().action_space.n == 16


def as_agent(env):
    """That instance's best rule, as a plain function."""
    oracle = env.unwrapped.simulator.oracle
    return lambda seen: oracle.act(seen, None)[0]


def test_a_task_keeps_the_leaderboard_s_rules(tmp_path):
    task = load_task("core-2/many-arms")
    with pytest.raises(StagewiseError, match="privileged"):
        task.submit(outside_agents.Privileged().fit(None), tmp_path / "a", "mine")
    with pytest.raises(StagewiseError, match="no stage rewards"):
        task.evaluate(outside_agents.SeesRewards().fit(None))
    for label in ("cql", "oracle", "filter", " "):
        with pytest.raises(StagewiseError, match="label"):
            task.submit(always(0), tmp_path / "a", label)
    assert not list(tmp_path.iterdir())

    def draws(seen):
        return torch.randint(16, (len(seen),))

    assert task.evaluate(draws) == task.evaluate(draws)


def test_tasks_are_listed_seed_by_seed_and_narrowed_by_name_or_tag(capsys):
    tasks = load_tasks("core")
    assert [task.seed for task in tasks] == sorted(list(range(5)) * 12)
    some = load_tasks("core-2", np.arange(500, 502), problems=["coverage", "censoring"])
    assert {task.problem for task in some} == {"expert-log", "mixed-log", "censoring"}
    assert [task.seed for task in some] == [500] * 3 + [501] * 3
    command("list tasks --json")
    listed = json.loads(capsys.readouterr().out)["tasks"]
    assert len(listed) == 61 and all(load_task(name).name == name for name in listed)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: load_task("core-2/confunding"), "Did you mean 'confounding'"),
        (lambda: load_task("confounding"), "a suite and a problem"),
        (lambda: load_task("ope/dose"), "no leaderboard of agents"),
        (lambda: load_task("core-2/censoring", -1), "seed must be"),
        (lambda: load_tasks("core", seeds=3), r"range\(3\)"),
        (lambda: load_tasks("core", problems=["bais"]), "Did you mean 'bias'"),
        (lambda: standard_dataset("core-2/confounding"), r"load_task\('core-2/confounding'\)"),
        (lambda: standard_dataset("confounding"), "load_task"),
        (lambda: Simulator("core-2/confounding"), "--task core-2/confounding"),
    ],
)
def test_a_wrong_name_is_told_what_would_do(call, message):
    with pytest.raises(StagewiseError, match=message):
        call()


SUBMITTER = """
import pathlib, sys
from stagewise.envs import RandomPolicy
from stagewise.evaluation import load_tasks
folder, number = pathlib.Path(sys.argv[1]), int(sys.argv[2])
tasks = load_tasks("doses-1", problems=["nonlinear-dose"])
print("ready", flush=True)
open(0, closefd=False).readline()
for task in tasks:
    task.submit(RandomPolicy(), folder, agent=f"job-{number}")
"""


def test_eight_processes_that_submit_at_once_lose_no_run(tmp_path):
    jobs = [warm.start(SUBMITTER, tmp_path / "new", number) for number in range(8)]
    assert [job.stdout.readline() for job in jobs] == ["ready\n"] * 8
    for job in jobs:
        print(file=job.stdin, flush=True)
    for job in jobs:
        warm.output(job)
    runs = load_results(tmp_path / "new").query("submitted")
    assert runs.groupby("agent")["seed"].agg(list).to_dict() == {
        f"job-{number}": [0, 1, 2] for number in range(8)
    }


@pytest.fixture(scope="module")
def partial(tmp_path_factory):
    """`mine` has three tasks of core-2 and a tuning run, and `less` has one of those three."""
    folder, scores = tmp_path_factory.mktemp("partial"), {}
    for task in load_tasks("core-2", [0, 1, 500], QUICK)[:3]:
        policy = make_agent("q-learning", feedback="stage").fit(task.data)
        scores[task.problem, task.seed] = task.submit(policy, folder, "mine").score
    load_task("core-2/censoring", 500).submit(always(0), folder, "mine")
    load_task("core-2/censoring", 0).submit(always(0), folder, "less")
    return folder, pd.Series(scores)


def test_a_report_ranks_what_is_there_and_names_what_is_missing(partial, capsys):
    folder, mine = partial
    command(f"report {folder}")
    printed = capsys.readouterr()
    stored = (
        stored_scores("core-2")
        .unstack("agent")
        .loc[mine.index]
        .drop(columns=["behavior", "filter"])
    )
    aggregates = stored.fillna(0).assign(mine=mine).clip(lower=-100).groupby(level=0).mean().mean()
    place = (aggregates.round(4) > aggregates.round(4)["mine"] + 0.01).sum() + 1
    with pytest.warns(UserWarning, match="missing"):
        ranked = rank_agents(folder)
    assert ranked["score"].drop(["less", "behavior"]).to_dict() == pytest.approx(
        aggregates.to_dict()
    )
    assert abs(ranked.loc["mine", "rank"] - place) <= 1 and pd.isna(ranked.loc["less", "rank"])
    assert ranked["score_low"].isna().all()  # no seed has every problem but one
    for text in (printed.out + printed.err, (folder / "report.html").read_text()):
        assert "mine is missing 57 of the 60 tasks" in text and "less is missing 59" in text
        assert "seeds 2 to 4 of few-patients" in text and "seeds 1 to 4 of censoring" in text
        assert "On the one task that it has, less has rank" in text
        assert "trained outside a study" in text and "ot the standard ranking" in text
        assert "runs of seed 500 are left out" in text
    with pytest.warns(UserWarning, match="missing"):
        assert compare_agents(folder, "mine", "q-learning").difference == pytest.approx(0, abs=0.5)


def test_tuning_runs_are_reported_apart(partial, tmp_path, capsys):
    command(f"report {partial[0]} --tuning --seeds 1 --json")
    printed = json.loads(capsys.readouterr().out)
    assert [row["agent"] for row in printed["leaderboard"]["offline"]] == ["mine"]
    assert not printed["standard"] and printed["missing"]["mine"]["few-patients"] == [500]
    load_task("core-2/censoring", 501).submit(always(0), tmp_path, "mine")
    with pytest.warns(UserWarning, match="it is of seed 501"):
        assert list(rank_agents(tmp_path).index) == ["mine"]


def test_a_study_and_submissions_share_a_folder_but_no_label(tmp_path):
    task, constant = load_task("doses-1/nonlinear-dose"), constant_dose(1)
    first = task.submit(RandomPolicy(), tmp_path, "mine")
    with pytest.warns(UserWarning, match="replaces an earlier run of mine"):
        second = task.submit(constant, tmp_path, "mine")
    study = suite("doses-1", agents={"theirs": outside_agents.Raises}, seeds=1)
    runs = benchmark(study, tmp_path).set_index("agent")
    assert runs.loc["mine", "score"] == second.score != first.score
    with pytest.raises(StagewiseError, match="agent mine was"):
        benchmark(study.replace(agents={"mine": "bc"}), tmp_path)
    with pytest.raises(StagewiseError, match="A study ran 'theirs'"):
        task.submit(constant, tmp_path, "theirs")
    with pytest.raises(StagewiseError, match="holds doses-1, not core-2"):
        load_task("core-2/censoring").submit(always(0), tmp_path, "mine")


def test_a_folder_of_other_settings_or_another_s_files_takes_no_run(tmp_path):
    task = load_task("core-2/censoring")
    benchmark(suite("core-2", problems="censoring", seeds=1), tmp_path / "narrow")
    benchmark(Study(horizon=1, agents=["random"], seeds=1, eval_patients=9), tmp_path / "plain")
    (tmp_path / "results.csv").write_text("mine")
    for folder, said in {
        "narrow": "other cells",
        "plain": "the study",
        ".": "no study.json",
    }.items():
        with pytest.raises(StagewiseError, match=said):
            task.submit(always(0), tmp_path / folder, "mine")
    assert (tmp_path / "results.csv").read_text() == "mine"


def test_a_run_on_another_log_than_the_stored_ones_is_not_set_beside_them(tmp_path):
    copy = with_other_logs("doses-1", tmp_path)
    with pytest.warns(UserWarning, match="draws another log of dose"):
        load_task(copy / "nonlinear-dose").submit(constant_dose(1), tmp_path / "out", "mine")
    with pytest.warns(UserWarning, match="draws another log"):
        assert "draws another log" in write_report(tmp_path / "out").read_text()
    assert set(load_results(tmp_path / "out")["agent"]) == {"mine"}


def test_a_suite_s_logs_are_written_with_their_checksums(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command("generate --suite doses-1 --seeds 1 --out logs")
    command(
        "generate --suite core --problems confounding --tuning --seeds 2 --format d4rl --out logs"
    )
    entries = json.loads((tmp_path / "logs" / "manifest.json").read_text())["logs"]
    assert len(entries) == 5 == len(list(tmp_path.glob("logs/*/*/*")))
    for entry in entries:
        path, data = tmp_path / "logs" / entry["file"], load_task(entry["task"], entry["seed"]).data
        assert hashlib.sha256(path.read_bytes()).hexdigest() == entry["sha256"]
        if path.suffix == ".parquet":
            assert Dataset.load(path) == data and entry["doses"]["low"] == list(data.doses.low)
        else:
            np.testing.assert_equal(dict(np.load(path)), data.to_transitions())
            assert entry["seed"] >= 500 and not entry["propensities"]
    (tmp_path / "manifest.json").write_text("mine")
    command("generate --suite doses --out .", 2)
    assert (tmp_path / "manifest.json").read_text() == "mine"


@pytest.mark.parametrize("fixture", ["v7", "v10"])
def test_a_manifest_of_any_version_is_extended(fixture, tmp_path):
    manifest = (ROOT / "tests" / "fixtures" / fixture / "manifest.json").read_text()
    (tmp_path / "manifest.json").write_text(manifest)
    (old,) = json.loads(manifest)["logs"]
    (tmp_path / old["file"]).parent.mkdir(parents=True), (tmp_path / old["file"]).touch()
    command(f"generate --suite core-2 --problems few-patients --seed 1 --out {tmp_path}")
    assert json.loads((tmp_path / "manifest.json").read_text())["logs"][0] == old


def test_the_commands_generate_fit_score_and_submit_a_task(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    named = "--task core-2/few-patients --seed 3"
    command(f"generate {named} --out log.parquet")
    command("fit log.parquet --agent q-learning --feedback stage --seed 3 --out p")
    capsys.readouterr()
    command(f"evaluate p {named} --submit out --agent mine --json")
    score = json.loads(capsys.readouterr().out)["score"]
    assert score == pytest.approx(
        stored_scores("core-2")["q-learning", "few-patients", 3], abs=0.01
    )
    assert list(load_results("out").query("submitted")["score"]) == [score]
    for wrong, said in {
        f"{named} --patients 9": "--task fixes",
        "--submit out": "give --task, --submit and --agent",
        "--scenario core-2/few-patients": "--task core-2/few-patients",
        "--data core-2/few-patients": "--task core-2/few-patients",
    }.items():
        command(f"evaluate p {wrong}", 2)
        assert said in capsys.readouterr().err


def test_the_example_trains_in_plain_torch_submits_and_prints_its_rank(
    tmp_path, monkeypatch, capsys
):
    path = ROOT / "examples" / "my_training_loop.py"
    assert (
        len(path.read_text().splitlines()) < 50 and "stagewise.evaluation." not in path.read_text()
    )
    monkeypatch.chdir(tmp_path)
    some = ["few-patients", "hidden-confounding", "censoring"]
    monkeypatch.setattr("stagewise.evaluation.load_tasks", lambda name: load_tasks(name, [0], some))
    with warnings.catch_warnings(action="ignore"), torch.random.fork_rng():
        runpy.run_path(str(path), run_name="__main__")
        row = rank_agents("results/mine").loc["monte-carlo-q"]
    assert f"has rank {row['rank']} of 31" in capsys.readouterr().out and row["score"] > 30


def test_a_folder_s_header_chooses_no_code_to_run(tmp_path, monkeypatch):
    benchmark(Study(scenario="outside_problems:Ward", agents=["random"], seeds=1), tmp_path / "out")
    for path in [tmp_path / "out" / "study.json", *tmp_path.glob("out/runs/*")]:
        path.write_text(path.read_text().replace("outside_problems:", "planted:"))
    (tmp_path / "planted.py").write_text("open('ran', 'w').close()")
    monkeypatch.chdir(tmp_path), monkeypatch.syspath_prepend(tmp_path)
    assert "planted:Ward" in write_report("out").read_text() and not (tmp_path / "ran").exists()
    header = tmp_path / "out" / "study.json"
    header.write_text(header.read_text().replace("planted:Ward", "no-such-preset"))
    with pytest.raises(FormatError):
        load_results("out")
