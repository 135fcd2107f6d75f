"""Other libraries' dosing models score as they do in a plain loop over their own `predict`."""

import contextlib

import gymnasium as gym
import numpy as np
import pytest
import sb3_contrib
import stable_baselines3 as sb3
import torch
from gymnasium.wrappers import RescaleAction
from outside_problems import TwoDrugs
from scipy import stats
from torch import nn

from stagewise.core import StagewiseError, TruncatedNormal, as_policy
from stagewise.core.outside_models.d3rlpy import quiet_d3rlpy
from stagewise.envs import Simulator
from stagewise.evaluation import evaluate
from stagewise.offline_data import collect

PROBLEM = Simulator(TwoDrugs())


def make(rescaled=False):
    env = gym.make("stagewise/DTR-v0", scenario=PROBLEM)
    return RescaleAction(env, np.float32(-1), np.float32(1)) if rescaled else env


def agrees(policy, predict, env):
    """One patient's rollout meets the same noise as an episode from that seed."""
    for seed in range(4):
        (seen, _), total, state = env.reset(seed=seed), 0.0, None
        for _ in range(2):
            action, state = predict(seen, state)
            seen, reward, *_ = env.step(action)
            total += reward
        assert evaluate(policy, PROBLEM, 1, seed).value == pytest.approx(total, abs=1e-4)


def shaken(network):
    torch.manual_seed(0)
    with torch.no_grad():
        for parameter in network.parameters():
            parameter += 0.1 * torch.randn_like(parameter)


@pytest.mark.parametrize("rescaled", [False, True])
@pytest.mark.parametrize(
    "kind", [sb3.PPO, sb3.SAC, sb3.TD3, sb3_contrib.TQC, sb3_contrib.RecurrentPPO]
)
def test_sb3(kind, rescaled):
    name = "MlpLstmPolicy" if kind is sb3_contrib.RecurrentPPO else "MlpPolicy"
    model = kind(name, make(rescaled), policy_kwargs={"net_arch": [8]}, seed=0)
    shaken(model.policy)
    for source in (model, as_policy(model.policy, action_range=(-1, 1) if rescaled else None)):
        agrees(
            source,
            lambda seen, state: model.predict(seen, state, deterministic=True),
            make(rescaled),
        )


@pytest.mark.filterwarnings("ignore:The log has no propensities")
@pytest.mark.parametrize("kind", [sb3.PPO, sb3.SAC])
def test_sb3_s_stochastic_doses_have_its_own_distribution(kind):
    env = gym.make_vec("stagewise/DTR-v0", 4000, scenario=PROBLEM).to_sb3(rescale=True)
    model = kind(
        "MlpPolicy",
        env,
        policy_kwargs={"net_arch": [8]},
        seed=0,
        **({"n_steps": 2} if kind is sb3.PPO else {"buffer_size": 1}),
    )
    theirs, log = model.predict(env.reset())[0], collect(PROBLEM, 4000, model)
    ours = log.doses.to_unit(log.actions[:, 0]).numpy()
    np.testing.assert_allclose(
        *(np.quantile(a, [0.25, 0.5, 0.75], axis=0) for a in (ours, theirs)), atol=0.12
    )
    assert (log.propensities is None) == (kind is sb3.PPO)  # its doses are clipped


@pytest.mark.filterwarnings("ignore:The log has no propensities")
@pytest.mark.parametrize("scaler", [False, True])
@pytest.mark.parametrize("name", ["TD3PlusBC", "IQL", "CQL", "BC"])
def test_d3rlpy(name, scaler):
    with quiet_d3rlpy() as d3rlpy:
        scaling = d3rlpy.preprocessing.MinMaxActionScaler([0, 0], [1, 10]) if scaler else None
        model = getattr(d3rlpy.algos, f"{name}Config")(action_scaler=scaling).create("cpu")
        model.build_with_env(make())
    with contextlib.nullcontext() if scaler else pytest.warns(match="no action scaler"):
        agrees(model, lambda seen, _: (model.predict(seen[None])[0], None), make())
    if not scaler:
        agrees(
            as_policy(model, action_range=(-1, 1)),
            lambda seen, _: (model.predict(seen[None])[0], None),
            make(True),
        )
        return
    log = collect(PROBLEM, 3000, model)
    theirs = model.sample_action(log.to_transitions()["observations"][::2]).clip(0, [1, 10])
    np.testing.assert_allclose(
        *(
            np.quantile(a / [1, 10], [0.25, 0.75], axis=0)
            for a in (log.actions[:, 0].numpy(), theirs)
        ),
        atol=0.04,
    )


@pytest.mark.filterwarnings("ignore:The log has no propensities")
@pytest.mark.parametrize("name", ["SAC", "AWAC", "CRR"])
def test_a_d3rlpy_actor_s_distribution_is_that_of_its_own_samples(name):
    with quiet_d3rlpy() as d3rlpy:
        scaling = d3rlpy.preprocessing.MinMaxActionScaler([0, 0], [1, 10])
        d3rlpy.seed(0)
        model = getattr(d3rlpy.algos, f"{name}Config")(action_scaler=scaling).create("cpu")
        model.build_with_env(make())
    log = collect(PROBLEM, 3000, model)
    theirs = model.sample_action(log.to_transitions()["observations"][::2])
    ours = log.actions[:, 0].numpy()
    assert stats.ks_2samp(ours.round(4), theirs.round(4)).statistic.max() < 0.05
    assert name != "SAC" or log.propensities is not None


def test_a_module():
    torch.manual_seed(0)
    plain = nn.Linear(6, 2)
    squashed = nn.Sequential(plain, nn.Tanh())

    def predict(module):
        return lambda seen, _: (module(torch.from_numpy(seen)).detach().numpy(), None)

    agrees(plain, predict(plain), make())
    agrees(as_policy(squashed, action_range=(-1, 1)), predict(squashed), make(True))
    agrees(as_policy(squashed, env=make(True)), predict(squashed), make(True))
    with pytest.raises(StagewiseError, match=r"action_range=\(-1, 1\)"):
        evaluate(squashed, PROBLEM, 5)
    with pytest.raises(StagewiseError, match="shape"):
        evaluate(nn.Linear(6, 3), PROBLEM, 5)


def test_a_module_of_an_observation_may_return_a_distribution():
    class Around(nn.Module):
        def forward(self, seen):
            return TruncatedNormal(seen.covariates[:, :1].sigmoid().expand(-1, 2), 0.1, seen.doses)

    assert collect(PROBLEM, 9, Around()) == collect(PROBLEM, 9, Around().forward)


def test_a_model_of_the_other_kind_of_action_is_refused_by_name():
    levels = Simulator(TwoDrugs(), doses=3)
    with pytest.raises(StagewiseError, match=r"action space was .*, and here it is 9 arms"):
        evaluate(sb3.PPO("MlpPolicy", make()), levels, 9)
    with pytest.raises(StagewiseError, match="action space was 9 arms"):
        evaluate(sb3.PPO("MlpPolicy", gym.make("stagewise/DTR-v0", scenario=levels)), PROBLEM, 9)
