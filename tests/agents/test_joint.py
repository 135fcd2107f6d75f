import numpy as np
import pytest
import torch
from helpers import Messy, simulator
from scipy import integrate, special, stats

from stagewise.agents import SAL, CLearning, Joint, QLearning, load_policy
from stagewise.agents.joint.block import Block
from stagewise.agents.joint.link import link_moments
from stagewise.agents.joint.prior import DensePrior, Layout
from stagewise.core import Noise
from stagewise.core.seeding import derive_seed
from stagewise.envs import Scenario, Simulator
from stagewise.evaluation import evaluate
from stagewise.offline_data import Dataset, collect


@pytest.mark.parametrize(
    ("mean", "variance", "softness"), [(0, 1, 0.5), (0.7, 0.3, 0.05), (-1, 0.5, 3)]
)
def test_link_moments_match_quadrature(mean, variance, softness):
    def expect(function):
        return integrate.quad(
            lambda f: function(f) * stats.norm.pdf(f, mean, variance**0.5), -9, 9, points=[0]
        )[0]

    def link(f):
        return np.hypot(1, softness) * special.erf(f / softness / 2**0.5)

    found = link_moments(*(torch.tensor(float(x)) for x in (mean, variance, softness)))
    assert found.mean == pytest.approx(expect(link), abs=1e-5)
    assert found.slope == pytest.approx(expect(lambda f: link(f) * (f - mean)) / variance, abs=1e-5)
    assert found.variance == pytest.approx(
        expect(lambda f: link(f) ** 2) - expect(link) ** 2, rel=0.06
    )
    low, high = (
        link_moments(*torch.tensor([mean + shift, variance, softness]).double()).variance
        for shift in (-1e-3, 1e-3)
    )
    assert found.widening == pytest.approx(float(high - low) / 2e-3, abs=1e-3)


def test_a_dense_prior_learns_each_kind_s_variance():
    kind = torch.arange(2).repeat(50)
    truth = torch.tensor([0.2, 5.0]).double()[kind]
    estimates = Noise(0).normal(20, 100) * (truth + 0.1).sqrt()
    prior = DensePrior(Layout(kind, torch.arange(100), torch.ones(100).double()), rows=20)
    for _ in range(12):
        prior.update(10 * estimates, torch.full((20, 100), 10.0).double())
    np.testing.assert_allclose(prior.variances[0], truth, rtol=0.2)


def test_the_blend_follows_the_prior_that_suits_the_log():
    def scores(preset):
        problem = simulator(preset, horizon=8)
        data = collect(problem, 700)
        agents = (Joint(), Joint(averaging=False), Joint(sparse=False))
        return [evaluate(agent.fit(data), problem, 4000).score for agent in agents]

    blend, sparse, dense = scores("paper-tables")
    assert blend > dense + 5 and blend > sparse - 1
    blend, sparse, dense = scores("paper-mixed")
    assert blend > sparse + 1.5 and blend > dense - 1


def test_a_block_s_held_out_moments_equal_refitting_without_the_patient():
    x, y = Noise(0).normal(2, 15, 3), Noise(1).normal(2, 15)
    block = Block(
        x, Layout(torch.arange(3), torch.arange(3), torch.full((3,), 2.0).double()), True, False
    )
    block.update(torch.ones(2, 15), y, step=1)
    # The same model as one regression on shared, first-stage and second-stage coefficients.
    design = torch.cat([x.flatten(0, 1), torch.block_diag(*x)], dim=1).double()
    prior = torch.diag(1 / torch.tensor([0.5] * 3 + [2.0] * 6)).double()
    for row in (0, 20):
        rest = torch.arange(30) != row
        covariance = torch.linalg.inv(design[rest].T @ design[rest] + prior)
        mean = design[row] @ covariance @ design[rest].T @ y.flatten()[rest].double()
        assert block.mean.flatten()[row] == pytest.approx(mean.item(), abs=1e-4)
        variance = (design[row] @ covariance @ design[row]).item()
        assert block.variance.flatten()[row] == pytest.approx(variance, abs=1e-4)


@pytest.mark.parametrize(
    ("preset", "changes", "behavior", "feedback", "floor"),
    [
        ("paper-tables", {}, "match:0.5", "total", 80),
        ("paper-tables", {}, "match:0.8", "total", 70),
        ("paper-tables", {"rule": "linear", "shared": True}, "match:0.5", "total", 95),
        ("smooth", {}, "confounded:0.1", "total", 90),
        ("paper-equations", {}, "uniform", "stage", 30),
        ("delayed", {}, "uniform", "total", 85),
        ("delayed", {}, "uniform", "stage", 85),
    ],
)
def test_joint_scores_well(preset, changes, behavior, feedback, floor):
    problem = simulator(preset, horizon=5, **changes)
    policy = Joint(feedback=feedback).fit(collect(problem, 800, behavior))
    assert evaluate(policy, problem, 3000).score > floor


