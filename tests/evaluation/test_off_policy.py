import itertools
import math

import numpy as np
import pytest
import torch
from helpers import always, simulator
from hypothesis import given
from hypothesis import strategies as st
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.tree import DecisionTreeRegressor

from stagewise.agents import SAL
from stagewise.agents.matching.objectives import agreement, match_weight, patient_terms, stage_terms
from stagewise.agents.training import Training
from stagewise.core import NoMatchError, PositivityWarning, StagewiseError, as_policy
from stagewise.evaluation import estimate_value, evaluate
from stagewise.evaluation.estimators.estimate import estimate
from stagewise.evaluation.estimators.estimator import Estimand
from stagewise.evaluation.estimators.fitted_log import FittedLog
from stagewise.offline_data import Dataset, EpsilonGreedy, collect

pytestmark = pytest.mark.usefixtures("small_models")
METHODS = ["ipw", "snipw", "pdis", "k-ipwe", "fitted-q", "dr"]


def test_ipw_matches_r(bmi):
    _, data, results = bmi
    for regime in results["bmi_static_ipw"]["regimes"].values():
        arms = [data.labels.index(regime[stage]) for stage in ("A1", "A2")]

        def policy(seen, arms=arms):
            return always(arms[seen.stage])(seen)

        for method, key in (("ipw", "ipw"), ("snipw", "self_normalised_ipw")):
            found = estimate_value(policy, data, method)
            assert found.value == pytest.approx(regime[key], abs=1e-9)
            assert found.matched == regime["n_consistent"] == round(found.effective_sample_size)


