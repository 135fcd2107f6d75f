"""The agents that infer what they cannot see: `belief`, `dt`, and deep agents with an LSTM."""

import itertools

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal, norm

from stagewise.agents import DQN, TD3BC, Belief, DecisionTransformer, QLearning, load_policy
from stagewise.agents.base import Agent
from stagewise.agents.history import hides_state
from stagewise.agents.latent.markov import Markov
from stagewise.agents.training import Training
from stagewise.core.outside_models.d3rlpy import quiet_d3rlpy
from stagewise.core.policy import logged_observations
from stagewise.envs import Dynamics, Outcome, Simulator
from stagewise.evaluation import evaluate
from stagewise.offline_data import Dataset, collect


class Trait(Dynamics):
    """A continuous trait decides the treatment, and each stage reads it badly. Nobody ends.

    From k readings the best rule scores 100 sqrt(k / (k + 4)): 45 from one, and 69 from all so far.
    """

    horizon, covariates = 8, 1

    def initial_hidden(self, patients, noise):
        return noise.normal(patients)

    def observe(self, hidden, stage, noise):
        return hidden[:, None] + 2 * noise.normal(len(hidden), 1)

    def rule(self, state):
        return (state.hidden > 0).long()

    def advance(self, state, action, best, noise):
        return Outcome((2 * action - 1) * state.hidden, hidden=state.hidden)


TRAIT = Simulator(Trait())


@pytest.mark.parametrize("model", ["markov", "recurrent"])
def test_belief_infers_a_continuous_trait_from_the_total_alone(model, tmp_path):
    data = collect(TRAIT, 2000, "uniform").replace(rewards=None)
    Belief(model=model, steps=80).fit(data).save(tmp_path / "policy")
    assert evaluate(load_policy(tmp_path / "policy"), TRAIT).score > 62
    assert evaluate(QLearning().fit(data), TRAIT).score < 48


def test_with_stage_rewards_it_also_reads_the_trait_from_them():
    policy = Belief(feedback="stage", steps=80).fit(collect(TRAIT, 2000, "uniform"))
    errors = policy.info["held-out errors"]
    assert evaluate(policy, TRAIT).score > 80 and policy.info["model"] == min(
        errors, key=errors.get
    )


class Biopsy(Dynamics):
    """Treatment 2 costs a little, and only reveals which of the others will work at the end."""

    horizon, covariates, arms = 2, 1, 3

    def initial_hidden(self, patients, noise):
        return torch.stack([noise.uniform(patients) < 0.5, torch.zeros(patients) > 0], dim=1)

    def observe(self, hidden, stage, noise):
        return hidden[:, 1:] * (2.0 * hidden[:, :1] - 1) + 0.1 * noise.normal(len(hidden), 1)

    def rule(self, state):
        return state.hidden[:, 0].long()

    def advance(self, state, action, best, noise):
        reward = (action == best) * float(state.stage) - 0.1 * (action == 2)
        return Outcome(reward, hidden=torch.stack([state.hidden[:, 0], action == 2], dim=1))


def test_belief_plans_and_so_pays_for_information():
    problem = Simulator(Biopsy())
    policy = Belief(feedback="stage", steps=60).fit(collect(problem, 2000, "uniform"))
    assert evaluate(policy, problem).value == pytest.approx(0.9, abs=0.02)


def test_the_markov_filter_is_bayes_rule_over_all_paths():
    data = collect(Simulator("epicare", 1), 200, "uniform")
    policy = Belief(model="markov", states=3, steps=20, feedback="stage").fit(data)
    model = Markov(*(policy._tensors[f"markov.{name}"].double().numpy() for name in Markov._fields))
    one = data.subset([int(data.lengths.argmax())])
    stages, memory = list(logged_observations(policy, one))[:3], None
    x, paid = zip(*((r[0].numpy() for r in policy._readings(seen)) for seen in stages), strict=True)
    given, whitening = one.actions[0].tolist(), model.whitening.reshape(3, 8, 8)
    joint = np.zeros(3)
    for path in itertools.product(range(3), repeat=3):
        chance = model.start[path[0]]
        for t, k in enumerate(path):
            mean = np.linalg.solve(whitening[k], model.centre.reshape(3, 8)[k]) + model.shift[0]
            if t:
                a, j = given[t - 1], path[t - 1]
                mean += model.shift[a + 1] - model.shift[0] + x[t - 1] @ model.lag
                expected = model.reward[a, 0, j] + x[t - 1] @ model.reward_slope
                chance *= model.transition.reshape(3, 16, 3)[j, a, k] / (
                    1 + np.exp(model.ending[a, j])
                )
                chance *= norm.pdf(paid[t], expected, model.reward_sd[0])
            chance *= multivariate_normal.pdf(
                x[t], mean, np.linalg.inv(whitening[k].T @ whitening[k])
            )
        joint[path[-1]] += chance
    for seen in stages:
        beliefs, memory = policy._filter(seen, memory)
    np.testing.assert_allclose(beliefs.features[0, -3:], joint / joint.sum(), atol=1e-4)


