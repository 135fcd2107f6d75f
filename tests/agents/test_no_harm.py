"""With their defaults, agents go no further from a log's own policy than it supports."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import always, narrow_log, simulator, small_options
from outside_problems import Titration

from stagewise.agents import SPIBB, PolicyTree, QLearning, load_policy, make_agent
from stagewise.agents.dosing.clone import Band, overreach
from stagewise.agents.registry import agents_with
from stagewise.core import StagewiseError
from stagewise.envs import Simulator
from stagewise.evaluation import analyze, evaluate
from stagewise.offline_data import Dataset, collect, read_cohort

pytestmark = pytest.mark.usefixtures("small_models")
SPREAD = 0.05  # of a narrow log's doses, around a half
REGRESSIONS = ["q-learning", "dwols", "sal", "swl", "fqi"]


def fitted(name, log, **options):
    return make_agent(name, feedback="stage", **small_options(name) | options).fit(log)


def distances(policy, log):
    return (policy.recommend(log)[log.mask] - 0.5) / SPREAD


@pytest.mark.parametrize("name", REGRESSIONS)
def test_held_out_patients_let_a_dose_move_where_that_gains(name):
    log = narrow_log(Simulator(Titration(horizon=2, slope=3)), 400)
    policy = fitted(name, log)
    moves = distances(policy, log)
    assert policy.info["reach"] >= 2 and moves.mean() > 1 and moves.max() < 3.5
    assert policy.info["gain"] == pytest.approx(2 * 3 * SPREAD * float(moves.mean()), rel=0.4)


def test_the_clone_is_the_usual_answer_where_doses_do_nothing():
    logs = [narrow_log(Simulator(Titration(horizon=2)), 100, seed) for seed in range(10)]
    policies = [fitted("q-learning", log) for log in logs]
    stayed = [(one, log) for one, log in zip(policies, logs, strict=True) if not one.info["reach"]]
    assert len(stayed) >= 6
    assert all(distances(*pair).abs().max() < 0.6 for pair in stayed)
    published = fitted("q-learning", logs[0], reach="unlimited", caution=0)
    assert distances(published, logs[0]).abs().max() > 5


def test_over_many_stages_no_move_is_tried_that_no_logged_episode_is_like():
    log = narrow_log(Simulator(Titration(horizon=30, slope=3)), 100)
    info = fitted("q-learning", log).info
    assert info["reach"] == info["reaches tried"][-1]["reach"] == 0.5
    assert overreach(30 * 0.5**2, 100) < 1 < overreach(30 * 1.0**2, 100)
    assert overreach(4.0, 4 + 4**2 // 2) == pytest.approx(1)


def test_a_stated_reach_is_kept_and_saved(tmp_path):
    log = narrow_log(Simulator(Titration(horizon=2, slope=3)))
    fitted("dwols", log, reach=0.5).save(tmp_path / "own.policy")
    assert distances(load_policy(tmp_path / "own.policy"), log).mean() == pytest.approx(
        0.5, abs=0.15
    )
    with pytest.raises(StagewiseError, match="reach must be auto, unlimited, or a number from 0"):
        QLearning(reach=4)


def test_a_wide_log_leaves_the_method_as_it_is():
    log = collect(simulator("dose"), 200, "uniform")
    usual, plain = (QLearning(reach=reach).fit(log) for reach in ("auto", "unlimited"))
    assert usual.info["reach"] == "unlimited" and usual.recommend(log).equal(plain.recommend(log))


def test_too_few_patients_to_judge_a_move_get_the_clone():
    log = narrow_log(Simulator(Titration(slope=3)), 6)
    assert fitted("sal", log).info["reach"] == 0


def test_a_band_stays_in_the_range_and_its_moves_give_their_doses_back():
    draws = torch.Generator().manual_seed(0)
    usual, moves = (2 * torch.rand(500, 2, generator=draws) - 1 for _ in range(2))
    band = Band(usual, torch.tensor([0.05, 0.4]))
    doses = band.doses(moves)
    assert doses.abs().max() <= 1 + 1e-6
    torch.testing.assert_close(band.moves(doses), moves, atol=1e-4, rtol=0)
    assert ((band.doses(moves, 0.5) - usual).abs() <= 0.5 * band.spread + 1e-6).all()


def test_a_regression_ends_no_more_days_of_glucose_than_the_log(monkeypatch):
    monkeypatch.setattr("stagewise.agents.dosing.moves._CLONE_STEPS", 1000)
    problem = simulator("glucose")
    policy = QLearning(feedback="stage").fit(collect(problem, 100, "source"))
    assert evaluate(policy, problem, 300).measures["ended"] < 0.04


def expert_log(strays, patients=300, seed=0):
    """The expert follows the first covariate's sign. Arm 2 is rare, and looks best."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(patients, 1, 2))
    usual = (x[..., 0] > 0).astype(int)
    given = usual.copy()
    given[:strays] = 2
    outcome = 5.0 * (given[:, 0] == 2) + rng.normal(size=patients)
    return Dataset(x, given, outcome), torch.from_numpy(usual)


