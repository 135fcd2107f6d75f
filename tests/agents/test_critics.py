"""Q-values in the rewards' own units, and policies as torch modules."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import simulator, small_options
from sklearn.neighbors import KNeighborsRegressor

from stagewise.agents import load_policy, make_agent
from stagewise.agents.deep import actors
from stagewise.core import Doses, NotApplicableError, StagewiseError, as_policy
from stagewise.core.policy import logged_observations
from stagewise.envs import Dynamics, Simulator, TabularDynamics
from stagewise.offline_data import collect

MOVES = np.random.default_rng(0).dirichlet(np.ones(3), (3, 2))
REWARDS = np.array([[100, 130], [150, 110], [90, 140]])
FINITE = Simulator(TabularDynamics(MOVES, REWARDS, np.ones(3) / 3, 3, reward_noise=5))
DEEP = {"steps": 120, "learning_rate": 0.02, "target_update": 5, "batch_size": 256}
CAUTIOUS = ("tabular", "cql", "iql", "caps")
FEW = {"steps": 5}


@pytest.fixture(scope="module")
def log():
    return collect(FINITE, 1500, "uniform")


def along(policy, data):
    """`[n, T, ...]` its Q-values of every arm, or of the logged doses."""
    found, memory = [], None
    for seen in logged_observations(policy, data):
        found.append(
            policy.q_values(seen, memory, data.actions[:, seen.stage] if data.doses else None)
        )
        memory = policy.act(seen, memory)[1]
    return torch.stack(found, dim=1)


def true_values(data):
    return torch.stack([FINITE.q_star(seen) for seen in logged_observations(None, data)], dim=1)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("q-learning", {}),
        ("q-learning", {"regressor": "forest", "history": "full"}),
        ("q-learning", {"regressor": KNeighborsRegressor(60)}),
        ("shared-q", {}),
        ("dwols", {}),
        ("fqi", {"trees": 15, "learning_rate": 0.5}),
        ("spibb", {"learner": "dwols"}),
        ("tabular", {}),
        ("belief", {"model": "markov", "steps": 30}),
        *((name, {"batch_size": 128}) for name in ("dqn", "bcq", "cql", "iql")),
        ("caps", {"steps": 200, "learning_rate": 0.01, "expectile": 0.98}),
    ],
)
def test_on_a_large_log_the_q_values_are_near_the_true_ones(name, options, log, tmp_path):
    """They are from 90 to 430, and a mistake costs 30 to 50. Cautious agents are a little low."""
    make_agent(name, feedback="stage", **options).fit(log).save(tmp_path / "policy")
    policy, some = load_policy(tmp_path / "policy"), log[:200]
    assert (policy.q_feedback, policy.q_gamma) == ("stage", 1)
    assert (along(policy, some) - true_values(some)).abs().mean() < (7 if name in CAUTIOUS else 3)


def test_so_are_those_of_an_online_agent():
    env = gym.make_vec("stagewise/DTR-v0", 128, scenario=FINITE, compile=False)
    policy = make_agent("dqn-online", steps=14_000, gamma=1.0, learning_rate=0.01).learn(env)
    some = collect(FINITE, 200, "uniform")
    assert (along(policy, some) - true_values(some)).abs().mean() < 8


@pytest.mark.parametrize("name", ["q-learning", "fqi", "belief", "dqn"])
def test_with_only_the_total_they_are_of_the_whole_return(name, log):
    options = {"belief": {"model": "markov", "steps": 30}, "dqn": DEEP}.get(name, {})
    policy = make_agent(name, **options).fit(log.replace(rewards=None))
    predicted = along(policy, log).gather(2, log.actions[..., None])[..., 0]
    assert policy.q_feedback == "total"
    assert predicted[:, -1].mean().item() == pytest.approx(log.outcome.mean().item(), abs=3)
    # `dqn` takes whole returns as its targets here, and so values the log's own policy.
    later = 0 if name == "dqn" else np.ptp(REWARDS, axis=1).mean()  # two halves of a mistake
    assert predicted[:, 0].mean().item() == pytest.approx(log.outcome.mean().item() + later, abs=5)


class Dosed(Dynamics):
    """The best dose is 6. A patient's level, which lasts, is worth far more than any dose."""

    horizon, covariates, doses, exact = 2, 1, Doses(0, 10), True

    def rule(self, state):
        return torch.full((len(state), 1), 6.0)

    def dose_value(self, state, dose):
        left = self.horizon - state.stage
        return left * (500 + 50 * state.covariates[:, 0]) - (dose[:, 0] - 6).square()

    def reward(self, state, action, best, noise):
        return 500 + 50 * state.covariates[:, 0] - (action[:, 0] - 6).square()

    def transition(self, state, action, noise):
        return state.covariates


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("q-learning", {"reach": 3}),
        ("dwols", {"reach": "unlimited"}),
        ("fqi", {"reach": 3, "learning_rate": 0.2}),
        ("td3-bc", {"steps": 100, "learning_rate": 0.02, "batch_size": 128}),
        ("iql", {"steps": 100, "learning_rate": 0.02, "batch_size": 128}),
    ],
)
def test_with_doses_the_band_and_the_shaping_are_undone(name, options, monkeypatch):
    monkeypatch.setattr("stagewise.agents.dosing.moves._CLONE_STEPS", 10)
    monkeypatch.setattr("stagewise.agents.deep.rewards._STEPS", 200)
    data = collect(problem := Simulator(Dosed()), 800, "noise:0.12")
    policy = make_agent(name, feedback="stage", **options).fit(data)
    seen, doses = next(logged_observations(policy, data)), data.actions[:, 0]
    errors = policy.q_values(seen, doses=doses) - problem.q_star(seen, doses)
    assert errors.abs().median() < 4
    near, far = (policy.q_values(seen, doses=torch.full_like(doses, dose)) for dose in (6, 4))
    if name != "fqi":  # whose trees spend themselves on the level
        assert (near - far).mean().item() == pytest.approx(4, abs=1.5)
    assert policy.q_values(seen).equal(policy.q_values(seen, doses=policy.act(seen, None)[0]))


