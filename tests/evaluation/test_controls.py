"""A problem's controls, its best schedule, and `check_suite`."""

import itertools
import json
import re
import runpy
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from folders import invented_runs, log_of, stored_standings, suite
from helpers import ROOT
from outside_problems import Staged
from scipy import optimize, stats

from stagewise.core import NotApplicableError, StagewiseError, as_policy
from stagewise.envs import Scenario, Simulator, TabularDynamics
from stagewise.evaluation import Study, benchmark, check_suite, evaluate, load_results
from stagewise.evaluation.benchmark.plan.criteria import SCORE
from stagewise.evaluation.benchmark.plan.logs import for_the_problem
from stagewise.evaluation.benchmark.plan.problems import simulator_of
from stagewise.evaluation.benchmark.plan.suites import Suite
from stagewise.evaluation.benchmark.rank import findings
from stagewise.evaluation.benchmark.rank.verdicts import _beaten_oracles
from stagewise.evaluation.benchmark.records.names import CONTROLS
from stagewise.evaluation.benchmark.run.decisiveness import decisiveness
from stagewise.evaluation.benchmark.run.hiding import hidden_from, hidden_log
from stagewise.evaluation.benchmark.run.loading import run_plan
from stagewise.evaluation.benchmark.run.schedules import best_schedule
from stagewise.offline_data import DoseNoise, EpsilonGreedy, collect

pytestmark = pytest.mark.usefixtures("undrawn")
CENSORING = {
    "ability": "weights for <censoring>",
    "with": "q-learning",
    "without": {"agent": "q-learning", "log": "censored as ended"},
}
SMALL = {"behavior": "source", "patients": 400, "eval_patients": 500, "curve_patients": 0}


def exact_schedules(transitions, paid, start, horizon):
    """The mean sum of `paid` `[states, arms]` under every sequence of treatments."""
    found = {}
    for plan in itertools.product(range(paid.shape[1]), repeat=horizon):
        shares, found[plan] = start, 0.0
        for arm in plan:
            found[plan] += shares @ paid[:, arm]
            shares = shares @ transitions[:, arm]
    return found


@pytest.mark.parametrize("seed", range(3))
def test_the_best_schedule_is_as_good_as_the_best_of_all_sequences(seed):
    rng = np.random.default_rng(seed)
    transitions, rewards = rng.dirichlet(np.full(4, 0.3), (4, 3)), rng.normal(size=(4, 3))
    values = exact_schedules(transitions, rewards, start := np.full(4, 0.25), 4)
    dynamics = TabularDynamics(transitions, rewards, start=start, horizon=4)
    chances = best_schedule(Simulator(dynamics)).by_stage.double().numpy()
    found = sum(value * chances[range(4), plan].prod() for plan, value in values.items())
    best, mean = max(values.values()), np.mean(list(values.values()))
    assert found > best - 0.05 * (best - mean)


def test_the_best_constant_dose_is_the_mean_of_the_best_doses():
    """The loss is quadratic, and the best doses have a mean of 1 in a range from 0 to 2."""
    assert best_schedule(Simulator("dose")).by_stage.item() == pytest.approx(1, abs=0.1)
    absolute = Simulator(Scenario.preset("dose", case=2))
    median = collect(absolute, 4000, "noise:0.001").actions.median()
    assert best_schedule(absolute).by_stage.item() == pytest.approx(median.item(), abs=0.1)


def test_under_a_limit_the_schedule_spends_the_budget_where_it_pays_most():
    simulator = Simulator(Staged(), limit={"drug": 1.5})
    gains, ones = np.array(Staged.gains), np.ones((1, 3))
    best = optimize.linprog(-gains, A_ub=ones, b_ub=[1.5], bounds=(0, 1))
    treated = best_schedule(simulator).by_stage[:, 1].numpy()
    assert treated.sum() == pytest.approx(1.5, abs=0.1)
    assert treated @ gains == pytest.approx(-best.fun, rel=0.1)


def test_a_policy_from_shuffled_arms_gives_the_treatments_that_it_learned():
    (cell,) = Study(scenario="three-arms", **SMALL)._design.cells
    usual, changed = log_of(cell, 1), log_of(cell, 1, "arms shuffled")
    new = dict(zip(*(one.actions.flatten().tolist() for one in (usual, changed)), strict=True))
    assert sorted(new.values()) == [0, 1, 2] and new != {0: 0, 1: 1, 2: 2}

    def repeats(seen):
        return seen.last_action.where(seen.last_action >= 0, new[2])

    given = for_the_problem(repeats, changed, 1, "arms shuffled").recommend(usual)
    assert (given[:, 0] == 2).all() and given[:, 1].equal(usual.actions[:, 0])


