"""Counterfactual replay, alone and within `auto`, on problems whose answers have a closed form."""

import pytest
import torch
from helpers import narrow_log, simulator, small_options
from outside_problems import Titration

from stagewise.agents import DWOLS, Auto, Counterfactual, check_agent
from stagewise.agents.auto import candidates
from stagewise.agents.counterfactual.model import Model
from stagewise.agents.counterfactual.replay import Replay
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.ensembles import shuffled_rows
from stagewise.core.seeding import Noise, derive_seed
from stagewise.envs import Simulator
from stagewise.evaluation import evaluate
from stagewise.offline_data import collect

pytestmark = pytest.mark.usefixtures("small_models")
QUICK = small_options("counterfactual") | {"feedback": "stage"}
REACH = 0.15  # three standard deviations of the logged doses


def mean_doses(policy, log):
    return policy.recommend(log)[..., 0].nanmean(dim=0)


def test_it_keeps_the_contract():
    check_agent(Counterfactual(**small_options("counterfactual") | {"model_steps": 50}))


def test_under_the_logged_doses_an_episode_comes_back_whatever_the_model():
    agent = Counterfactual(model_steps=1, feedback="stage")
    start = agent._start(DoseTraining(narrow_log(Simulator(Titration(effect=5)), 20), agent))
    log, visited = start.log, []
    replay = Replay(log, Model.fit(log, start.clone, False, start.noise, 1), start.clone)

    def as_logged(states, usual):
        visited.append(states)
        return log.doses[log.firsts + len(visited) - 1].expand_as(usual)

    replay.episodes(as_logged)
    assert len(visited) == 3
    for stage, states in enumerate(visited):
        torch.testing.assert_close(states, log.states[log.firsts + stage].expand_as(states))


@pytest.mark.parametrize("feedback", ["stage", "total"])
def test_it_pays_now_for_a_later_gain_and_knows_what_that_is_worth(feedback):
    problem = Simulator(Titration(slope=-2, effect=6))
    log = narrow_log(problem, 400)
    options = QUICK | {"feedback": feedback, "steps": 30, "model_steps": 180}
    policy = Counterfactual(**options).fit(log)
    first, second, last = mean_doses(policy, log) - 0.5
    assert min(first, second) > 0.6 * REACH and last < 0 and first < 1.1 * REACH
    gain = float(4 * (first + second) - 2 * last)
    assert evaluate(policy, problem).value == pytest.approx(gain, abs=0.05)
    assert policy.info["gain"] == pytest.approx(gain, rel=0.3)
    assert policy.info["spread around the clone"] == pytest.approx([0.05], rel=0.1)


def test_it_forgoes_a_reward_that_risks_the_rest_of_the_episode():
    risky, safe = (Simulator(Titration(slope=1, danger=danger, pay=2)) for danger in (6, 0))
    for problem, sign in ((risky, -1), (safe, 1)):
        log = narrow_log(problem, 400)
        assert sign * (mean_doses(Counterfactual(**QUICK).fit(log), log)[0] - 0.5) > 0.01


def test_it_stays_the_clone_unless_the_other_half_of_the_patients_bears_a_move_out():
    log = narrow_log(Simulator(Titration(horizon=1, slope=5)))
    assert Counterfactual(**QUICK).fit(log).info["leaves the clone"]
    _, patients = shuffled_rows(log.mask.T, Noise(derive_seed(0, "counterfactual")))
    rewards = log.rewards.clone()
    rewards[patients[:100]] *= -1  # each half's model is sure of a gain, in its own direction
    policy = Counterfactual(**QUICK).fit(log.replace(rewards=rewards, outcome=rewards.sum(dim=1)))
    assert not policy.info["leaves the clone"] and "stays the clone" in policy.info["reason"]
    assert all(trial["gain"] < 0 for trial in policy.info["trials"][1:])
    assert not policy._tensors["move.linear"].any()


