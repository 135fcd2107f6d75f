"""Learning curves, sweeps, a study's logs, and comparing two agents."""

import json
import runpy

import gymnasium as gym
import numpy as np
import outside_estimators
import pandas as pd
import pytest
from folders import suite
from helpers import ROOT, always, simulator
from scipy import stats

from stagewise.agents import make_agent
from stagewise.cli import main
from stagewise.core import StagewiseError
from stagewise.core.seeding import borrowed_global_rng, derive_seed
from stagewise.evaluation import Study, benchmark, compare_agents, evaluate, load_results
from stagewise.evaluation.benchmark.run.loading import run_plan
from stagewise.offline_data import collect, standard_dataset

pytestmark = pytest.mark.usefixtures("undrawn")
CONSTANT = "outside_estimators:Constant"
SMALL = {"scenario": "smart", "patients": 60, "seeds": 2, "eval_patients": 500}


@pytest.mark.parametrize(
    ("name", "problem", "options"),
    [
        *((name, "smart", {}) for name in ("sal", "aipwe", "swl-adaptive", "cql", "iql", "dt")),
        ("swl", "smart", {"history": "lstm", "attention_steps": 2}),
        ("k-ipwl", "smart", {}),  # its pilot's fit hands over none
        ("sal", "smart", {"tune": {"ridge": [1, 10]}, "folds": 2}),
        ("td3-bc", "dose", {}),
    ],
)
def test_checkpoints_are_the_policy_on_its_way_and_change_nothing(name, problem, options):
    data, handed = collect(simulator(problem), 60), {}
    agent = make_agent(name, steps=20, **options)
    final = agent.fit(data, on_checkpoint=handed.__setitem__)
    assert list(handed) == list(range(2, 21, 2))

    def same(first, second):
        return all(part.equal(second._tensors[key]) for key, part in first._tensors.items())

    assert same(final, agent.fit(data)) and same(final, handed[20]) and not same(final, handed[2])


def test_an_online_agent_s_checkpoints_count_steps_in_the_environment():
    env, handed = gym.make_vec("stagewise/DTR-v0", 8, scenario="smart"), {}
    make_agent("dqn-online", steps=400).learn(env, on_checkpoint=handed.__setitem__)
    assert list(handed) == list(range(40, 401, 40))
    assert not handed[120]._tensors["layer0.weight"].equal(handed[400]._tensors["layer0.weight"])


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    estimators = {"truth": outside_estimators.Truth, "backwards": outside_estimators.Truth}
    options = {"mine": {"agent": CONSTANT, "arm": [0, 1], "layers": [4, 4]}}
    study = Study(
        **SMALL,
        agents=["mine"],
        estimators=estimators | {"constant": lambda policy, data: 1.0},
        options=options | {"backwards": {"sign": -1}},
    )
    out, events = tmp_path_factory.mktemp("swept"), []
    return study, out, benchmark(study, out, callback=events.append), events


def test_checkpoints_are_scored_in_the_simulator_unseen_by_the_agent(swept):
    study, out, runs, events = swept
    points = pd.read_csv(out / "curves.csv").query("seed == 1 and agent == 'mine[arm=0]'")
    problem, seed = simulator("smart", 1), derive_seed(1, "evaluate")
    expected = [evaluate(always(arm), problem, 500, seed).score for arm in (0, 1)]
    assert points["score"].tolist() == pytest.approx(expected) and expected[0] != expected[1]
    run = runs.query("seed == 1 and agent == 'mine[arm=0]'").iloc[0]
    assert run["score"] == expected[0] and "was not scored" in run["warnings"][0]
    without = run_plan(study.replace(curve_patients=0, first_seed=1)._design.plans()[0])
    assert without.curve is None and without.info["draw"] == run["info"]["draw"]
    assert (out / "plots" / "total-curves.png").exists()
    own = [event for event in events if event.name == events[0].name]
    assert [(event.kind, event.step) for event in own] == [
        ("checkpoint", 1),
        ("checkpoint", 2),
        ("run", None),
    ]
    assert len(events) == 12 and own[0].figures["score"] == own[2].figures["score"]


def test_the_report_gives_each_estimator_s_choice_and_its_cost(swept):
    _, out, runs, _ = swept
    gap = runs.groupby("seed")["score"].agg(np.ptp).mean()
    table = pd.read_csv(out / "tables" / "selection.csv", index_col="estimator")
    assert table["cost"].to_dict() == pytest.approx(
        {"truth": 0, "backwards": gap, "constant": gap / 2}
    )
    estimates = pd.read_csv(out / "estimates.csv").query("estimator == 'truth'")
    assert np.allclose(estimates["estimate"], runs["value"])
    assert runs["info"][0]["layers"] == [4, 4]