def test_the_other_logs_change_one_thing():
    hidden = {"logged_propensities": False, "limit": {"death": 0.5}}
    (cell,) = Study(
        scenario="survival", **SMALL | hidden | {"behavior": "confounded:0.1"}
    )._design.cells
    usual = log_of(cell, 0)
    true, flat = (log_of(cell, 0, name) for name in ("true propensities", "as if randomised"))
    assert true.propensities[true.mask].std() > 0.1 and (flat.propensities[flat.mask] == 0.5).all()
    assert true.replace(propensities=None) == flat.replace(propensities=None) == usual
    assert usual.censored.any() and log_of(cell, 0, "censored as ended").censored is None
    assert usual.limit and log_of(cell, 0, "no limit").limit is None
    (dosing,) = Study(scenario="dose", case=4, patients=20)._design.cells
    assert (log_of(dosing, 0, "as if randomised").propensities == 0.5).all()


def test_a_hidden_covariate_reads_as_its_mean_in_the_log_and_on_new_patients():
    data = collect(Simulator("survival"), 200, "source")
    names, mean = data.covariate_names[:1], data.covariates[data.mask][:, 0].mean().item()
    shown = hidden_log(data, names).covariates
    assert shown[data.mask][:, 0].numpy() == pytest.approx(mean)
    assert shown[..., 1:].equal(data.covariates[..., 1:]) and not shown[~data.mask].any()

    def is_off_the_mean(seen):
        return ((seen.covariates[:, 0] - mean).abs() > 1e-4).long()

    new = collect(Simulator("survival"), 50, "source", seed=1)
    assert as_policy(is_off_the_mean).recommend(new)[:, 0].all()
    assert not hidden_from(is_off_the_mean, data, names).recommend(new)[:, 0].any()


def test_an_agent_without_the_covariates_of_the_best_dose_is_as_good_as_a_schedule(tmp_path):
    """The best dose of this problem depends on its first two covariates alone."""
    control = {"ability": "x", "with": "q-learning"}
    control["without"] = {"agent": "q-learning", "hide": ["x1", "x2"]}
    study = Study(scenario="dose", **SMALL | {"patients": 8000}, control=control, seeds=1)
    runs = benchmark(study.replace(agents=[], controls=True), tmp_path)
    able, unable, blind = runs.set_index("agent").loc[list(CONTROLS), "score"]
    assert able > 95 and unable == pytest.approx(blind, abs=4) and blind < 75
    assert "q-learning, without x1 and x2" in (tmp_path / "report.html").read_text()


class ByVariety:
    """Its dose is the number of values that the first covariate has in the log, over 10."""

    def fit(self, data):
        dose = len(data.covariates[..., 0].unique()) / 10
        return lambda seen: torch.full((len(seen),), dose)


def test_a_control_learns_from_the_log_with_the_covariate_hidden():
    control = {"ability": "x", "with": ByVariety, "without": {"agent": ByVariety, "hide": "x1"}}
    study = Study(scenario="dose", patients=10, control=control, eval_patients=500, seeds=1)
    able, unable, _ = map(run_plan, study.replace(agents=[], controls=True)._design.plans())
    assert able.distance < 0.4 and unable.distance == pytest.approx(0.9, abs=0.05)


def test_a_reference_can_have_covariates_hidden_unless_it_sees_the_true_state():
    def without(name):
        sides = {"with": "random", "without": {"agent": name, "hide": "carbohydrate"}}
        study = Study(scenario="glucose", patients=5, control={"ability": "meals"} | sides)
        return study.replace(eval_patients=100, agents=name, seeds=1)._design.plans()

    rule, _, blinded, _ = without("basal-bolus")
    assert run_plan(blinded).value < run_plan(rule).value - 10
    with pytest.raises(NotApplicableError, match="sees the true state"):
        run_plan(without("oracle")[2])


@pytest.mark.parametrize(("name", "noisy"), [("three-arms", EpsilonGreedy), ("dose", DoseNoise)])
def test_the_blind_estimator_prefers_less_noise(name, noisy):
    simulator = Simulator(name)
    data, rule = collect(simulator, 20), simulator.oracle
    found = [decisiveness(one, data) for one in (noisy(rule, 0.2), noisy(rule, 0.05), rule)]
    assert found == sorted(set(found))


@pytest.fixture(scope="module")
def checked(tmp_path_factory):
    grids = {
        "sound": {"scenario": "survival", "censoring": "arm", "control": CENSORING},
        "uncensored": {"scenario": "survival", "censoring": "none", "control": CENSORING},
        "unsure": {"scenario": "polle"},
        "blind": {
            "scenario": "outside_problems:Staged",
            "behavior": "uniform",
            "agents": ["behavior"],
            "control": {"ability": "a rule", "with": "oracle", "without": "random"},
        },
        "loose": {
            "scenario": "survival",
            "limit": {"death": 1},
            "control": {"ability": "a limit", "with": "oracle", "without": "tabular"},
        },
    }
    study = Study(**SMALL, agents=["dwols"], grid=[{"problem": k} | v for k, v in grids.items()])
    folder = tmp_path_factory.mktemp("checked")
    return check_suite(study, folder, seeds=4), folder


