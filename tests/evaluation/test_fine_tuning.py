"""Agents that are fitted on the log, and then learn from new patients."""

import numpy as np
import pytest
import torch
from helpers import always, simulator

from stagewise.agents import make_agent
from stagewise.core import StagewiseError
from stagewise.envs import Dynamics, Outcome, Simulator
from stagewise.evaluation import Study, benchmark, evaluate, rank_agents
from stagewise.offline_data import Dataset, collect

pytestmark = pytest.mark.usefixtures("small_models", "undrawn")


class Ones(Dynamics):
    """Treatment 1 pays 1 and treatment 0 nothing. Half of the patients leave after each stage."""

    horizon, covariates = 3, 1

    def rule(self, state):
        return torch.ones(len(state)).long()

    def advance(self, state, action, best, noise):
        return Outcome(action.float(), state.covariates, noise.uniform(len(state)) < 0.5)


class ExactOnes(Ones):
    exact = True

    def q_star(self, state):
        later = 1 - 0.5 ** (self.horizon - 1 - state.stage)
        return torch.tensor([later, later + 1]).expand(len(state), -1)


class Collects:
    """It is wrong for a `share` of its budget, and ends as the oracle."""

    def __init__(self, share=1.0, behavior=None):
        self.share, self.behavior = share, behavior

    def fit(self, data):
        self.data = data
        return always(0)

    def learn(self, env, on_checkpoint=None):
        new = collect(env, round(self.share * env.patients_left), self.behavior or always(0))
        assert not new.metadata and new.rewards is None
        Dataset.concat([self.data, new])
        on_checkpoint and on_checkpoint(1, always(1))
        return always(1)


class Steps(Collects):
    def learn(self, env):
        env.reset()
        while env.can_step:
            rewards, ended = env.step(np.zeros(env.num_envs, int))[1:3]
            assert not rewards[~ended].any()
        assert env.patients_left < env.num_envs
        return always(0)


class Abandons(Collects):
    """It gives each patient one right treatment, and would leave the rest to the oracle."""

    def learn(self, env):
        while env.patients_left >= env.num_envs:
            env.reset()
            env.step(np.ones(env.num_envs, int))
        return always(0)


class Overspends(Collects):
    def learn(self, env):
        env.reset()
        while True:
            env.step(np.zeros(env.num_envs, int))


def study(scenario, agents, **keys):
    sizes = {"patients": 20, "new_patients": 400, "seeds": 1, "eval_patients": 1000}
    sizes |= {"logged_propensities": False}
    return Study(scenario=scenario, behavior="uniform", agents=agents, **sizes | keys)


@pytest.mark.parametrize("scenario", [Ones, ExactOnes])
def test_they_are_ranked_apart_by_their_score_and_by_what_their_patients_lost(scenario, tmp_path):
    agents = {"all": Collects(), "quarter": Collects(0.25), "steps": Steps(), "quits": Abandons()}
    runs = benchmark(study(scenario, agents | {"q": "q-learning"}), tmp_path).set_index("agent")
    assert runs["status"].eq("ok").all(), runs["error"]
    assert runs["track"].to_dict() == dict.fromkeys(agents, "total-then-online") | {"q": "total"}
    # An episode has 1.75 stages, and random treatment loses half of that.
    assert runs.loc["all", "online_regret"] == pytest.approx(runs.loc["all", "steps"] / 400)
    losses = runs.loc[["all", "quarter", "steps"], "online_loss"]
    assert losses.tolist() == pytest.approx([200, 50, 200], rel=0.12)
    assert runs.loc["quits", "online_loss"] > 50
    assert runs.loc["all", ["offline_score", "score"]].tolist() == pytest.approx(
        [-100, 100], abs=12
    )
    assert [point["step"] for point in runs.loc["quarter", "curve"]] == [100]

    ranks = rank_agents(tmp_path, track="total-then-online")
    assert ranks.loc[["all", "quarter"], "rank"].tolist() == [1, 1]
    assert ranks["online_rank"].idxmin() == "quarter"
    assert "online rank" in (tmp_path / "report.html").read_text()
    with pytest.raises(StagewiseError, match="new_patients was 400"):
        benchmark(study(scenario, agents, new_patients=401), tmp_path)


def test_the_budget_holds_and_the_truth_stays_out_of_reach(tmp_path, unreported):
    agents = {"more": Collects(1.1), "steps": Overspends(), "named": Collects(behavior="expert")}
    agents["sees"] = Collects(behavior=Simulator(Ones()).oracle)
    errors = benchmark(study(Ones, agents, new_patients=None), tmp_path).set_index("agent")["error"]
    assert "0 of its budget of 20 new patients, and asked for 22" in errors["more"]
    assert "budget of 20 new patients" in errors["steps"]
    assert "a policy of its own" in errors["named"]
    assert "privileged" in errors["sees"]
    with pytest.raises(StagewiseError, match="tune is for offline agents"):
        Study(agents=["iql-finetuned"], options={"iql-finetuned": {"tune": {"beta": [1, 2]}}})


@pytest.mark.parametrize(
    ("name", "preset"),
    [("cql", "generated"), ("iql", "generated"), ("awac", "generated-doses")],
)
def test_new_patients_improve_a_fit_to_a_small_log(name, preset):
    axes = {"horizon": 2, "covariates": 3, "rule": "linear", "hidden": 0, "noise": 0.2}
    problem = simulator(preset, **axes)
    options = {"feedback": "stage", "steps": 60, "learning_rate": 0.02, "batch_size": 128}
    agent = make_agent(f"{name}-finetuned", rounds=3, round_share=1, **options)
    with pytest.raises(StagewiseError, match="call fit first"):
        agent.learn(problem)
    log, counts = collect(problem, 12, "uniform"), []
    fitted = agent.fit(log)
    assert fitted.recommend(log).equal(make_agent(name, **options).fit(log).recommend(log))
    tuned = agent.learn(problem, 600, lambda patients, policy: counts.append(patients))
    assert counts == [200, 400, 600]
    assert evaluate(tuned, problem, 1000).score > evaluate(fitted, problem, 1000).score + 15
    assert (tuned.info["new patients"], fitted.info.get("new patients")) == (600, None)


@pytest.mark.parametrize(("name", "preset"), [("iql", "epicare"), ("cql", "generated-doses")])
def test_a_round_goes_on_from_the_fit_s_networks_and_units(name, preset):
    """So one step changes little, though the new patients are many, and unlike the log's."""
    problem = simulator(preset)
    log = collect(problem, 30, "expert")
    options = {"steps": 30, "round_share": 0.01, "rounds": 1, "history": "lstm"}
    agent = make_agent(f"{name}-finetuned", exploration=1, **options)
    before, after = agent.fit(log), agent.learn(problem, 200)
    assert before._config["critic"]["unit"] == after._config["critic"]["unit"]
    for key in before._tensors.keys() - {"supported"}:
        torch.testing.assert_close(after._tensors[key], before._tensors[key], atol=0.01, rtol=0)
    assert not after._tensors["layer1.bias"].equal(before._tensors["layer1.bias"])


@pytest.mark.parametrize("preset", ["polle", "dose"])
def test_each_option_of_the_rounds_changes_the_policy(preset):
    log = collect(problem := simulator(preset), 20, "uniform")

    def learned(**options):
        agent = make_agent("iql-finetuned", **{"steps": 8, "rounds": 1} | options)
        agent.fit(log)
        return str(agent.learn(problem)._tensors["layer1.bias"].tolist())

    changes = ({}, {"rounds": 2}, {"round_share": 1}, {"exploration": 0.6})
    assert len({learned(**options) for options in changes}) == len(changes)