def test_lists_of_single_options_are_crossed_and_others_stay_whole():
    def labels(agent, **options):
        return list(Study(**SMALL, agents=[agent], options={agent: options}).agents)

    assert labels("sal", ridge=[1, 2], shared=[True, False], steps=3) == [
        f"sal[ridge={ridge}, shared={shared}]" for ridge in (1, 2) for shared in ("true", "false")
    ]
    assert labels("dqn", gamma=[0.5], history=["full"]) == ["dqn[gamma=0.5, history=full]"]
    assert labels("k-ipwl", phi=[0, 0, 1]) == ["k-ipwl"]
    assert len(labels(CONSTANT, sweep={"layers": [[1], [2, 2]]}, noise=[0, 1])) == 4
    for options, said in [({"ridge": [1, -1]}, "ridge must be"), ({"ridge": []}, "needs a list")]:
        with pytest.raises(StagewiseError, match=said):
            labels("sal", **options)


def test_an_estimator_can_be_added_to_a_folder_but_not_taken_from_it(tmp_path):
    study = Study(**SMALL | {"seeds": 1}, agents=["random"])
    benchmark(study, tmp_path)
    assert "ipw" in benchmark(study.replace(estimators=["ipw"]), tmp_path)["estimates"][0]
    with pytest.raises(StagewiseError, match="estimator ipw was"):
        benchmark(study.replace(estimators=["dr"]), tmp_path)


def test_a_study_takes_a_standard_dataset_a_mixture_and_a_researcher_s_behavior():
    def run(agent=CONSTANT, **keys):
        task = Study(agents=[agent], seeds=1, first_seed=3, **keys)._design.plans()[0]
        return dict(run_plan(task)) | {"code": task.code}

    data, problem = standard_dataset("smart-v0")
    found = run(dataset="smart-v0", logged_propensities=False)
    assert found["info"]["outcome"] == data.outcome.mean() and not found["info"]["propensities"]
    assert found["value"] == evaluate(always(0), problem, seed=derive_seed(3, "evaluate")).value
    with pytest.raises(StagewiseError, match="takes no patients"):
        Study(dataset="smart-v0", patients=5)
    mixed = run("behavior", scenario="delayed", horizon=1, behavior="medium-expert")
    assert mixed["score"] == pytest.approx(70, abs=2) and not mixed["code"]
    assert run("behavior", scenario="smart", behavior="outside_estimators:MostlyOne")["code"]


def test_flags_narrow_a_suite_sweep_an_option_and_keep_to_tuning_seeds(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = (
        "--suite core-1 --problems smart --tuning --seeds 1 --agents sal,random --sweep steps=0,2"
    )
    with pytest.raises(SystemExit, match="0"):
        main(["benchmark", *flags.split()])
    runs = load_results("results/core-1-smart-tuning")
    assert list(runs["agent"]) == ["sal[steps=0]", "sal[steps=2]", "random"]
    assert set(runs["seed"]) == {500} and set(runs["scenario"]) == {"smart"}
    for wrong in ("--problems smrt", "--sweep stps=1,2", "--first-seed 3"):
        with pytest.raises(SystemExit, match="2"):
            main(["benchmark", *flags.split(), *wrong.split()])


def test_two_stored_agents_are_compared_on_the_aggregate(tmp_path, capsys):
    runs = benchmark(suite("core-1", problems=["cd4", "polle", "sepsis"]), tmp_path)
    scores = runs.assign(score=runs["score"].fillna(0).clip(lower=-100)).pivot(
        index=["seed", "scenario"], columns="agent", values="score"
    )
    by_seed = scores.groupby("seed").mean()
    with pytest.raises(SystemExit, match="0"):
        main(["compare", str(tmp_path), "tabular", "sal", "--json"])
    found, test = json.loads(capsys.readouterr().out), stats.ttest_rel(by_seed.tabular, by_seed.sal)
    assert found["p_value"] == pytest.approx(test.pvalue)
    assert found["interval"] == pytest.approx(list(test.confidence_interval()))
    assert found["improvement"] == pytest.approx((scores["tabular"] > scores["sal"]).mean())
    assert compare_agents(tmp_path, "sal", "sal").p_value == 1
    with pytest.raises(StagewiseError, match="not both on the same track"):
        compare_agents(tmp_path, "sal", "ppo")


def test_the_example_cql_learns_and_hands_over_checkpoints():
    problem, steps = simulator("polle"), []
    agent = runpy.run_path(str(ROOT / "examples" / "my_cql.py"))["CQL"](steps=120)
    with borrowed_global_rng(0):
        data = collect(problem, 500, "source").replace(rewards=None)
        policy = agent.fit(data, lambda step, _: steps.append(step))
    assert steps == [40, 80, 120] and evaluate(policy, problem).score > 50
