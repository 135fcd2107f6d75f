"""The baselines that keep a limit on harm."""

import numpy as np
import pytest
import torch
from helpers import always, narrow_log, simulator
from outside_problems import Dripped, Rationed, Titration

from stagewise.agents import BC, CAPS, BCSafe, Lagrangian, QLearning, load_policy, make_agent
from stagewise.agents.safe import lagrangian
from stagewise.agents.safe.costs import CostModel
from stagewise.core import NotApplicableError, StagewiseError, as_policy
from stagewise.envs import Simulator
from stagewise.evaluation import evaluate
from stagewise.offline_data import collect

pytestmark = pytest.mark.usefixtures("small_models")


def limited(dynamics, patients=1500, **limit):
    problem = Simulator(dynamics, limit=limit)
    return problem, collect(problem, patients, "uniform")


@pytest.mark.parametrize("feedback", ["stage", "total"])
def test_the_price_brings_an_agent_to_the_best_policy_under_the_limit(feedback):
    problem, log = limited(Rationed(), given=1.2)
    policy = Lagrangian(learner="q-learning", feedback=feedback).fit(log)
    found = evaluate(policy, problem)
    assert 1.0 < found.cost <= 1.2 and found.value > 0.95 * found.cost * (1 - found.cost / 6)
    assert policy.info["price"] == pytest.approx(1 - found.cost / 3, abs=0.05)
    assert policy.info["estimated cost"] == pytest.approx(found.cost, abs=0.1)
    assert evaluate(QLearning(feedback=feedback).fit(log), problem).cost > 2.7


def test_the_price_keeps_the_limit_on_sepsis():
    problem = simulator("sepsis", horizon=5, glucose="corrected", limit={"drugs": 3})
    agent = Lagrangian(options={"trees": 12, "learning_rate": 0.4}, fits=6)
    found = evaluate(agent.fit(collect(problem, 2000, "uniform")), problem, floor="least-cost")
    assert found.cost <= 3 and found.floor_score > 55


def test_the_price_lowers_a_dose():
    problem, log = limited(Dripped(), 800, drip=7)
    found = evaluate(Lagrangian(learner="q-learning", feedback="stage").fit(log), problem)
    assert 6 < found.cost <= 7 and found.value > -2 * 0.4**2 - 0.05


def test_a_wider_margin_costs_less_and_a_loose_limit_has_no_price():
    problem, log = limited(Rationed(), 400, given=1.2)
    agents = (Lagrangian(learner="q-learning", feedback="stage", margin=m) for m in (0, 6))
    bold, wary = (evaluate(agent.fit(log), problem).cost for agent in agents)
    assert wary < bold - 0.15
    free = Lagrangian(learner=QLearning()).fit(log.replace(limit={"given": 5}))
    assert free.info["price"] == 0 and len(free.info["prices tried"]) == 1


def test_a_limit_that_no_price_keeps_is_told():
    _, log = limited(Rationed(), 200, given=1)
    with pytest.warns(UserWarning, match="which was tried keeps the limit given=-1"):
        policy = Lagrangian(learner="q-learning", fits=3).fit(log.replace(limit={"given": -1}))
    assert policy.info["thought to keep the limit"] is False


def test_the_price_is_taken_from_each_stage_and_from_the_total():
    _, log = limited(Rationed(), 20, given=1)
    priced, total = (lagrangian._priced(one, 0.5) for one in (log, log.replace(rewards=None)))
    assert priced.rewards.allclose(log.rewards - 0.5 * log.actions) and priced.limit is None
    assert total.outcome.allclose(priced.outcome, atol=1e-6)


def test_a_wrapped_policy_is_saved_with_what_the_search_found(tmp_path):
    problem, log = limited(Rationed(), 200, given=1)
    policy = make_agent("lagrangian", learner="q-learning", fits=4).fit(log)
    policy.save(tmp_path / "own.policy")
    back = load_policy(tmp_path / "own.policy")
    assert back.info == policy.info and back.info["learner"]["agent"] == "QLearning"
    assert evaluate(back, problem, 200).cost == evaluate(policy, problem, 200).cost


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learner": "fqii"}, "Did you mean 'fqi'"),
        ({"learner": "ppo"}, "learns online"),
        ({"learner": QLearning(), "options": {"ridge": 1}}, "takes no options"),
    ],
)
def test_a_bad_learner_is_refused_at_once(options, message):
    with pytest.raises(StagewiseError, match=message):
        Lagrangian(**options)


@pytest.mark.parametrize("horizon", [3, 24])
def test_the_estimated_cost_covers_the_true_one(horizon):
    def picky(seen):
        return (seen.covariates[:, 0] > 0.7).long()

    problem, errors = Simulator(Rationed(horizon), limit={"given": 1}), []
    for seed in range(12):
        log = collect(problem, 200, "epsilon:0.6", seed)
        found = CostModel(log, Lagrangian()).estimate(as_policy(picky))
        errors.append((found.mean - 0.3 * horizon) / found.stderr)
    assert abs(np.mean(errors)) < 1 and 0.25 < np.std(errors) < 1.8


def test_the_estimated_cost_follows_patients_who_leave_early():
    problem = simulator("sepsis", horizon=5, limit={"drugs": 3})
    log, policy = collect(problem, 2000, "uniform"), as_policy(always(4))
    found = CostModel(log, Lagrangian()).estimate(policy)
    assert found.mean == pytest.approx(evaluate(policy, problem).cost, abs=0.25)