@pytest.mark.parametrize("horizon", [20, 40])
def test_a_total_that_was_spread_over_long_episodes_is_put_together_again(horizon, monkeypatch):
    """Over 20 stages a target also holds the whole return. Over 40 it has only its shares."""
    monkeypatch.setattr("stagewise.agents.dosing.moves._CLONE_STEPS", 10)
    monkeypatch.setattr("stagewise.agents.deep.rewards._STEPS", 100)
    monkeypatch.setattr(Dosed, "horizon", horizon)
    data = collect(Simulator(Dosed()), 150, "noise:0.05")
    values = along(make_agent("td3-bc", steps=5).fit(data), data)
    assert (values[:, 0] - data.outcome).abs().mean() < 0.2 * data.outcome.std()
    assert (values.mean(dim=0) - data.outcome.mean()).abs().max() < 0.1 * data.outcome.std()


@pytest.mark.parametrize("name", ["rebrac", "cql", "awac"])
def test_an_exported_critic_is_d3rlpy_s(name, monkeypatch):
    kept, train = [], actors.train_with_d3rlpy
    monkeypatch.setattr(actors, "train_with_d3rlpy", lambda *all: kept.extend(all) or train(*all))
    data = collect(Simulator(Dosed()), 40, "uniform")
    policy = make_agent(name, feedback="stage", textbook=True, hidden=8, steps=3).fit(data)
    algorithm, transitions, *_ = kept
    batch = transitions.batch(slice(None))
    theirs = algorithm.impl.q_function
    theirs = torch.stack([one(batch.observations, batch.actions).q_value for one in theirs])
    theirs = theirs.amin(dim=0).view(2, -1).T.detach() * data.outcome.std(correction=0)
    torch.testing.assert_close(along(policy, data), theirs.float(), rtol=1e-3, atol=1e-3)
    assert policy.q_gamma == 0.99


def test_what_a_critic_cannot_know_is_not_made_up(log):
    first, second, _ = logged_observations(None, log)
    with pytest.raises(StagewiseError, match="needs the memory"):
        make_agent("dwols", history="full").fit(log).q_values(second)
    strange = next(logged_observations(None, log.replace(covariates=log.covariates + 7)))
    assert make_agent("tabular").fit(log).q_values(strange).isnan().all()

    free = log.actions[:, :1] == 0  # the others have no choice afterwards
    allowed = torch.stack([torch.ones_like(log.mask), log.mask & free], dim=2)
    allowed[:, 0] = True
    trial = log.replace(allowed=allowed, actions=log.actions * allowed[..., 1], propensities=None)
    values, forced = along(make_agent("q-learning").fit(trial), trial), trial.allowed.sum(2) == 1
    assert values[~trial.allowed].isneginf().all()
    assert values[forced & trial.mask].amin(dim=1).isnan().all()

    limited = log.replace(measures={"drug": log.actions.double()}, limit={"drug": 1})
    priced = make_agent("lagrangian", learner="q-learning", fits=2)
    for agent, data in ((make_agent("sal", **FEW), log), (priced, limited[:200])):
        with pytest.raises(NotApplicableError, match="no Q-function"):
            agent.fit(data).q_values(first)


@pytest.mark.parametrize(
    ("name", "options", "kind"),
    [
        ("q-learning", {}, "current"),
        ("dwols", {"history": "full"}, "history"),
        ("sal", FEW | {"history": "lstm", "rule": "mlp"}, "history"),
        ("bowl", {}, "current"),
        ("bcq", FEW, "current"),
        ("iql", FEW | {"history": "lstm"}, "history"),
        ("doses: q-learning", {"reach": 2}, "current"),
        ("doses: td3-bc", FEW, "current"),
        ("doses: counterfactual", {"model_steps": 5} | FEW, "history"),
    ],
)
def test_a_module_acts_as_its_policy_and_can_be_trained(name, options, kind, small_models):
    sizes = {"horizon": 3, "covariates": 3, "endings": 0.2}
    problem = (
        simulator("generated-doses", drugs=2, **sizes)
        if "doses" in name
        else simulator("generated", arms=3, **sizes)
    )
    data = collect(problem, 120, "source")
    name = name.removeprefix("doses: ")
    policy = make_agent(name, **small_options(name) | options).fit(data)
    module, before = policy.to_module(), policy.recommend(data)[data.mask]
    assert module.observation == kind
    arrays = data.to_transitions(observation=kind)
    outputs = module(torch.from_numpy(arrays["observations"]))
    for chosen in (
        outputs if data.doses else outputs.argmax(1),
        as_policy(module).recommend(data)[data.mask],
    ):
        assert torch.isclose(chosen, before, atol=1e-4).double().mean() > 0.99

    outputs.softmax(dim=1)[:, 0].sum().backward()
    torch.optim.SGD(module.parameters(), 0.1).step()
    after = module(torch.from_numpy(arrays["observations"]))
    assert after.isfinite().all()
    assert after.equal(outputs) == (policy.info.get("reach") == 0)  # which leaves only the clone
    assert policy.recommend(data)[data.mask].equal(before)


def test_trees_are_no_module(log):
    with pytest.raises(NotApplicableError, match="no network or linear rule"):
        make_agent("fqi", trees=1).fit(log[:50]).to_module()
