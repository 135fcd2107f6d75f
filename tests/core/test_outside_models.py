"""`evaluate` against a plain Gymnasium loop over each model's own `predict`."""

import gymnasium as gym
import numpy as np
import pytest
import sb3_contrib
import stable_baselines3 as sb3
import torch
from helpers import simulator
from outside_problems import Ladder
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize
from torch import nn

from stagewise.core import StagewiseError, as_policy
from stagewise.core.outside_models.d3rlpy import quiet_d3rlpy
from stagewise.envs import Simulator
from stagewise.evaluation import evaluate
from stagewise.offline_data import Softmax, collect

ID, PROBLEM = "stagewise/DTR-v0", Simulator(Ladder())
SEEDS = range(4)
pytestmark = pytest.mark.filterwarnings("ignore:The environment is stepped")


def make(problem=PROBLEM, **options):
    return gym.make(ID, scenario=problem, **options)


def agrees(policy, env, predict, bare=True):
    """One patient with seed s is the episode after `reset(seed=s)`, so totals match exactly."""
    used = set()
    for seed in SEEDS:
        (seen, _), state, total, ended = env.reset(seed=seed), None, 0.0, False
        while not ended:
            action, state = predict(seen, state)
            seen, reward, ended, *_ = env.step(int(action))
            total += reward
            used.add(int(action))
        for problem in (env, env.unwrapped)[: 1 + bare]:
            assert evaluate(policy, problem, 1, seed).value == pytest.approx(total, abs=1e-5)
    assert len(used) > 1  # a constant policy would agree whatever it was shown


def stirred(network):
    """Random weights large enough that every input matters."""
    generator = torch.Generator().manual_seed(0)
    for name, tensor in network.named_parameters():
        tensor.data = torch.randn(tensor.shape, generator=generator) * ("bias" not in name)
    return network


def built(algorithm, env, kind="MlpPolicy", **options):
    model = algorithm(kind, env, seed=0, device="cpu", **options)
    stirred(model.policy)
    return model


def own(model):
    return lambda seen, state: model.predict(seen, state, deterministic=True)


@pytest.mark.parametrize("kind", ["current", "history"])
@pytest.mark.parametrize(
    ("algorithm", "options"),
    [
        (sb3.PPO, {}),
        (sb3.DQN, {"buffer_size": 9}),
        (sb3_contrib.QRDQN, {"buffer_size": 9}),
        (sb3_contrib.ARS, {"kind": "LinearPolicy"}),
        (
            sb3_contrib.RecurrentPPO,
            {"kind": "MlpLstmPolicy", "policy_kwargs": {"lstm_hidden_size": 8}},
        ),
    ],
)
def test_sb3_models_and_their_policies(algorithm, options, kind):
    model = built(algorithm, make(observation=kind), **options)
    for policy in (model, model.policy):
        agrees(policy, make(observation=kind), own(model))
    assert len(collect(make(), 20, model)) == 20


@pytest.mark.parametrize(
    "restrict", [None, lambda env: env.unwrapped.action_masks() & [1, 1, 0, 1]]
)
def test_maskable_ppo_chooses_within_its_mask(restrict):
    env = ActionMasker(make(), restrict) if restrict else make()
    model, masks = built(sb3_contrib.MaskablePPO, env), env.get_wrapper_attr("action_masks")
    agrees(
        model, env, lambda seen, _: model.predict(seen, deterministic=True, action_masks=masks())
    )
    assert (
        evaluate(model, PROBLEM, 200).forbidden
        == 0
        < evaluate(built(sb3.PPO, env), env, 200).forbidden
    )


def test_a_wrapper_s_mask_holds_for_a_whole_batch_of_a_problem_without_masks():
    problem = simulator(horizon=2, covariates=3)
    model = built(sb3_contrib.MaskablePPO, ActionMasker(make(problem), lambda _: [False, True]))
    assert collect(problem, 9, model).actions.all()


