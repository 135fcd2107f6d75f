import gymnasium as gym
import pytest
import torch
from helpers import always, simulator

from stagewise.core import Observation
from stagewise.envs import check_dynamics
from stagewise.evaluation import evaluate
from stagewise.offline_data import collect

# optimal, myopic, uniform, always 0, always 1; then the shares censored under `source` and `arm`
TABLE = {
    "a": (2.6455, 2.6454, 1.6662, 1.9559, 1.8255, 0.333, 0.285),
    "b": (2.9858, 2.8116, 2.4870, 2.7012, 2.7735, 0.498, 0.397),
    "c": (2.9397, 2.9394, 1.8623, 1.7061, 2.4151, 0.373, 0.329),
}
TREATED_FIRST = {
    "a": lambda x: x < 2.015,
    "b": lambda x: (x < 0.529) | (x > 1.947),
    "c": lambda x: x < 2.966,
}


@pytest.mark.parametrize("case", TABLE)
def test_the_optimum_and_its_rule_by_quadrature(case):
    x = (torch.arange(4000) + 0.5) / 1000
    first = Observation(0, torch.stack([x, 0 * x], dim=1), torch.full((4000,), -1), 2, 2)
    q = simulator("survival", case=case).q_star(first)
    assert q.amax(dim=1).mean() == pytest.approx(TABLE[case][0], abs=1e-4)
    assert (q.argmax(dim=1) != TREATED_FIRST[case](x)).sum() <= 2


def test_the_highest_marker_changes_who_arrives_and_keeps_the_oracle_exact():
    problem = simulator("survival", highest_marker=3)
    markers = collect(problem, 4000).covariates[:, 0, 0]
    assert markers.max() < 3 and markers.mean() == pytest.approx(1.5, abs=0.05)
    check_dynamics(problem)


@pytest.mark.parametrize("case", TABLE)
def test_policies_are_scored_without_censoring(case):
    def myopic(seen):
        return seen.covariates[:, seen.stage] < (3 if case == "c" and not seen.stage else 2)

    problem, (optimal, *others) = simulator("survival", case=case, censoring="arm"), TABLE[case][:5]
    policies = (myopic, lambda seen: torch.full((len(seen), 2), 0.5), always(0), always(1))
    for policy, value in zip(policies, others, strict=True):
        result = evaluate(policy, problem, 50_000)
        assert result.value == pytest.approx(value, abs=4 * result.stderr)
        assert optimal - result.decision_regret == pytest.approx(value, abs=0.015)
    assert result == evaluate(policy, simulator("survival", case=case, censoring="none"), 50_000)


@pytest.mark.parametrize("case", TABLE)
@pytest.mark.parametrize(("censoring", "column"), [("source", 5), ("arm", 6)])
def test_a_censored_log_is_the_whole_one_cut_short(case, censoring, column):
    log, whole = (
        collect(simulator("survival", case=case, censoring=kind), 40_000, "source")
        for kind in (censoring, "none")
    )
    assert log.censored.double().mean() == pytest.approx(TABLE[case][column], abs=0.009)
    assert whole.censored is None and log.follow_up.equal(log.outcome)
    assert log.outcome[~log.censored].equal(whole.outcome[~log.censored])
    assert (log.outcome < whole.outcome)[log.censored].all()
    assert log.covariates[log.mask].equal(whole.covariates[log.mask])
    assert (
        not log.measures["death"][log.censored].any() and not log.censored[log.outcome == 4].any()
    )


def test_the_environment_never_censors():
    env = gym.make_vec("stagewise/Survival-v0", 20_000, censoring="arm")
    env.reset(seed=0)
    first, second = (env.step([1] * 20_000) for _ in range(2))
    assert not (first[3].any() or second[3].any())
    assert (first[1] + second[1]).mean() == pytest.approx(TABLE["b"][4], abs=0.04)
