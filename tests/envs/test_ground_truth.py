import itertools

import pytest
import torch
from helpers import simulator

from stagewise.agents import SAL, Joint, QLearning
from stagewise.core import Noise, Observation, StagewiseError
from stagewise.envs import RandomPolicy, State
from stagewise.evaluation import evaluate
from stagewise.offline_data import EpsilonGreedy, collect

EXACT = [
    ("delayed", {"horizon": 4}),
    ("delayed", {"horizon": 4, "dropout": 0.3, "important_stages": 1, "base_scale": 1.0}),
    ("smart", {}),
    ("smart", {"optimal_dominance": False}),
]


@pytest.mark.parametrize(("preset", "changes"), EXACT)
def test_the_bellman_residual_is_zero_in_every_state(preset, changes):
    problem, noise, copies = simulator(preset, **changes), Noise(0), 20_000
    state = problem.reset(4, noise)
    for stage in range(problem.horizon):
        for patient, arm in itertools.product(range(4), range(2)):
            x, last = state.truth.covariates[patient], state.truth.last_action[patient]
            seen = Observation(stage, x.repeat(copies, 1), last.repeat(copies), problem.horizon, 2)
            step = problem.step(State(seen, seen), torch.full((copies,), arm), noise)
            target = step.reward.clone()
            if stage + 1 < problem.horizon:
                target += problem.v_star(step.state.truth) * (
                    1 if step.left is None else ~step.left
                )
            residual = target - problem.q_star(seen)[:, arm]
            assert abs(residual.mean()) < 4.5 * residual.std() / copies**0.5 + 1e-6
        state = problem.step(state, torch.tensor([0, 1, 0, 1]), noise).state


@pytest.mark.parametrize(("preset", "changes"), EXACT)
def test_nothing_beats_an_exact_oracle(preset, changes):
    problem = simulator(preset, **changes)
    data = collect(problem, 1000, "uniform")

    def flipped(stage):
        return lambda seen: (
            problem.dynamics.rule(seen) ^ ((seen.stage == stage) & (seen.covariates[:, 0] > 0))
        )

    rivals = [agent.fit(data) for agent in (SAL(), QLearning(feedback="stage"), Joint(sweeps=8))]
    rivals += [EpsilonGreedy(problem.oracle, 0.05), *map(flipped, range(problem.horizon))]
    for rival in rivals:
        result = evaluate(rival, problem, 20_000)
        assert result.oracle == "exact" and result.regret > -0.002


def test_per_decision_regrets_add_up_to_the_lost_value():
    problem, noise, n = simulator("delayed"), Noise(0), 30_000
    state, regret = problem.reset(n, noise), torch.zeros(n)
    for _ in range(problem.horizon):
        action = (noise.uniform(n) < 0.5).long()
        regret += problem.regret(state.truth, action)
        state = problem.step(state, action, noise).state
    assert regret.mean() == pytest.approx(evaluate(RandomPolicy(), problem, n).regret, abs=0.02)
    with pytest.raises(StagewiseError, match="no exact Q"):
        simulator().q_star(state.truth)


def test_greedy_in_the_true_immediate_reward_scores_under_60():
    problem = simulator("delayed", reward_noise=0.0)

    def greedy(seen):
        arms = (torch.full_like(seen.last_action, arm) for arm in (0, 1))
        untreated, treated = (problem.step(State(seen, seen), arm, Noise(0)).reward for arm in arms)
        return treated > untreated

    score = evaluate(greedy, problem, device="cpu").score
    print(f"greedy scores {score:.1f}")
    assert score < 60


def test_one_exact_improvement_step_over_uniform_scores_under_90():
    problem = simulator("delayed")

    def improved(seen):
        # Q of the uniform policy is Q* less its expected later regrets. Those depend on the last
        # treatment alone, so only the next stage's differs between today's treatments.
        values = problem.q_star(seen)
        for arm in (0, 1) if seen.stage + 1 < seen.horizon else ():
            after = problem.step(
                State(seen, seen), torch.full_like(seen.last_action, arm), Noise(0)
            )
            later = problem.q_star(after.state.truth)
            values[:, arm] -= later.amax(dim=1) - later.mean(dim=1)
        return values.argmax(dim=1)

    score = evaluate(improved, problem, device="cpu").score
    print(f"one improvement step scores {score:.1f}")
    assert 50 < score < 90


@pytest.mark.parametrize("holds", [True, False])
def test_sal_needs_condition_1_and_q_learning_does_not(holds):
    problem = simulator("smart", optimal_dominance=holds)
    data = collect(problem, 20_000, "uniform")
    sal, q, joint = (evaluate(agent.fit(data), problem) for agent in (SAL(), QLearning(), Joint()))
    assert q.accuracy == joint.accuracy == 1
    assert sal.accuracy == 1 if holds else sal.regret > 0.03
