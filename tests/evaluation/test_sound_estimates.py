"""Densities, policies with memory, the covariates' scales, and intervals for rare events."""

import math

import numpy as np
import pytest
import torch
from helpers import always, simulator
from scipy import stats
from torch import distributions

from stagewise.core import (
    DoseDistribution,
    Doses,
    NotApplicableError,
    Policy,
    StagewiseError,
    TruncatedNormal,
    as_policy,
)
from stagewise.envs import Dynamics, Simulator
from stagewise.evaluation import estimate_value, estimator_names
from stagewise.offline_data import Dataset, collect

pytestmark = pytest.mark.filterwarnings("ignore::stagewise.core.PositivityWarning")
DOSED = collect(simulator("dose"), 300, "uniform", seed=1)  # doses from 0 to 2
GIVEN = DOSED.actions[:, 0, 0].double().numpy()


def normal(seen, mean, sd):
    return distributions.Normal(torch.full((len(seen), 1), mean), sd)


def squashed(seen):
    onto = [distributions.TanhTransform(), distributions.AffineTransform(1.0, 1.0)]
    return distributions.TransformedDistribution(normal(seen, 0.0, 0.5), onto)


@pytest.mark.parametrize(
    ("policy", "density"),
    [
        (
            lambda seen: TruncatedNormal(torch.ones(len(seen)), 0.5, Doses(0, 1)),
            stats.truncnorm(-2, 0, 1, 0.5).pdf(GIVEN),
        ),
        (squashed, stats.norm(0, 0.5).pdf(np.arctanh(GIVEN - 1)) / (1 - (GIVEN - 1) ** 2)),
        (
            lambda seen: distributions.Uniform(torch.ones(len(seen)), 1.5),
            stats.uniform(1, 0.5).pdf(GIVEN),
        ),
        (lambda seen: normal(seen, 1.0, 0.1), stats.norm(1, 0.1).pdf(GIVEN)),
    ],
)
def test_a_density_is_right_on_its_own_support(policy, density):
    np.testing.assert_allclose(as_policy(policy).likelihoods(DOSED)[:, 0], density, atol=2e-4)
    expected = (2 * density * DOSED.outcome.numpy()).mean()
    assert estimate_value(policy, DOSED, "ipw").value == pytest.approx(expected, abs=1e-3)


def test_doses_beyond_the_problem_s_range_have_no_density():
    wide = as_policy(lambda seen: TruncatedNormal(torch.zeros(len(seen)), 0.5, Doses(-1, 1)))
    with pytest.raises(NotApplicableError, match="clipped"):
        wide.likelihoods(DOSED)
    assert any("with noise" in note for note in estimate_value(wide, DOSED, "ipw").notes)


def test_a_density_that_does_not_integrate_to_1_is_refused():
    class Stretched(DoseDistribution):
        def quantile(self, chance):
            return 2 * chance

        def cdf(self, dose):
            return dose / 2

        def log_density(self, dose):
            return 0 * dose[:, 0]  # it forgets the stretching

    for use in (lambda p: estimate_value(p, DOSED), lambda p: collect(simulator("dose"), 9, p)):
        with pytest.raises(StagewiseError, match="integrates to 2"):
            use(lambda seen: Stretched())


class APointACourse(Dynamics):
    horizon, covariates, arms = 5, 1, 2

    def rule(self, state):
        return torch.ones(len(state), dtype=torch.long)

    def reward(self, state, action, best, noise):
        return action + 0.1 * noise.normal(len(state))

    def transition(self, state, action, noise):
        return noise.normal(len(state), 1)


class TwoCourses(Policy):
    """It treats until two courses have been given, so its value is 2."""

    def __init__(self, pack=lambda given: given, unpack=lambda memory: memory):
        self.pack, self.unpack = pack, unpack

    def act(self, seen, memory):
        given = (seen.last_action == 1) + (0 if memory is None else self.unpack(memory))
        return (given < 2).long(), self.pack(given)


@pytest.mark.parametrize("method", ["mis", "fqe", "fitted-q", "model-based", "wdr"])
def test_a_policy_with_memory_gets_its_value(method, small_models):
    found = estimate_value(
        TwoCourses(), collect(Simulator(APointACourse()), 600, "uniform"), method
    )
    assert found.value == pytest.approx(2, abs=0.15)


def test_a_memory_that_cannot_be_read_draws_a_note():
    log = collect(Simulator(APointACourse()), 100, "uniform")
    hidden = TwoCourses(lambda given: lambda: given, lambda memory: memory())
    for policy, noted in ((hidden, True), (TwoCourses(), False)):
        assert any("memory" in note for note in estimate_value(policy, log, "mis").notes) == noted


@pytest.mark.parametrize("method", ["snipw", "mis", "fitted-q", "fqe", "model-based", "dr"])
def test_the_logarithm_of_a_covariate_gives_the_same_estimate(method):
    log = collect(simulator("smooth", horizon=2, covariates=3), 150, "confounded:0.1")
    log = log.replace(propensities=None)
    covariates = log.covariates.double()
    covariates[..., 0] = (3 * covariates[..., 0]).exp()
    plain, skewed = (
        estimate_value(always(1), one, method) for one in (log, log.replace(covariates=covariates))
    )
    assert skewed.value == pytest.approx(plain.value, abs=0.05 * plain.stderr)


def rare(events):
    """Those who had the event did not follow the policy, which always treats."""
    rng = np.random.default_rng(0)
    actions = rng.integers(2, size=(200, 1))
    outcome = np.zeros(200)
    outcome[np.flatnonzero(actions == 0)[:events]] = -1
    return Dataset(rng.normal(size=(200, 1, 1)), actions, outcome, propensities=0 * actions + 0.5)


@pytest.mark.parametrize("method", estimator_names())
def test_an_event_that_no_follower_had_is_allowed_for(method):
    found = estimate_value(always(1), rare(events=2), method)
    exact = stats.binomtest(0, found.matched, alternative="less").proportion_ci().high
    assert -3 * exact < found.interval[0] < -0.98 * exact and found.interval[1] >= 0
    found = estimate_value(always(1), rare(events=0), method)
    assert found.interval == (-math.inf, math.inf) and "All returns" in " ".join(found.notes)


@pytest.mark.parametrize("method", ["fqe", "model-based"])
def test_a_model_s_interval_allows_for_its_bias(method, small_models):
    """The outcome is a product of what the first stage showed and the second gave."""
    rng = np.random.default_rng(0)
    x, given = rng.normal(size=(2000, 2, 1)), rng.integers(2, size=(2000, 2))
    rewards = np.column_stack([np.zeros(2000), 4 * given[:, 1] * (x[:, 0, 0] > 0)])
    log = Dataset(x, given, rewards.sum(1), rewards=rewards, propensities=0 * given + 0.5)

    def policy(seen):  # worth 2, since it repeats its first treatment; a Markov model finds 1
        return seen.last_action if seen.stage else seen.covariates[:, 0] > 0

    found = estimate_value(policy, log, method)
    assert found.value + 3 * found.stderr < 2 and found.interval[0] < 2 < found.interval[1]
