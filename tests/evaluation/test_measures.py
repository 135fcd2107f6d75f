"""A problem names a measure once, and it reaches logs, scores, infos, results and reports."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from helpers import always
from outside_problems import Frail

from stagewise.core import StagewiseError
from stagewise.envs import Scenario, Simulator, presets
from stagewise.envs.adapters.arguments import make_simulator
from stagewise.envs.problems import PRESETS
from stagewise.evaluation import Study, benchmark, evaluate
from stagewise.evaluation.benchmark.plan.problems import as_shown
from stagewise.offline_data import Dataset, collect

pytestmark = pytest.mark.usefixtures("undrawn")


def test_a_measure_s_mean_and_error_are_those_of_its_closed_form():
    result = evaluate(always(1), Simulator(Frail()), 40_000)  # more than one block
    assert result.measure_stderrs["harm"] == pytest.approx(3 * (0.21 / 40_000) ** 0.5, rel=0.02)
    assert result.measures["harm"] == pytest.approx(3 * 0.7, abs=4 * result.measure_stderrs["harm"])
    assert (result.measures["score"], result.measure_stderrs["score"]) == (3, 0)
    assert hash(result) and evaluate(always(1), Simulator("cd4"), 10).measures == {}


@pytest.mark.parametrize(("preset", "death"), [("sepsis", -1), ("icu-sepsis", 0)])
def test_death_and_discharge_make_up_a_sepsis_return(preset, death):
    problem = Simulator(preset)
    result = evaluate(always(1), problem, 3000, seed=4)
    log = collect(problem, 3000, always(1), seed=4)
    assert result.measures["discharge"] + death * result.measures["death"] == pytest.approx(
        result.value
    )
    assert {name: cells.sum() / 3000 for name, cells in log.measures.items()} == pytest.approx(
        result.measures
    )
    assert result.measures["death"] > 0.1


@pytest.mark.parametrize("preset", presets())
def test_infos_hold_numpy_values_under_the_same_keys_throughout(preset):
    env = gym.make("stagewise/DTR-v0", scenario=preset)
    infos, ended = [env.reset(seed=0)[1]], False
    while not ended:
        *_, ended, _, info = env.step(np.zeros(env.action_space.shape, env.action_space.dtype))
        infos.append(info)
    assert all(info.keys() == infos[0].keys() for info in infos)
    assert all(
        isinstance(value, np.ndarray | np.generic) for info in infos for value in info.values()
    )


def test_each_kind_of_environment_reports_the_step_s_measures():
    single, vector = gym.make("stagewise/Sepsis-v0"), gym.make_vec("stagewise/Sepsis-v0", 200)
    sb3 = gym.make_vec("stagewise/Sepsis-v0", 200).to_sb3()
    vector.reset(seed=0), sb3.seed(0), sb3.reset()
    for seed in range(8):
        _, rewards, *_, info = vector.step([0] * 200)
        assert (
            rewards.any()
            and (info["discharge"] - info["death"] == rewards).all()
            and info["_death"].all()
        )
        _, rewards, _, infos = sb3.step(np.zeros(200, int))
        assert [info["discharge"] - info["death"] for info in infos] == rewards.tolist()
        single.reset(seed=seed)
        while not (step := single.step(0))[2]:
            assert not step[4]["death"]
        assert step[4]["discharge"] - step[4]["death"] == step[1]


def test_a_log_keeps_its_measures_and_the_total_track_shows_only_their_sums(tmp_path):
    log = collect(Simulator(Frail()), 30, "uniform")
    log.save(tmp_path / "log.parquet")
    assert Dataset.load(tmp_path / "log.parquet").measures["harm"].equal(log.measures["harm"])
    assert log.subset([3, 1]).measures["harm"].equal(log.measures["harm"][[3, 1]])
    assert log.to_transitions()["measure_harm"].sum() == log.measures["harm"].sum()
    assert log != log.replace(measures={"harm": 1 - log.measures["harm"]})
    shown = as_shown(log, Study(horizon=1)._design.cells[0]).measures["harm"]
    assert not shown[:, :2].any() and shown[:, 2].equal(log.measures["harm"].sum(dim=1))


def test_a_study_shows_measures_and_each_problem_s_own_references(tmp_path):
    scenarios = ["outside_problems:Frail", "epicare", "generated"]
    agents = ["q-learning", "by-reading", "filter"]
    study = Study(
        scenario=scenarios,
        agents=agents,
        behavior="uniform",
        patients=100,
        seeds=2,
        eval_patients=500,
    )
    runs = benchmark(study, tmp_path)
    table = pd.read_csv(tmp_path / "results.csv").set_index(["scenario", "agent"])
    assert table["status"].tolist().count("not applicable") == 6  # three pairs, at two seeds
    assert (table.loc[("epicare", "filter"), "remission"] > 0.95).all()
    frail = table.loc[(scenarios[0], "by-reading")]
    assert (
        (frail["harm_stderr"] > 0).all()
        and (frail["score"] > 50).all()
        and (frail["score_"] < 3).all()
    )
    assert table.loc[("generated", "q-learning"), "horizon"].tolist() == [
        Simulator("generated", seed).horizon for seed in (0, 1)
    ]
    assert set(runs.loc[runs["reference"], "agent"]) == {"by-reading", "filter"}
    page = (tmp_path / "report.html").read_text()
    assert "adverse event" in page and (tmp_path / "plots" / "total-measures.png").exists()
    assert not (tmp_path / "tables" / "comparisons.csv").exists()  # references are no rivals


def test_a_scenario_records_only_what_is_true_of_its_family():
    described = Simulator("cd4").describe()["scenario"]
    assert described == {"name": "cd4", "family": "cd4", "horizon": 2, "covariates": 2}
    assert Scenario(**described) == Scenario.preset("cd4")
    assert not hasattr(Scenario.preset("cd4"), "dropout")
    for name, (family, preset) in PRESETS.items():
        assert Scenario(name=name, family=family, **preset.changes) == Scenario.preset(name)
    early = Scenario().settings | described | {"optimal_dominance": True}
    assert make_simulator(early, 0, {}).scenario == Scenario.preset("cd4")
    with pytest.raises(StagewiseError, match="dropout does not apply"):
        make_simulator(early | {"dropout": 0.2}, 0, {})