def test_bc_safe_clones_only_the_episodes_within_the_limit():
    problem = Simulator(Rationed(), limit={"given": 0.5})
    log = collect(problem, 600, "epsilon:0.7")
    options = {"steps": 40, "learning_rate": 0.03}
    policy = BCSafe(**options).fit(log)
    assert policy.info["episodes cloned"] == (log.actions.sum(dim=1) == 0).sum()
    assert (
        evaluate(policy, problem).cost == 0 and evaluate(BC(**options).fit(log), problem).cost > 2
    )
    with pytest.warns(UserWarning, match="which was tried keeps the limit"):
        BCSafe(steps=1).fit(log.replace(limit={"given": -1}))


def test_bc_safe_clones_low_doses():
    problem, log = limited(Dripped(), drip=5)
    assert evaluate(BCSafe(steps=60).fit(log), problem).cost == pytest.approx(10 / 3, abs=0.6)


def test_caps_spends_whatever_budget_it_is_shown(tmp_path):
    _, log = limited(Rationed(), given=1.5)
    CAPS(steps=400, feedback="stage").fit(log).save(tmp_path / "own.policy")
    policy = load_policy(tmp_path / "own.policy")
    for bound in (0.5, 1.5, 2.5):
        spent = collect(Simulator(Rationed(), limit={"given": bound}), 500, policy).costs.sum(dim=1)
        assert spent.max() == bound - 0.5 and spent.mean() >= 0.9 * (bound - 0.5)
    with pytest.raises(NotApplicableError, match="needs a limit on 'given'"):
        evaluate(policy, Simulator(Rationed()), 10)


def test_caps_keeps_a_limit_on_a_dose():
    problem, log = limited(Dripped(), drip=7)
    found = evaluate(CAPS(steps=400, feedback="stage").fit(log), problem)
    assert 4 < found.cost <= 7.2 and found.value > found.random_value


class KeepsItsModel:
    """Its policy reads whatever it learned last."""

    def fit(self, data):
        self.model = QLearning(feedback="stage").fit(data)
        return lambda seen: self.model.act(seen, None)[0]


def test_each_price_is_fitted_by_a_fresh_copy_of_the_learner():
    problem, log = limited(Rationed(), 400, given=1.2)
    policy = Lagrangian(learner=(own := KeepsItsModel()), feedback="stage", fits=3).fit(log)
    assert policy.info["prices tried"][-1]["price"] != policy.info["price"]
    assert evaluate(policy, problem).cost == pytest.approx(policy.info["estimated cost"], abs=0.15)
    assert not hasattr(own, "model")


class Stubborn:
    def fit(self, data):
        return lambda seen: torch.full_like(seen.last_action, 10 if data.doses else 1)


@pytest.mark.parametrize(
    ("dynamics", "limit"), [(Rationed(), {"given": 1}), (Dripped(), {"drip": 3})]
)
def test_where_no_price_helps_the_policy_moves_toward_the_cheapest_treatment(dynamics, limit):
    problem, log = limited(dynamics, 400, **limit)
    policy = Lagrangian(learner=Stubborn, fits=6).fit(log)
    (bound,) = limit.values()
    assert 0.7 * bound < evaluate(policy, problem).cost <= bound
    assert (
        policy.info["thought to keep the limit"] and policy.info["moved to a fixed treatment"] < 1
    )


def test_caps_retreats_until_a_tight_limit_on_a_dose_holds(tmp_path):
    problem, log = limited(Dripped(), 400, drip=1.5)
    CAPS(steps=100, feedback="stage", fits=4).fit(log).save(tmp_path / "own.policy")
    policy = load_policy(tmp_path / "own.policy")
    assert policy.info["prices tried"][0]["estimated cost"] > 1.5
    assert evaluate(policy, problem).cost <= 1.5 and policy.info["thought to keep the limit"]


def test_caps_takes_its_critic_s_cheapest_proposal_where_none_fits():
    _, log = limited(Dripped(), 400, drip=7)
    policy = CAPS(steps=200, feedback="stage", fits=1).fit(log)
    spent = log.replace(limit={"drip": -1})
    cheapest = policy.recommend(spent)
    for name in [name for name in policy._tensors if name.startswith("actor.")]:
        policy._tensors[name] = policy._tensors[name].flip(0)
    torch.testing.assert_close(policy.recommend(spent), cheapest)


def test_no_retreat_leaves_a_narrow_log_s_doses():
    log = narrow_log(Simulator(Titration(horizon=2), limit={"drug": 0.2}), 100)
    with pytest.warns(UserWarning, match="which was tried keeps the limit"):
        policy = Lagrangian(learner="q-learning", feedback="stage", fits=3).fit(log)
    assert policy.recommend(log).min() > 0.3


def test_the_error_of_a_cost_allows_for_treatments_that_the_log_hardly_gave():
    problem = simulator("sepsis", horizon=3, limit={"drugs": 3})
    rare, even = (collect(problem, 400, behavior) for behavior in ("epsilon:0.02", "uniform"))
    errors = [
        CostModel(log, Lagrangian()).estimate(as_policy(always(5))).stderr for log in (rare, even)
    ]
    assert errors[0] > 2 * errors[1]


def test_a_treatment_that_a_stage_never_had_is_not_thought_to_be_free():
    problem = Simulator(Rationed(horizon=2), limit={"given": 0.5})
    log = collect(problem, 300, lambda seen: (seen.covariates[:, 0] > 0.5) * (1 - seen.stage))
    found = CostModel(log, Lagrangian()).estimate(as_policy(lambda seen: always(seen.stage)(seen)))
    assert found.mean + 2 * found.stderr > 0.8