def test_a_hidden_state_gets_auto_to_try_belief_and_a_large_log_an_lstm(
    tmp_path,
):
    data, plain = collect(TRAIT, 2500, "uniform"), collect(Simulator(), 2500)
    for log, hidden in ((data, True), (plain, False), (data.subset(range(500)), True)):
        training = Training(log, Agent(feedback="stage"))
        assert hides_state(training) == hidden
    DQN(feedback="stage", steps=150, gamma=0.0).fit(data).save(tmp_path / "policy")
    policy = load_policy(tmp_path / "policy")
    assert policy.info["history"] == "lstm" and evaluate(policy, TRAIT).score > 62


def test_an_actor_for_doses_takes_an_lstm_too():
    problem = Simulator("generated-doses")
    policy = TD3BC(history="lstm", steps=2).fit(collect(problem, 40))
    assert policy.info["lstm"]["hidden"] == 32 and np.isfinite(evaluate(policy, problem, 20).value)


def counting(patients=1500):
    """Treatment 1 pays 1, and nothing else matters."""
    rng = np.random.default_rng(0)
    given = rng.random((patients, 4)) < rng.random((patients, 1))
    return Dataset(rng.normal(size=(patients, 4, 1)), given, given.sum(axis=1), rewards=given)


class Counting(Dynamics):
    horizon, covariates = 4, 1

    def rule(self, state):
        return torch.ones_like(state.last_action)

    def advance(self, state, action, best, noise):
        return Outcome(action.float(), noise.normal(len(state), 1))


def test_a_decision_transformer_earns_the_return_that_it_asks_for():
    agent = DecisionTransformer(feedback="stage", target=0.5, steps=80, batch_size=256)
    policy = agent.fit(counting())
    assert policy.info["target return"] == 2 and policy.sees_rewards
    for target in range(5):
        policy._config["target"] = float(target)
        assert evaluate(policy, Simulator(Counting()), 200).value == pytest.approx(target, abs=0.1)


@pytest.mark.parametrize("context", [4, 3, 1])
def test_the_exported_transformer_equals_d3rlpy_s_in_every_window(context, monkeypatch):
    with quiet_d3rlpy() as d3rlpy:
        base, kept = d3rlpy.algos.TransformerAlgoBase, {}
    update = base.update
    monkeypatch.setattr(
        base, "update", lambda own, batch: update(kept.setdefault("own", own), batch)
    )
    data = counting(30)
    policy = DecisionTransformer(feedback="stage", context=context, steps=5).fit(data)
    network, memory, inputs = kept["own"].impl.modules.transformer.eval(), None, []
    for seen, first in zip(
        logged_observations(policy, data),
        {4: [0] * 4, 3: [0, 0, 0, 2], 1: range(4)}[context],
        strict=True,
    ):
        ours, memory = policy.scores(seen, memory)
        level, *ends = policy._tensors["returns"][seen.stage].float()
        asked = ((memory.to_go - level) * policy._config["return_scale"]).clamp(*ends)[:, None]
        stage = torch.full((30,), seen.stage + 1)
        inputs.append(
            (policy._features(seen, None)[0].float(), data.actions[:, seen.stage], asked, stage)
        )
        window = [torch.stack(part, dim=1) for part in zip(*inputs[first:], strict=True)]
        theirs = network(*window, torch.zeros(window[3].shape))[1][:, -1]
        torch.testing.assert_close(ours, theirs, atol=1e-5, rtol=1e-4)
