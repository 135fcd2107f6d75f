"""The deep baselines are the methods that they are named for, at any scale and length."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import narrow_log, simulator
from outside_problems import Titration
from torch.optim.optimizer import register_optimizer_step_pre_hook

from stagewise.agents import AWAC, CQL, DecisionTransformer, load_policy, make_agent
from stagewise.agents.decomposition import decomposed
from stagewise.agents.deep import actors, transformer
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.training import Training
from stagewise.core import Doses
from stagewise.core.seeding import Noise
from stagewise.envs import Simulator
from stagewise.offline_data import Dataset, collect

pytest.importorskip("d3rlpy")
pytestmark = pytest.mark.usefixtures("small_models")
ACTOR_CRITICS = ["td3-bc", "rebrac", "awac", "iql", "cql"]
QUICK = {"feedback": "stage", "steps": 100, "batch_size": 64, "learning_rate": 0.01}


@pytest.fixture(scope="module")
def log():
    return narrow_log(Simulator(Titration(slope=5)))


@pytest.fixture
def trained(monkeypatch):
    """The d3rlpy algorithms that fits have trained."""
    algorithms, train = [], actors.train_with_d3rlpy
    monkeypatch.setattr(
        actors, "train_with_d3rlpy", lambda one, *rest: algorithms.append(one) or train(one, *rest)
    )
    return algorithms


@pytest.mark.parametrize("name", ACTOR_CRITICS)
def test_an_actor_improves_on_a_narrow_log_alike_however_wide_the_range_is_declared(name, log):
    agent = make_agent(name, **QUICK | {"steps": 60})
    wide = log.replace(doses=Doses(-50, 50), propensities=None)
    usual, other = (agent.fit(one).recommend(one) for one in (log, wide))
    assert 0.5 < usual.mean() < usual.max() < 0.67  # three standard deviations are 0.15
    assert float(other.mean()) == pytest.approx(float(usual.mean()), abs=0.02)


@pytest.mark.parametrize("name", ACTOR_CRITICS)
def test_the_textbook_form_has_the_source_s_settings_and_departures_are_listed(name, log, trained):
    usual, plain = (make_agent(name, steps=2, textbook=on).fit(log) for on in (False, True))
    published = {
        "td3-bc": {"alpha": 2.5, "update_actor_interval": 2},
        "rebrac": {"update_actor_interval": 2},
        "awac": {"lam": 1.0},
        "iql": {"expectile": 0.7, "weight_temp": 3.0, "max_weight": 100.0},
        "cql": {"n_action_samples": 10, "conservative_weight": 5.0, "initial_temperature": 1.0},
    }[name] | {"tau": 0.005}
    assert published.items() <= vars(trained[1].config).items()
    assert plain.info["textbook"] == {} and plain.info["reward factor"] == 1
    assert not any(tensor.startswith("clone") for tensor in plain._tensors)
    assert {"shaping", "band around a clone", "hidden"} <= usual.info["textbook"].keys()
    assert usual.info["textbook"].items() <= plain.info.items()


def test_rebrac_has_three_layers_and_normalises_only_its_critics(log, trained):
    assert make_agent("rebrac", steps=1).fit(log).info["layers"] == 3
    modules = trained[0].impl.modules
    norms = [
        sum(isinstance(layer, torch.nn.LayerNorm) for layer in network.modules())
        for network in (modules.policy, modules.q_funcs[0])
    ]
    assert norms == [0, 3]


def test_awac_backs_up_no_entropy(log, trained):
    AWAC(steps=1).fit(log)
    critics = trained[0].impl.modules.targ_q_funcs
    for parameter in critics.parameters():
        parameter.detach().zero_()
    batch = type("Batch", (), {"next_observations": torch.randn(9, 3)})
    assert not trained[0].impl.compute_target(batch).any()


@pytest.mark.parametrize("doses", [False, True])
@pytest.mark.parametrize("feedback", ["stage", "total"])
def test_one_more_stage_moves_no_setting_far(doses, feedback):
    def settings(horizon):
        actions = torch.rand(4, horizon, 1) if doses else torch.randint(2, (4, horizon))
        rewards, kind = torch.randn(4, horizon).double(), {"doses": Doses(0, 1)} if doses else {}
        data = Dataset(torch.randn(4, horizon, 1), actions, rewards.sum(1), rewards=rewards, **kind)
        agent = CQL(feedback=feedback)
        plan = agent._plan((DoseTraining if doses else Training)(data, agent))
        alpha = agent._own(plan, doses)["alpha"]
        return [plan.length, plan.whole_returns, 100 * plan.gamma, np.log(alpha), plan.steps / 1600]

    found = np.array([settings(horizon) for horizon in range(8, 125)])
    assert np.abs(np.diff(found, axis=0)).max() < 0.1 and found[[0, -1], 0].tolist() == [0, 1]
    assert found[-1, -1] == (1 if doses else 0.25)  # an actor-critic's targets need time to follow


def test_a_decomposition_finds_an_effect_that_depends_on_the_patient():
    noise, lengths = Noise(0), torch.arange(600) % 5 + 3
    x = noise.normal(int(lengths.sum()), 2)
    rewards = 1 + x[:, 0] * x[:, 1]  # a covariate times a dose, neither of which matters alone
    totals = torch.stack([episode.sum() for episode in rewards.split(lengths.tolist())])
    found = decomposed(
        x, torch.zeros(len(x)), lengths, totals + 100, torch.ones(600), noise, 400
    ).mean(dim=0)
    assert (found - rewards).square().mean() < 0.15


def test_bcq_s_imitator_learns_from_the_choices_that_patients_had():
    """Arm 0 is given whenever it is forced, but arm 1 nine times in ten where both are allowed."""
    forced = torch.arange(1000) < 900
    allowed = torch.stack([torch.ones_like(forced), ~forced], dim=1)[:, None]
    actions = (torch.arange(1000) >= 910).long()[:, None]
    data = Dataset(torch.zeros(1000, 1, 1), actions, -actions[:, 0].double(), allowed=allowed)
    for name in ("bcq", "bc"):
        policy = make_agent(name, steps=60, learning_rate=0.03).fit(data)
        assert policy.recommend(data)[~forced].all()


def test_the_transformer_s_loss_leaves_out_the_padding():
    logits = torch.tensor([[[0.0, 0.0], [-9.0, 9.0]]])
    parts = dict.fromkeys(["observations", "returns_to_go", "timesteps"])
    parts |= {"actions": torch.zeros(1, 2, 1), "masks": torch.tensor([[1.0, 0.0]])}
    loss = transformer._loss(lambda *_: (None, logits), type("Batch", (), parts))
    assert float(loss) == pytest.approx(np.log(2))


def test_the_textbook_transformer_neither_centres_nor_clamps_and_slides_by_one(tmp_path):
    data = collect(simulator(horizon=4), 30)
    DecisionTransformer(textbook=True, steps=1, hidden=4, context=3).fit(data).save(tmp_path / "dt")
    policy = load_policy(tmp_path / "dt")
    assert policy._tensors["returns"].tolist() == [[0, -np.inf, np.inf]] * 4
    assert policy._config["stride"] == 1 and policy.recommend(data).shape == (30, 4)


@pytest.mark.parametrize("name", ["ppo", "sac", "dqn-online"])
def test_an_online_agent_learns_the_same_in_any_units(name):
    class Scaled(Titration):
        def advance(self, *arguments):
            outcome = super().advance(*arguments)
            outcome.reward = self.unit * outcome.reward
            return outcome

    def learned(unit):
        (dynamics := Scaled(slope=2)).unit = unit
        problem = Simulator(dynamics, doses=2 if name == "dqn-online" else None)
        return make_agent(name, steps=160).learn(
            gym.make_vec("stagewise/DTR-v0", 8, scenario=problem)
        )

    small, large = learned(2.0**-12), learned(2.0**12)
    torch.testing.assert_close(small._tensors, large._tensors, atol=1e-4, rtol=0)
    assert large.info["reward unit"] == pytest.approx(2**24 * small.info["reward unit"])


def test_an_online_agent_looks_further_ahead_in_longer_episodes():
    def gamma(horizon, **options):
        env = gym.make_vec("stagewise/DTR-v0", 2, scenario=Simulator(Titration(horizon)))
        return make_agent("ppo", steps=4, **options).learn(env).info["gamma"]

    assert [gamma(20), gamma(56), gamma(56, gamma=0.3)] == pytest.approx([0.5, 0.95, 0.3])


@pytest.mark.parametrize("name", ["td3-bc", "rebrac"])
def test_a_delayed_actor_s_learning_rate_falls_to_zero_too(name):
    pytest.importorskip("d3rlpy")
    rates, agent = {}, make_agent(name, steps=40, batch_size=16, hidden=8, textbook=True)
    with register_optimizer_step_pre_hook(
        lambda optimizer, *_: rates.update({optimizer: optimizer.param_groups[0]["lr"]})
    ):
        agent.fit(collect(simulator("dose"), 50, "uniform"))
    assert len(rates) == 2 and max(rates.values()) < 0.05 * agent.learning_rate