class Enumerated:
    """Three stages. The covariate is a fair coin, then whether the last treatment agreed with it.
    Treatment equals the covariate 3 times in 4. The log holds each path in exact proportion."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.outcomes, self.rule = rng.normal(size=(2, 2, 2, 2)), rng.integers(2, size=(3, 2))
        rows = []
        for first, *actions in itertools.product(range(2), repeat=4):
            x = [first]
            for action in actions[:2]:
                x.append(int(action == x[-1]))
            shares = np.where(np.equal(x, actions), 3, 1)
            rows += [(x, actions, self.outcomes[first, *actions], shares / 4)] * shares.prod()
        x, actions, outcome, chances = map(np.array, zip(*rows, strict=True))
        self.data = Dataset(x[:, :, None], actions, outcome, propensities=chances)

    def policy(self, seen):
        return self.rule[seen.stage, seen.covariates[:, 0].long().numpy()]

    def value(self, followed):
        """The true mean outcome if the rule is followed at these stages and defied elsewhere."""
        total = 0
        for first in range(2):
            x, actions = first, []
            for stage in range(3):
                actions.append(self.rule[stage, x] ^ (stage not in followed))
                x = int(actions[-1] == x)
            total += self.outcomes[first, *actions] / 2
        return total


@given(st.integers(0, 999))
def test_enumeration_confirms_the_k_ipwe_identities(seed):
    problem = Enumerated(seed)
    for k in range(4):
        truth = sum(problem.value(stages) for stages in itertools.combinations(range(3), k))
        summed, averaged = (
            estimate_value(problem.policy, problem.data, "k-ipwe", k=k, average=a)
            for a in (False, True)
        )
        assert (summed.value, averaged.value) == pytest.approx((truth, truth / math.comb(3, k)))
    assert estimate_value(problem.policy, problem.data, "ipw").value == pytest.approx(truth)


@given(st.integers(0, 999))
def test_sal_s_objective_is_the_k_over_t_weighted_sum_of_k_ipwes(seed):
    problem = Enumerated(seed)
    data = problem.data.replace(outcome=problem.data.outcome - problem.data.outcome.mean())
    expected = sum(
        k / 3 * estimate_value(problem.policy, data, "k-ipwe", k=k).value for k in range(4)
    )
    training = Training(data, SAL())
    margins = 1e3 * training.signs * (2 * as_policy(problem.policy).recommend(data).T - 1)
    unit = (
        (data.outcome / data.propensities.prod(dim=1)).abs().mean()
    )  # the trainers divide by this
    sal = agreement(margins, stage_terms(training, "trajectory"), "logistic").mean()
    weights = match_weight(margins.sigmoid().sum(dim=0), torch.arange(4) / 3, width=1e-3)
    general = (patient_terms(training, "trajectory") * weights).mean()
    assert (float(sal * unit), float(general * unit)) == pytest.approx(
        (expected, expected), abs=1e-6
    )


def test_intervals_cover_the_truth():
    problem = simulator(horizon=3, covariates=5)
    policy = SAL().fit(collect(problem, 400, seed=1000))
    truth, covered = evaluate(policy, problem, 400_000, seed=1001).value, []
    for seed in range(50):
        data = collect(problem, 280, seed=seed)
        target = policy.probabilities(data).numpy()
        estimand = Estimand(FittedLog(data), target, target)
        ends = (estimate(estimand, method).interval for method in METHODS)
        covered.append([low <= truth <= high for low, high in ends])
    assert np.mean(covered, axis=0).min() >= 0.9 and np.mean(covered) < 0.995


def test_doubly_robust_is_unbiased_if_either_model_is_right():
    problem = simulator("smart")
    data = collect(problem, 40_000, EpsilonGreedy(lambda seen: seen.covariates.sum(dim=1) > 0, 0.3))
    truth = evaluate(always(1), problem, 400_000).value
    right, wrong, blind = DecisionTreeRegressor(), DummyRegressor(), DummyClassifier()

    def errors(method, **models):
        return abs(estimate_value(always(1), data, method, **models).value - truth)

    assert errors("dr", outcome_model=wrong) < 0.05
    assert errors("dr", outcome_model=right, propensity_model=blind) < 0.05
    assert errors("dr", outcome_model=wrong, propensity_model=blind) > 0.15
    assert errors("snipw", propensity_model=blind) > 0.15


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("logged", [True, False])
def test_unequal_lengths_a_stochastic_target_and_no_propensities(method, logged):
    problem = simulator(horizon=3, covariates=4, dropout=0.3)
    policy, data = EpsilonGreedy(problem.oracle, 0.3), collect(problem, 4000, "uniform")
    found = estimate_value(
        policy, data if logged else data.replace(propensities=None, rewards=None), method, folds=2
    )
    assert found.value == pytest.approx(evaluate(policy, problem, 50_000).value, abs=0.06)
    assert found.propensities == ("logged" if logged else "estimated")


def test_with_nobody_matched_it_says_so():
    problem = simulator(horizon=30, covariates=2)
    data = collect(problem, 50)
    for method in ("ipw", "snipw", "k-ipwe"):
        with pytest.raises(NoMatchError, match="Nobody among the 50"):
            estimate_value(problem.oracle, data, method)
    with pytest.raises(NoMatchError):
        estimate_value(problem.oracle, data.replace(rewards=None), "pdis")
    for method in ("pdis", "dr"):
        with pytest.warns(PositivityWarning, match="Nobody"):
            found = estimate_value(problem.oracle, data, method)
        assert found.matched == 0 and found.notes and math.isfinite(found.value)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_hundred_stages_overflow_nothing():
    problem = simulator(horizon=100, covariates=2)
    data = collect(problem, 30, problem.oracle)
    for chance in (0.5, 0.02):  # weights of 1e30 and 1e170, whose squares would overflow
        rare = data.replace(propensities=torch.full((30, 100), chance))
        for method in ("ipw", "snipw", "pdis", "k-ipwe", "dr"):
            found = estimate_value(problem.oracle, rare, method, folds=2)
            assert np.isfinite(
                found.interval
            ).all() and found.effective_sample_size == pytest.approx(30)
    rare = data.replace(propensities=torch.full((30, 100), 1e-9))
    assert estimate_value(problem.oracle, rare).value == pytest.approx(data.outcome.mean())
    assert SAL(weighting="trajectory").fit(rare)._tensors["layer0.weight"].isfinite().all()
    with pytest.raises(StagewiseError, match="too large"):
        estimate_value(problem.oracle, rare, "ipw")
