"""TorchRL and Tianshou on the newest Gymnasium. `make test-newest` installs them."""

import gymnasium as gym
import numpy as np
import pytest
import torch

from stagewise.core import as_policy
from stagewise.envs import Simulator
from stagewise.envs.problems import PRESETS
from stagewise.evaluation import evaluate
from stagewise.offline_data import collect

pytestmark = pytest.mark.filterwarnings("ignore")
IDS = [f"stagewise/{name.title().replace('-', '')}-v0" for name in PRESETS]


def library(name):
    return pytest.importorskip(name, reason="make test-newest runs this")


@pytest.mark.parametrize("name", IDS)
def test_torchrl_steps_every_id(name):
    envs = library("torchrl.envs")
    rollout = envs.GymEnv(name, categorical_action_encoding=True).rollout(3)
    assert rollout["next", "reward"].isfinite().all()


def test_torchrl_keeps_to_the_mask_and_its_network_can_be_scored():
    envs, modules = library("torchrl.envs"), library("torchrl.modules")
    env = envs.GymEnv("stagewise/Cd4-v0", categorical_action_encoding=True)
    spec = {"action_mask": library("torchrl.data").Binary(2)}
    env = env.set_info_dict_reader(envs.default_info_dict_reader(spec=spec))
    env = env.append_transform(envs.DTypeCastTransform(torch.int8, torch.bool, ["action_mask"]))
    env.set_seed(0), torch.manual_seed(0)
    network = torch.nn.Linear(6, 2)
    with torch.no_grad():  # it would treat a low count, and then stop
        network.weight[:] = torch.tensor([[1.0, 1, 0, 0, 0, 0], [0] * 6])
        network.bias[:] = torch.tensor([0, 450])
    actor = modules.QValueActor(network, spec=env.action_spec, action_mask_key="action_mask")
    given = env.rollout(60, actor, break_when_any_done=False)["action"].view(-1, 2)
    assert given[:, 0].any() and given[:, 1].equal(given[:, 0])
    policy = as_policy(network, action_mask=lambda seen: seen.allowed)
    assert evaluate(policy, Simulator("cd4"), 200).forbidden == 0
    assert evaluate(network, Simulator("cd4"), 200).forbidden > 0


class WithMask(gym.ObservationWrapper):
    """Tianshou looks for the mask in the observation."""

    def __init__(self, env):
        super().__init__(env)
        mask = gym.spaces.MultiBinary(env.action_space.n.item())
        self.observation_space = gym.spaces.Dict(obs=env.observation_space, mask=mask)

    def observation(self, observation):
        return {"obs": observation, "mask": self.unwrapped.action_masks()}


@pytest.mark.parametrize("name", IDS)
def test_tianshou_collects_from_every_id(name):
    data, vectors = library("tianshou.data"), library("tianshou.env")
    random = library("tianshou.algorithm.algorithm_base").RandomActionPolicy
    envs = vectors.DummyVectorEnv([lambda: gym.make(name)] * 2)
    collector = data.Collector(random(envs.action_space[0]), envs, data.VectorReplayBuffer(40, 2))
    assert (
        collector.collect(n_step=20, random=True, reset_before_collect=True).n_collected_steps == 20
    )


def test_tianshou_keeps_to_the_mask_and_its_network_can_be_scored():
    data, vectors = library("tianshou.data"), library("tianshou.env")
    torch.manual_seed(0), np.random.seed(0)
    network = library("tianshou.utils.net.common").Net(state_shape=6, action_shape=2)
    envs = vectors.DummyVectorEnv([lambda: WithMask(gym.make("stagewise/Cd4-v0"))] * 2)
    policy = library("tianshou.algorithm.modelfree.dqn").DiscreteQLearningPolicy(
        model=network, action_space=envs.action_space[0], eps_inference=0.8
    )
    buffer = data.VectorReplayBuffer(200, 2)
    collector = data.Collector(policy, envs, buffer, exploration_noise=True)
    collector.collect(n_step=200, reset_before_collect=True)
    assert not buffer.obs.mask.all() and not buffer.info.forbidden.any()
    log = collect(Simulator("cd4"), 50, "uniform")
    flat = log.to_transitions()
    theirs = policy(
        data.Batch(obs={"obs": flat["observations"], "mask": flat["action_masks"]}, info={})
    )
    ours = as_policy(network.model, action_mask=lambda seen: seen.allowed).recommend(log)
    np.testing.assert_array_equal(ours.flatten(), theirs.act)