def test_maskable_ppo_trains_on_the_batched_environment():
    env = gym.make_vec(ID, 8, scenario=PROBLEM).to_sb3()
    model = sb3_contrib.MaskablePPO("MlpPolicy", env, n_steps=8, n_epochs=1).learn(64)
    assert not model.rollout_buffer.action_masks.all()
    assert evaluate(model, env, 100).forbidden == 0


def test_a_mask_that_depends_on_its_environment_must_be_passed():
    model = built(sb3_contrib.MaskablePPO, ActionMasker(make(), lambda env: env.latest > 0))
    with pytest.raises(StagewiseError, match="action_mask=function"):
        evaluate(model, PROBLEM, 9)
    only_first = as_policy(model, action_mask=lambda seen: np.arange(4) == 0)
    assert not collect(PROBLEM, 9, only_first).actions.any()


class Squash(gym.ObservationWrapper):
    def observation(self, observation):
        return np.tanh(3 * observation - 1)


class Counts(gym.Wrapper):
    def step(self, action):
        self.steps = getattr(self, "steps", 0) + 1
        return self.env.step(action)


class Doubles(gym.Wrapper):
    def step(self, action):
        observation, *rest = self.env.step(action)
        return 2 * observation, *rest


def normalised(env):
    env = gym.wrappers.NormalizeObservation(env)
    for seed in range(9):
        env.reset(seed=seed), env.step(0)
    env.update_running_mean = False
    return env


@pytest.mark.parametrize(
    "wrap",
    [
        normalised,
        lambda env: gym.wrappers.FrameStackObservation(env, 2),
        lambda env: gym.wrappers.FlattenObservation(
            gym.wrappers.FrameStackObservation(normalised(env), 3, padding_type="zero")
        ),
    ],
)
def test_observation_wrappers_are_applied(wrap):
    env = wrap(make())
    model = built(sb3.PPO, env)
    agrees(model, env, own(model))
    agrees(as_policy(model.policy, env=env), env, own(model))


def test_a_stack_of_frames_in_a_vec_env_is_applied():
    model = built(sb3.PPO, VecFrameStack(DummyVecEnv([make]), 2))
    stacked = gym.wrappers.FrameStackObservation(make(), 2, padding_type="zero")
    agrees(model, gym.wrappers.FlattenObservation(stacked), own(model))


class Smooths(gym.ObservationWrapper):
    """It keeps a running mean, which must be each patient's own."""

    def reset(self, **options):
        self.mean = 0
        return super().reset(**options)

    def observation(self, observation):
        self.mean = 0.5 * self.mean + observation
        return self.mean


class Shifts(gym.Wrapper):
    def step(self, action):
        return self.env.step((action + 1) % 4)


class ShowsReward(gym.Wrapper):
    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return observation + np.float32(reward), reward, *rest


def peeks(env):
    return gym.wrappers.TransformObservation(
        env, lambda row: row + env.unwrapped._episodes.views["total"][0], None
    )


@pytest.mark.parametrize("wrapper", [Squash, Doubles, Smooths, Counts, Shifts, ShowsReward, peeks])
def test_a_wrapper_that_we_do_not_know_is_refused_but_can_be_stepped(wrapper):
    model = built(sb3.PPO, env := wrapper(make()))
    with pytest.raises(StagewiseError, match=f"behind {type(env).__name__}"):
        evaluate(model, PROBLEM, 9)
    agrees(model, env, own(model), bare=False)