@pytest.mark.parametrize("name", ["spibb", *agents_with(origin="project", arms=True)])
def test_the_log_s_treatment_is_kept_until_it_holds_enough_of_the_alternative(name):
    options = {"learner": "dwols"} if name == "spibb" else small_options(name)
    (thin, usual), (rich, _) = expert_log(strays=4), expert_log(strays=60)
    assert (make_agent(name, **options).fit(thin).recommend(thin) == usual).double().mean() > 0.95
    assert (make_agent(name, **options).fit(rich).recommend(rich) == 2).double().mean() > 0.9


def test_without_support_or_as_published_a_learner_believes_the_lucky_few():
    log, _ = expert_log(strays=4)
    for agent in (SPIBB(learner="dwols", support=0), make_agent("dwols")):
        assert (agent.fit(log).recommend(log) == 2).double().mean() > 0.8


@pytest.mark.parametrize(("arms", "patients"), [(2, 30), (3, 200), (12, 400)])
def test_a_randomised_log_is_one_group_and_restricts_nothing(arms, patients):
    log = collect(simulator("generated", arms=arms, horizon=3, endings=0), patients, "uniform")
    policy = SPIBB(learner="q-learning").fit(log)
    assert policy.info["support"]["groups"] == 1
    assert policy.recommend(log).equal(QLearning().fit(log).recommend(log))


class Rash:
    def fit(self, data):
        return always(2)


def test_it_wraps_anyone_s_learner_and_falls_back_on_an_allowed_treatment():
    log, usual = expert_log(strays=4)
    policy = SPIBB(learner=Rash).fit(log)
    assert (policy.recommend(log) == usual).double().mean() > 0.98
    only_others = (torch.arange(3) != usual[..., None]).expand(-1, 1, 3)
    barred = log.replace(actions=1 - usual, allowed=only_others)
    assert (policy.recommend(barred) != usual).all()


def test_a_wrapped_policy_keeps_its_class_its_file_and_true_words(tmp_path):
    log, _ = expert_log(strays=4)
    policy = SPIBB(learner=PolicyTree()).fit(log)
    policy.save(tmp_path / "own.policy")
    back = load_policy(tmp_path / "own.policy")
    assert back.recommend(log).equal(policy.recommend(log)) and back.info == policy.info
    assert str(back).endswith("give the usual one.")


def test_an_analysis_does_not_recommend_what_a_lucky_few_got():
    log, usual = expert_log(strays=4)
    columns = {"x": log.covariates[:, 0, 0], "drug": log.actions[:, 0], "score": log.outcome}
    table = pd.DataFrame(
        {"id": range(300), "visit": 1} | {k: v.numpy() for k, v in columns.items()}
    )
    cohort = read_cohort(
        table, id="id", stage="visit", treatment="drug", outcome="score", arms=["0", "1", "2"]
    )
    policy = analyze(cohort, ["q-learning"]).policies["q-learning"]
    assert (policy.recommend(policy.preparation.apply(cohort)) == usual).double().mean() > 0.95


def test_it_refuses_to_change_a_policy_whose_limit_was_checked():
    log = collect(simulator("sepsis", horizon=2, limit={"drugs": 9}), 100, "uniform")
    with pytest.raises(StagewiseError, match="the other way round"):
        SPIBB(learner="lagrangian", options={"learner": "q-learning"}).fit(log)