def test_a_long_narrow_log_tries_shorter_reaches_and_asks_more_of_a_far_move():
    log = narrow_log(Simulator(Titration(horizon=12, slope=3)), 40)
    trials = Counterfactual(**QUICK).fit(log).info["trials"]
    cautions = {
        one["reach"]: (one["gain"] - one["cautious gain"]) / one["gain stderr"]
        for one in trials[1:]
    }
    assert cautions[0.25] == pytest.approx(1) and cautions[3] > 1.5


def test_those_who_were_followed_stand_for_the_censored():
    log = narrow_log(Simulator(Titration(pay=1)), 600)
    lost = torch.arange(600) % 2 == 0
    rewards = log.rewards * ~(lost[:, None] & (torch.arange(3) > 0))
    log = log.replace(
        lengths=3 - lost.long(), censored=lost, rewards=rewards, outcome=rewards.sum(1)
    )
    agent = Counterfactual(**QUICK)
    rows = agent._start(training := DoseTraining(log, agent)).log
    totals = rows.to_come(rows.paid)[rows.firsts, 0] / training.reward_scale
    assert float(totals.mean()) == pytest.approx(3, abs=0.15) and not rows.ends.any()


def test_it_gives_up_reward_to_keep_a_limit_and_warns_of_one_out_of_reach():
    problem = Simulator(Titration(slope=3), limit={"drug": 1.4})
    policy = Counterfactual(feedback="stage", steps=35, model_steps=130).fit(
        log := narrow_log(problem)
    )
    cost = evaluate(policy, problem).cost
    assert 1.05 < cost < 1.4 and policy.info["estimated cost"] == pytest.approx(cost, abs=0.08)
    assert policy.info["thought to keep the limit"] and policy.info["price"] > 0
    with pytest.warns(UserWarning, match="which was tried keeps the limit"):
        Counterfactual(**QUICK | {"model_steps": 30}).fit(log.replace(limit={"drug": 0.5}))


@pytest.mark.parametrize("agent", [Counterfactual(**QUICK), Auto()])
def test_a_few_patients_get_the_clone(agent):
    log = narrow_log(Simulator(Titration(slope=3)), 5)
    policy = agent.fit(log)
    assert not policy.info["leaves the clone"] and "Too few" in policy.info["reason"]
    assert (mean_doses(policy, log) - 0.5).abs().max() < 0.05


@pytest.fixture
def able_candidate(monkeypatch):
    monkeypatch.setattr(candidates, "Counterfactual", lambda **own: Counterfactual(**QUICK | own))


def test_auto_takes_it_over_learners_that_extrapolate_from_a_narrow_log(
    able_candidate, monkeypatch
):
    monkeypatch.setattr(candidates, "DWOLS", lambda **own: DWOLS(caution=0, **own))
    log = narrow_log(Simulator(Titration(horizon=2, effect=2)))
    info = Auto(feedback="stage", folds=2).fit(log).info
    assert info["chosen"] == "counterfactual" and info["candidates"]["dwols"]["distance"] > 2


def test_auto_keeps_a_limit_with_doses(able_candidate):
    problem = Simulator(Titration(horizon=2, slope=3), limit={"drug": 1.0})
    policy = Auto(feedback="stage", folds=2).fit(narrow_log(problem))
    assert evaluate(policy, problem).within_limit and policy.info["thought to keep the limit"]


def test_auto_keeps_a_limit_with_arms():
    problem = simulator("sepsis", horizon=3, limit={"drugs": 1})
    log, agent = collect(problem, 240, "uniform"), Auto(folds=2)
    kept, free = (agent.fit(one) for one in (log, log.replace(limit=None)))
    assert evaluate(kept, problem).within_limit and not evaluate(free, problem).within_limit
    weights = {name: one["weight"] for name, one in kept.info["candidates"].items()}
    assert weights[kept.info["chosen"]] == sum(weights.values()) == 1


def test_under_a_limit_auto_does_not_build_on_a_learner_that_stays_near_the_log(monkeypatch):
    monkeypatch.setattr("stagewise.agents.auto.agent.weights_in_vote", lambda *_: {"tabular": 1.0})
    log = collect(simulator("sepsis", horizon=2, limit={"drugs": 5}), 100, "uniform")
    assert Auto().fit(log).info["chosen"] == "fqi"