@pytest.mark.parametrize(
    ("algorithm", "options"), [(sb3.PPO, {"n_steps": 8}), (sb3.DQN, {"buffer_size": 99})]
)
def test_a_reloaded_model_needs_its_normaliser_or_wrappers(algorithm, options, tmp_path):
    def reloaded(env):
        built(algorithm, env, **options).learn(64).save(tmp_path / "model")
        return algorithm.load(tmp_path / "model")

    env = VecNormalize(gym.make_vec(ID, 8, scenario=PROBLEM).to_sb3())
    model = reloaded(env)
    for problem in (PROBLEM, Counts(make())):
        with pytest.raises(StagewiseError, match="normalizer=vec_normalize"):
            evaluate(model, problem, 9)
    with pytest.warns(match="Rewards are the problem's own"):
        assert evaluate(model, env, 9).patients == 9
    for policy in (as_policy(model, normalizer=env), as_policy(model, env=env)):
        agrees(policy, make(), lambda seen, _: own(model)(env.normalize_obs(seen), None))
    with pytest.raises(StagewiseError, match="env=wrapped_env"):
        evaluate(reloaded(DummyVecEnv([lambda: Squash(make())] * 8)), PROBLEM, 9)
    plain = reloaded(VecNormalize(DummyVecEnv([make] * 8), norm_obs=False))
    agrees(plain, make(), own(plain))


def test_a_model_of_another_problem_is_refused():
    model = built(sb3.PPO, make(simulator(horizon=3, covariates=6)))
    with pytest.raises(StagewiseError, match="its horizon was 3, and here it is 4"):
        evaluate(model, simulator(horizon=4, covariates=5), 9)  # observations of the same length
    other = simulator(seed=1, horizon=3, covariates=6)
    with pytest.raises(StagewiseError, match="instance seed was 0.*transfer=True"):
        collect(other, 9, Softmax(model, 1.0))
    assert evaluate(as_policy(model, transfer=True), other, 9).patients == 9
    assert evaluate(model, simulator(horizon=3, covariates=6, dropout=0.2), 9).patients == 9


@pytest.mark.parametrize(("width", "kind"), [(10, "current"), (34, "history"), (2, "current")])
def test_a_plain_module(width, kind):
    network = stirred(nn.Sequential(nn.Linear(width, 9), nn.Dropout(), nn.Tanh(), nn.Linear(9, 4)))

    def predict(seen, _):
        network.eval()
        action = network(torch.tensor(seen[:width])).argmax()
        network.train()
        return action, None

    agrees(network, make(observation=kind), predict)
    assert network.training and network[1].training


def test_a_module_s_other_forms():
    class OfObservation(nn.Module):
        def forward(self, seen):
            return seen.covariates[:, 0] > 0

    problem, logit = simulator(horizon=2, covariates=3), nn.Linear(3, 1, bias=False).double()
    logit.weight.data = torch.tensor([[1.0, 0, 0]]).double()
    forms = (
        OfObservation(),
        logit,
        nn.Sequential(logit, nn.Sigmoid()),
        lambda o: o.covariates[:, 0] > 0,
    )
    assert len({evaluate(form, problem, 99).value for form in forms}) == 1
    with pytest.raises(StagewiseError, match="another problem"):
        evaluate(nn.Linear(4, 2), problem, 9)


@pytest.fixture(scope="module")
def d3rlpy():
    with quiet_d3rlpy() as module:
        return module


def d3rlpy_algorithm(d3rlpy, name):
    d3rlpy.seed(0)
    algorithm = getattr(d3rlpy.algos, f"{name}Config")().create()
    algorithm.build_with_env(make())
    for network in vars(algorithm.impl.modules).values():
        for tensor in network.parameters() if isinstance(network, nn.Module) else ():
            tensor.data *= 3 * (tensor.ndim > 1)
    return algorithm


@pytest.mark.parametrize("name", ["DQN", "DiscreteBCQ", "DiscreteSAC", "DiscreteBC"])
def test_d3rlpy_algorithms(d3rlpy, name):
    algorithm = d3rlpy_algorithm(d3rlpy, name)
    agrees(algorithm, make(), lambda seen, _: (algorithm.predict(seen[None])[0], None))