def test_only_the_problem_that_tests_what_it_says_passes(checked):
    table, _ = checked
    assert table.index[table["passed"]].tolist() == ["sound"]
    assert table.loc["uncensored", "faults"] == "The ability is worth 0.0 points, and not 10."
    assert table.loc["unsure", "faults"] == "It has no control."
    assert re.fullmatch(r"The blind control is \d\.\d points .*15\.", table.loc["blind", "faults"])
    for fault in ("A control did not run. control-without: ", "Its limit does not bind."):
        assert fault in table.loc["loose", "faults"]


def test_the_figures_are_those_of_a_paired_test_on_tuning_seeds(checked):
    table, folder = checked
    runs = load_results(folder).query("problem == 'sound'")
    scores = runs.pivot(index="seed", columns="agent", values="score").clip(lower=-100)
    able, unable, blind = (scores[label] for label in CONTROLS)
    assert scores.index.tolist() == [500, 501, 502, 503]
    assert table.loc["sound", ["loss", "p_value", "blind_loss"]].tolist() == pytest.approx(
        [(able - unable).mean(), stats.ttest_rel(able, unable).pvalue, 100 - blind.mean()]
    )


def test_an_oracle_is_too_weak_only_if_it_is_beaten_by_far_and_surely():
    scores = {"close": [102, 103, 102], "unsure": [140, 80, 110], "weak": [108, 109, 110]}
    runs = invented_runs({"mine": scores.values()}, list(scores))
    found = _beaten_oracles(SimpleNamespace(results=runs, criterion=SCORE))
    assert found == {"weak": "mine beats the oracle by 9.0 points."}


def test_a_large_loss_that_may_be_chance_fails():
    row = {"note": None, "loss": 30.0, "p_value": 0.2, "blind_loss": 50.0}
    assert "may be chance" in findings.faults(row)[0]
    assert not findings.faults(row | {"p_value": 0.01})


def test_the_report_shows_the_controls_beside_the_agents_and_ranks_none(checked):
    _, folder = checked
    page, runs = (folder / "report.html").read_text(), load_results(folder)
    shown = pd.read_csv(folder / "tables" / "controls.csv", index_col="problem").loc["sound"]
    agent = runs.query("problem == 'sound' and agent == 'dwols'")["score"].mean()
    assert shown["best_agent"] == pytest.approx(agent)
    assert "&lt;censoring&gt;" in page and "q-learning, log: censored as ended" in page
    assert set(pd.read_csv(folder / "tables" / "summary.csv")["agent"]).isdisjoint(CONTROLS)


def test_a_folder_keeps_to_the_controls_that_it_ran(tmp_path):
    def study(**changes):
        grid = [{"scenario": "survival", "control": CENSORING | changes}]
        return Study(**SMALL, agents=[], controls=True, seeds=1, grid=grid)

    assert set(benchmark(study(), tmp_path)["agent"]) == set(CONTROLS)
    with pytest.raises(StagewiseError, match="the control of survival was"):
        benchmark(study(without="sal"), tmp_path)
    assert {
        plan.label for plan in study().replace(agents="sal", controls=False)._design.plans()
    } == {"sal"}


def test_the_manual_s_suite_passes_and_an_uncensored_one_exits_with_1(run, tmp_path, capsys):
    page = (ROOT / "docs" / "leaderboards.md").read_text("utf-8")
    text = re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1]
    text = "eval_patients = 500\n" + text.replace('["sal", "dwols"]', "[]\ncontrols = true")
    (tmp_path / "study.toml").write_text(text)
    assert json.loads(run("check study.toml --seeds 3 --json"))["problems"][0]["passed"]
    (tmp_path / "study.toml").write_text(text.replace('"arm"', '"none"'))
    run("check study.toml --seeds 2", status=1)
    assert "either" in run("check", status=2)
    assert "has a control" in run("check --suite demo", status=2)


