import random

import numpy as np
import pytest
import torch
from helpers import always, simulator, small_options
from outside_problems import Ladder, Ward

from stagewise.agents import check_agent, load_policy, make_agent
from stagewise.agents.registry import agents_with, tags_of
from stagewise.core import PositivityWarning, StagewiseError
from stagewise.envs import Simulator
from stagewise.evaluation import evaluate
from stagewise.offline_data import collect

pytestmark = pytest.mark.usefixtures("small_models")
OFFLINE = agents_with(arms=True, online=False, fine_tunes=False)
ANY_STATES = agents_with(arms=True, online=False, fine_tunes=False, finite=False)


def quick(name, steps=150):
    options = small_options(name)
    return make_agent(
        name, **options | ({"steps": min(steps, options["steps"])} if "steps" in options else {})
    )


@pytest.mark.parametrize("name", OFFLINE)
def test_every_agent_keeps_the_contract(name):
    check_agent(quick(name), strict=True)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("sal", {"rule": "mlp", "history": "full", "surrogate": "cross-entropy"}),
        ("sal", {"history": "lstm", "shared": True, "weighting": "none"}),
        (
            "sal",
            {
                "propensity": "estimated",
                "feedback": "stage",
                "initializations": 2,
                "warm_restarts": 1,
            },
        ),
        ("swl", {"importance": "contrast", "shared": True}),
        ("dtreslo", {"shared": True}),
        ("q-learning", {"regressor": "forest"}),
        ("shared-q", {"pseudo_outcome": "fitted", "history": "full"}),
        ("c-learning", {"regressor": "forest", "rule": "tree"}),
        ("joint", {"feedback": "stage", "history": "full"}),
        ("dwols", {"history": "full", "propensity": "estimated"}),
        ("policy-tree", {"history": "full", "feedback": "stage"}),
        ("rwl", {"tune": {"ridge": [10.0, 300.0]}, "folds": 2}),
    ],
)
def test_so_do_their_variants(name, options):
    fewer = {"steps": 20} if name == "sal" else small_options(name)
    check_agent(make_agent(name, **fewer | options), strict=True)


@pytest.mark.parametrize("name", OFFLINE)
def test_a_fit_is_quiet_ignores_padding_and_leaves_no_trace(name, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    problem = (
        Simulator(Ward())
        if tags_of(name).finite
        else simulator(horizon=3, covariates=3, dropout=0.4)
    )
    data = collect(problem, 80).replace(propensities=None)

    def state():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()

    before, policy = state(), quick(name, 3).fit(data)
    assert state() == before and not list(tmp_path.iterdir()) and not capfd.readouterr().out
    assert policy.info.get("propensities", "estimated") == "estimated"
    junk = data.replace()  # the constructor zeroes padding, so the junk goes in afterwards
    junk.covariates[~data.mask], junk.actions[~data.mask] = 37.0, 1
    assert not junk.covariates.equal(data.covariates)
    assert torch.equal(quick(name, 3).fit(junk).recommend(data), policy.recommend(data))
    assert torch.equal(policy.recommend(junk), policy.recommend(data))
    # What it does in a rollout is what it recommends for the same histories.
    followed = collect(problem, 300, policy)
    assert (policy.recommend(followed) == followed.actions)[followed.mask].double().mean() > 0.995


@pytest.mark.parametrize("name", ANY_STATES)
def test_thin_logs_give_a_working_policy(name):
    problem = simulator(horizon=3, covariates=2)
    data = collect(problem, 30).replace(rewards=None)
    with pytest.warns(PositivityWarning):
        policies = [quick(name, 3).fit(data.replace(actions=np.zeros((30, 3))))]
    policies += [
        quick(name, 3).fit(thin)
        for thin in (data.subset([0, 1]), data.replace(lengths=[2] + [1] * 29))
    ]
    for policy in policies:
        assert policy.arms == 2 and np.isfinite(evaluate(policy, problem, 20).value)
        assert not any(tensor.isnan().any() for tensor in policy._tensors.values())


@pytest.mark.parametrize("name", ANY_STATES)
def test_with_masks_and_four_arms_nothing_forbidden_or_untried_is_picked(name, tmp_path):
    problem = Simulator(Ladder())

    def never_two(seen):
        allowed = seen.allowed & (torch.arange(4) != 2)
        return allowed / allowed.sum(dim=1, keepdim=True)

    with pytest.warns(PositivityWarning, match="Treatment 2 never"):
        quick(name, 20).fit(collect(problem, 150, never_two)).save(tmp_path / "policy")
    policy = load_policy(tmp_path / "policy")
    assert evaluate(policy, problem, 300).forbidden == 0
    assert not (collect(problem, 300, policy).actions == 2).any()


def test_the_contract_catches_bad_agents():
    class Idle:
        def fit(self, data):
            return always(0)

    class Unseeded:
        def fit(self, data):
            shift = random.gauss(0, 1)
            return lambda seen: seen.covariates[:, 0] > shift

    random.seed(0)
    with pytest.raises(AssertionError, match="learns"):
        check_agent(Idle())
    with pytest.raises(AssertionError, match=r"(?s)repeatable.*invariant"):
        check_agent(Unseeded())
    with pytest.warns(UserWarning, match=r"(?s)three_arms.*masks.*endings.*forced_decisions"):
        check_agent(Idle(), skip=["learns", "constant_covariate"])
    with pytest.raises(AssertionError, match="masks"):
        check_agent(Idle(), skip=["learns", "constant_covariate"], strict=True)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("sla", {}, "Unknown agent 'sla'"),
        ("sal", {"weighting": "both"}, "Unknown weighting 'both'"),
        ("sal", {"rigde": 1}, "Did you mean 'ridge'"),
        ("sal", {"ridge": -1}, "ridge must be a number, 0 or more"),
        ("bowl", {"history": "lstm"}, "Unknown history"),
        ("nowhere:Agent", {}, "Cannot import"),
        ("pathlib:Path", {}, "is no agent"),
        ("sal", {"tune": {"ridge": 1}}, "list of values"),
    ],
)
def test_bad_options_are_named(name, options, message):
    with pytest.raises(StagewiseError, match=message):
        make_agent(name, **options)