def test_d3rlpy_s_own_values_and_distribution_give_the_propensities(d3rlpy):
    dqn, sac = (d3rlpy_algorithm(d3rlpy, name) for name in ("DQN", "DiscreteSAC"))
    data = collect(PROBLEM, 30, "uniform").replace(allowed=None)
    rows = data.to_transitions()["observations"]
    q = np.stack([dqn.predict_value(rows, np.full(len(rows), arm)) for arm in range(4)], axis=1)
    found = Softmax(dqn, 0.5).probabilities(data)[data.mask]
    np.testing.assert_allclose(found, torch.tensor(2 * q).softmax(dim=1), atol=1e-5)
    draws = sac.sample_action(rows[:1].repeat(5000, axis=0))
    found = as_policy(sac, stochastic=True).probabilities(data)[0, 0]
    np.testing.assert_allclose(found, np.bincount(draws, minlength=4) / 5000, atol=0.03)
    assert (collect(PROBLEM, 9, d3rlpy_algorithm(d3rlpy, "DiscreteBC")).propensities < 1).any()


def test_anything_else_is_told_what_to_pass(d3rlpy):
    from sklearn.tree import DecisionTreeClassifier

    fqe = d3rlpy.ope.DiscreteFQE(
        algo=d3rlpy_algorithm(d3rlpy, "DQN"), config=d3rlpy.ope.FQEConfig()
    )
    fqe.build_with_env(make())
    for source, message in (
        (fqe, "Pass its algo"),
        (DecisionTreeClassifier(), "model.predict"),
        (sb3.PPO, "not the class PPO"),
        (sb3.PPO("MlpPolicy", "FrozenLake-v1"), "has Discrete observations"),
        (lambda seen: {"action": 1}, "as a tensor or an array"),
    ):
        with pytest.raises(StagewiseError, match=message):
            evaluate(source, PROBLEM, 9)
    with pytest.raises(StagewiseError, match="Expected a Simulator"):
        evaluate(PROBLEM.oracle, gym.make("CartPole-v1"))


def test_a_mask_narrows_bcq_s_choice_and_keeps_its_constraint():
    data = collect(PROBLEM, 200, "uniform").replace(allowed=None)
    with quiet_d3rlpy() as d3rlpy:
        bcq = d3rlpy.algos.DiscreteBCQConfig(
            encoder_factory=d3rlpy.models.VectorEncoderFactory([4]), share_encoder=False
        ).create()
        bcq.build_with_dataset(data.to_d3rlpy())
    stirred(bcq.impl.modules.q_funcs), stirred(bcq.impl.modules.imitator)
    bcq.impl.modules.imitator._fc.weight.data *= -1  # or it would like what Q likes
    flat = torch.from_numpy(data.to_transitions()["observations"])
    values, chances = (
        bcq.impl.modules.q_funcs[0](flat).q_value,
        bcq.impl.modules.imitator(flat).probs,
    )

    def chosen(mask):
        return as_policy(bcq, action_mask=lambda seen: mask).recommend(data)[data.mask]

    own = torch.from_numpy(bcq.predict(flat.numpy()))
    assert (
        chosen(None).equal(own)
        and chosen([True] * 4).equal(own)
        and not own.equal(values.argmax(1))
    )
    barred = int(own.mode().values)
    narrowed = chosen([arm != barred for arm in range(4)])
    assert narrowed[own != barred].equal(own[own != barred]) and not (narrowed == barred).any()
    chances[:, barred] = 0
    assert (chances.gather(1, narrowed[:, None])[:, 0] > 0.3 * chances.amax(dim=1)).all()


def test_a_mask_narrows_a_maskable_model_s_own_and_a_module_of_observations():
    class Prefers(nn.Module):
        def forward(self, seen):
            return torch.tensor([0.6, 0.1, 0.3, 0]).expand(len(seen.covariates), 4)

    data = collect(PROBLEM, 50, "uniform").replace(allowed=None)
    policy = as_policy(Prefers(), action_mask=lambda seen: [False, True, True, True])
    assert policy.probabilities(data)[0, 0].tolist() == pytest.approx([0, 0.25, 0.75, 0])
    model = sb3_contrib.MaskablePPO("MlpPolicy", make(), seed=0)
    stirred(model.policy)
    everything = as_policy(model, action_mask=lambda seen: [True] * 4)
    assert evaluate(everything, PROBLEM, 300) == evaluate(model, PROBLEM, 300)