def test_estimators_have_controls_too():
    control = {"ability": "weights", "with": "wpdis"}
    control["without"] = {"estimator": "wpdis", "log": "as if randomised"}
    cell = {"scenario": "dtrreg", "behavior": "confounded:0.2", "patients": 3000}
    study = Study(
        **cell,
        control=control,
        ladder=True,
        ladder_rungs="fixed",
        controls=True,
        eval_patients=1000,
    )
    (row,) = check_suite(study, seeds=3).to_dict("records")
    assert row["with"] + 10 < row["without"]
    assert "The blind control is" in row["faults"]  # the fixed recipes give their best rung away


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"with": None}, "keys ability, with and without"),
        ({"without": {"log": "no limit"}}, "must name its agent"),
        ({"without": {"agent": "sal", "log": "no limt"}}, "Did you mean 'no limit'"),
        ({"without": {"agent": "sal", "ridge": [1, 2]}}, "one setting"),
        ({"without": {"agent": "sal", "hide": ["colour"]}}, "covariate 'colour'"),
        ({"without": "q-learning"}, "are the same"),
        ({"without": "ppo"}, "learns only from a log"),
        ({"without": {"agent": "oracle", "ridge": 1}}, "takes no options"),
    ],
)
def test_a_wrong_control_is_refused(changes, message):
    control = {key: value for key, value in (CENSORING | changes).items() if value is not None}
    with pytest.raises(StagewiseError, match=message):
        Study(scenario="survival", control=control)


def test_each_of_a_grid_s_limits_has_a_name_a_question_and_the_control():
    design = suite("safe-1", problems="one-drug")._design
    names = ["one-drug-1.0", "one-drug-1.15", "one-drug-1.3"]
    assert list(design.problem_names.values()) == names and len(design.controls) == 3
    assert {tuple(brief.tags) for brief in design.grids.briefs.values()} == {("one-drug", "doses")}
    (cell,) = Study(
        scenario="sepsis", problem="icu", limit={"drugs": [2, 3]}, problems="icu-3"
    ).cells
    assert cell["limit"] == {"drugs": 3}


def test_no_agent_takes_a_control_s_label():
    with pytest.raises(StagewiseError, match="kept for"):
        Study(agents={"control-with": "sal"})


@pytest.mark.parametrize("name", ["core-3", "doses-2", "safe-1", "timing-1", "ope-2"])
def test_the_stored_controls_bear_every_problem_out_on_the_reporting_seeds_too(name, tmp_path):
    standings = stored_standings(name, tmp_path)
    found = findings.findings(standings).set_index("problem")
    assert found.index.tolist() == list(standings.problems.values()) and found["note"].isna().all()
    assert (found["loss"] > 0).all() and found["blind_loss"].ge(15).all()
    assert not set(CONTROLS) & set(standings.runs["agent"])


def test_the_blind_control_is_measured_against_what_can_be_reached(tmp_path):
    study = suite("core-3", problems="hidden-state", controls=True, seeds=1)
    assert {plan.label for plan in study._design.plans()} == {*CONTROLS, "filter"}
    standings = stored_standings("core-3", tmp_path)
    runs = standings.results.query("problem == 'hidden-state'")
    means = runs["score"].clip(lower=-100).groupby(runs["agent"]).mean()
    found = findings.findings(standings).set_index("problem").loc["hidden-state", "blind_loss"]
    assert means["filter"] < 95 and found == pytest.approx(means["filter"] - means["control-blind"])


def test_a_variant_is_run_by_its_label_and_a_leaderboard_runs_no_control_unasked():
    study = suite("core-3", problems="few-patients", agents="swl-shared", seeds=1)
    (plan,) = study._design.plans()
    assert (plan.entrant.name, plan.entrant.options) == ("swl", {"shared": True})
    stored = {run.agent for run in Suite.open("core-3").stored().runs} - {"filter"}
    assert {plan.label for plan in study._design.with_rivals().plans()} == stored


def regression(data):
    """Of the outcome on the covariates, for each stage and arm."""
    x = torch.nn.functional.pad(data.covariates.double(), (1, 0), value=1.0)
    slopes = [
        [x[rows, t].pinverse() @ data.outcome[rows] for rows in (given == 0, given == 1)]
        for t, given in enumerate(data.actions.T)
    ]
    gains = [treated - untreated for untreated, treated in slopes]
    return as_policy(
        lambda seen: seen.covariates.double() @ gains[seen.stage][1:] > -gains[seen.stage][0]
    )


def without_intercept(data):
    return runpy.run_path(ROOT / "examples" / "my_agent.py")["MeanContrast"]().fit(data)


@pytest.mark.parametrize("fit", [regression, without_intercept])
def test_the_confounded_log_misleads_a_naive_agent_that_a_randomised_one_does_not(fit):
    (cell,) = suite("core-3", problems="confounding")._design.cells

    def score(behavior, seed):
        policy = fit(log_of(cell.replace(behavior=behavior), seed))
        return evaluate(policy, simulator_of(cell, seed), 1000, 99).score

    assert np.mean([score("uniform", seed) - score("source", seed) for seed in range(6)]) > 10
