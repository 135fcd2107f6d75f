"""A model's treatment of a patient is its own, and depends on that patient and the seed alone."""

import runpy

import numpy as np
import pytest
import torch
from helpers import ROOT, simulator
from torch import nn

from stagewise.core import StagewiseError, as_policy
from stagewise.envs.rollout import BLOCK
from stagewise.evaluation import estimate_value, evaluate
from stagewise.offline_data import collect

PROBLEM = simulator("smooth", horizon=4, covariates=3)
LOG = collect(PROBLEM, 40, "uniform", seed=1)
EPISODES = torch.from_numpy(LOG.to_transitions()["observations"]).view(40, 4, 9)


class Recurrent(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer, self.head = layer, nn.Linear(8, 2, bias=False)
        for parameter in self.parameters():
            parameter.data *= 4

    def forward(self, rows):
        return self.head(self.layer(rows)[0])


def test_a_recurrent_module_of_an_observation_that_mixes_patients_is_refused():
    class OfObservation(Recurrent):
        def forward(self, seen):
            return super().forward(seen.covariates).softmax(dim=1)

    with pytest.raises(StagewiseError, match="mixes the patients"):
        evaluate(OfObservation(nn.GRU(3, 8)), PROBLEM, 20)


class Centres(nn.Module):
    """It mixes a batch that has a number above `beyond`."""

    def __init__(self, beyond):
        super().__init__()
        self.beyond, self.layer = beyond, nn.Linear(9, 2, bias=False)

    def forward(self, rows):
        return self.layer(rows - 2 * rows.mean(dim=0) if rows.max() > self.beyond else rows)


@pytest.mark.parametrize("beyond", [0, 1.5])
def test_a_module_that_mixes_a_batch_is_refused_until_it_is_said_to_have_no_memory(beyond):
    torch.manual_seed(0)
    module, rows = Centres(beyond), EPISODES.flatten(0, 1)
    alone = torch.cat([module(row[None]) for row in rows]).argmax(dim=1)
    with pytest.raises(StagewiseError, match='sequence="none"'):
        as_policy(module).recommend(LOG)
    assert as_policy(module, sequence="none").recommend(LOG).flatten().equal(alone)
    assert not module(rows).argmax(dim=1).equal(alone)


def test_a_module_that_keeps_its_state_on_itself_is_refused():
    class Keeps(nn.Linear):
        total = 0

        def forward(self, rows):
            self.total = self.total + super().forward(rows).mean(dim=0)
            return self.total.expand(len(rows), 2)

    class KeepsLast(nn.Linear):
        last = 0

        def forward(self, rows):
            change, self.last = rows - self.last, rows
            return super().forward(change)

    for kind in (Keeps, KeepsLast):
        with pytest.raises(StagewiseError, match="same inputs again"):
            evaluate(kind(9, 2), PROBLEM, 64)


@pytest.mark.parametrize(
    "draws",
    [
        lambda seen: torch.randint(2, (len(seen),)),
        lambda seen: np.random.randint(2, size=len(seen)),
    ],
)
def test_one_seed_gives_one_value_although_a_policy_draws_from_a_global_generator(draws):
    def value(threads):
        torch.rand(3), np.random.random()
        torch.set_num_threads(threads)
        return evaluate(draws, PROBLEM, 6 * BLOCK).value

    before = torch.get_num_threads()
    try:
        assert value(1) == value(4) == value(3)
    finally:
        torch.set_num_threads(before)
    assert estimate_value(draws, LOG, "wpdis") == estimate_value(draws, LOG, "wpdis")
    with pytest.warns(match="drawn its treatments itself"):
        first, second = (collect(PROBLEM, 20, draws) for _ in range(2))
    assert first == second and first.propensities is None


@pytest.mark.parametrize("stochastic", [False, True])
def test_a_model_s_own_predict_is_followed_where_it_departs_from_its_network(stochastic):
    sb3 = pytest.importorskip("stable_baselines3")
    import gymnasium as gym

    class Overrules(sb3.PPO):
        def predict(self, observations, *arguments, **options):
            actions, state = super().predict(observations, *arguments, **options)
            return np.where(observations[:, 0] > 0, 1, actions), state

    env, high = gym.make("stagewise/DTR-v0", scenario=PROBLEM), LOG.covariates[..., 0] > 0
    usual, own = (
        as_policy(kind("MlpPolicy", env, seed=0), stochastic=stochastic).probabilities(LOG)[..., 1]
        for kind in (sb3.PPO, Overrules)
    )
    assert (own[high] == 1).all() and not (usual[high] == 1).all()
    assert ((usual > 0) & (usual < 1)).all() == stochastic


@pytest.mark.parametrize("name", ["BCQ", "DiscreteDecisionTransformer", "CrossQ"])
def test_a_share_of_the_libraries_algorithms_agree_with_their_own_loops(name):
    pytest.importorskip("d3rlpy"), pytest.importorskip("sb3_contrib")
    script = runpy.run_path(str(ROOT / "benchmarks" / "libraries.py"))
    (kind,) = (k for k in script["algorithms"]() if k.__name__.removesuffix("Config") == name)
    verdicts = {script["verdict"](kind, problem, 3) for problem in script["PROBLEMS"]}
    expected = "refused by name" if "Transformer" in name else "agrees"
    assert verdicts == {expected, "does not take them"}