def test_joint_wins_on_a_generator_unlike_ours():
    problem = Simulator(Messy())
    data = collect(problem, 1500, "confounded:0.15").replace(propensities=None)
    joint, *others = (
        evaluate(a.fit(data), problem).score for a in (Joint(), SAL(), QLearning(), CLearning())
    )
    assert joint > max(others) + 5


def test_an_effect_that_acts_only_through_a_later_covariate_is_not_adjusted_away():
    rng = np.random.default_rng(0)
    x, actions = rng.normal(size=(1000, 2, 3)), rng.integers(2, size=(1000, 2))
    x[:, 1, 1] += (2 * actions[:, 0] - 1) * x[:, 0, 0]
    data = Dataset(x, actions, x[:, 1, 1] + 0.1 * rng.normal(size=1000))
    assert (Joint().fit(data).recommend(data)[:, 0].numpy() == (x[:, 0, 0] > 0)).mean() > 0.9


def test_a_faint_mediated_effect_is_found_from_its_two_links():
    rng = np.random.default_rng(0)
    x, actions = rng.normal(size=(600, 2, 10)), rng.integers(2, size=(600, 2))
    x[:, 1] += 0.25 * (2 * actions[:, :1] - 1) * x[:, 0]
    data = Dataset(x, actions, x[:, 1].sum(axis=1) + 12 * rng.normal(size=600))
    found, missed = (
        (Joint(mediation=on).fit(data).recommend(data)[:, 0].numpy() == (x[:, 0].sum(1) > 0)).mean()
        for on in (True, False)
    )
    assert found > 0.75 and found > missed + 0.1


def test_the_policy_names_each_stage_s_drivers_and_importance(tmp_path):
    rng = np.random.default_rng(0)
    x, actions = rng.normal(size=(1000, 2, 6)), rng.integers(2, size=(1000, 2))
    effects = np.stack([3 * np.sign(x[:, 0, 1] * x[:, 0, 2]), np.sign(x[:, 1, 4])], axis=1)
    data = Dataset(x, actions, ((2 * actions - 1) * effects).sum(axis=1) + rng.normal(size=1000))
    Joint().fit(data).save(tmp_path / "policy")
    policy = load_policy(tmp_path / "policy")
    first, second = policy.drivers(2)
    assert set(first) == {"x2", "x3"} and second["x5"] > 0.8
    np.testing.assert_allclose(policy.stage_weights, [0.75, 0.25], atol=0.07)
    np.testing.assert_allclose(policy.covariate_importance.sum(dim=1), 1, atol=1e-5)


@pytest.mark.parametrize(
    ("seed", "preset", "changes", "feedback", "floor"),
    [
        (500, "delayed", {}, "stage", 94),
        (504, "paper-tables", {"horizon": 5, "shared": True}, "total", 94),
    ],
)
def test_a_nearly_exact_fit_is_not_unsettled_or_outvoted(seed, preset, changes, feedback, floor):
    problem = Simulator(Scenario.preset(preset, **changes), seed)
    data = collect(
        problem, 800, "uniform" if preset == "delayed" else "match:0.5", derive_seed(seed, "log")
    )
    assert evaluate(Joint(feedback=feedback).fit(data), problem, 3000).score > floor


def test_messages_about_the_variance_help(monkeypatch):
    problems = [Simulator(Scenario(horizon=6), seed) for seed in (500, 501, 502)]

    def score():
        agent = Joint(averaging=False, pairs=False)
        return np.mean([evaluate(agent.fit(collect(p, 480)), p, 3000).score for p in problems])

    helped = score()
    monkeypatch.setattr("stagewise.agents.joint.model._SETTLED", 0)
    assert helped > score() + 1


def test_a_sparse_block_s_strict_mean_is_that_of_refitting_without_the_patient():
    stages, patients, width, tried = 30, 80, 40, 8
    x = Noise(0).normal(stages, patients, width)
    truth = 0.35 * (Noise(1).uniform(stages, width, 1) < 0.1)
    y = (x @ truth)[:, :, 0] + Noise(2).normal(stages, patients)
    scales = torch.full((width,), 0.02).double()
    layout = Layout(torch.zeros(width).long(), torch.arange(width), scales)

    def fitted(without):
        block, present = Block(x, layout, False, True), (torch.arange(patients) != without).float()
        for _ in range(15):
            block.update(present.expand_as(y), present * y, step=1)
        return block

    whole = fitted(-1)
    refitted = torch.stack([fitted(one).mean[:, one] for one in range(tried)], dim=1)
    usual, strict = (
        ((mean[:, :tried] - refitted) * (y[:, :tried] - refitted)).mean()
        for mean in (whole.mean, whole.strict_mean())
    )
    assert abs(strict) < usual / 3  # how far each leans towards the patient's own outcome
