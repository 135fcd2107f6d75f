"""What is counted while a block of patients is rolled out."""

from typing import NamedTuple

import torch
from torch import Tensor

from stagewise.core.masks import as_given, has_choice, pick
from stagewise.envs import Simulator
from stagewise.envs.rollout import Decision, Rollout


class Sums(NamedTuple):
    """Each patient's sums over an episode. What the problem does not know stays 0."""

    rewards: Tensor
    regrets: Tensor  # exact ones
    advantages: Tensor  # exact ones, over the random policy


class Counts(NamedTuple):
    """`[T]` sums over the decisions of each stage."""

    right: Tensor  # those of a best arm
    distance: Tensor  # of doses from the best ones
    made: Tensor  # those with more than one allowed treatment
    forbidden: Tensor


class Tally(NamedTuple):
    """One block's results."""

    sums: Sums
    counts: Counts
    measures: dict[str, Tensor]  # each patient's sums, by name


def tally(rollout: Rollout) -> Tally:
    """Run a block."""
    sums = Sums(rollout.total, *rollout.total.new_zeros(2, rollout.patients))
    counter, kinds = Counter(rollout.simulator, sums, {}), len(Counts._fields)
    stages = [count for decision in rollout for count in counter.add(decision)]
    stages += [counter.nobody] * (kinds * rollout.simulator.horizon - len(stages))
    return Tally(sums, Counts(*torch.stack(stages).view(-1, kinds).T), counter.measures)


class Counter:
    """Adds each decision's regrets to `sums`, and its measures to `measures`."""

    def __init__(self, simulator: Simulator, sums: Sums, measures: dict[str, Tensor]) -> None:
        self._simulator, self._sums, self.measures = simulator, sums, measures
        self._exact = simulator.has_q_star
        self.nobody = sums.rewards.new_zeros((), dtype=torch.long)

    def add(self, decision: Decision) -> Counts:
        """It returns the stage's counts."""
        simulator, sums, nobody = self._simulator, self._sums, self.nobody
        truth, active = decision.state.truth, decision.active
        for name, values in decision.step.outcome.measures.items():
            if name not in self.measures:
                self.measures[name] = torch.zeros_like(sums.rewards)
            decision.add(self.measures[name], values.float())
        if simulator.doses:
            return _count_doses(simulator, decision, sums, nobody)
        if self._exact:
            regrets = simulator._hooks.exact_regrets(truth)
            wrong = pick(regrets, decision.picked)
            decision.add(sums.regrets, _expected(regrets, decision))
            if (advantages := simulator._hooks.random_advantages(truth)) is not None:
                decision.add(sums.advantages, _expected(advantages, decision))
        else:
            wrong = decision.picked - decision.step.best
        real, forbidden = active, nobody
        if truth.allowed is not None:
            replaced = decision.picked != decision.action
            wrong, forbidden = wrong.logical_or(replaced), _count(replaced, active)
            real = (
                has_choice(truth.allowed) if active is None else has_choice(truth.allowed) & active
            )
        made = nobody + len(truth) if real is None else real.count_nonzero()
        return Counts(
            right=made - _count(wrong, real), distance=nobody, made=made, forbidden=forbidden
        )


def _count_doses(simulator: Simulator, decision: Decision, sums: Sums, nobody: Tensor) -> Counts:
    """A stage's `Counts` in a dosing problem. It also adds the exact regrets, if they are known."""
    truth, best, active = decision.state.truth, decision.step.best, decision.active
    if simulator.has_q_star:
        decision.add(
            sums.regrets, simulator.q_star(truth, best) - simulator.q_star(truth, decision.action)
        )
    distance = (decision.action - best).abs().mean(dim=1)
    clipped = (decision.picked != decision.action).any(dim=1)
    return Counts(
        right=nobody,
        distance=(distance if active is None else distance.where(active, 0)).sum(),
        made=_count(torch.ones_like(clipped), active),
        forbidden=_count(clipped, active),
    )


def _count(flags: Tensor, among: Tensor | None) -> Tensor:
    return (flags if among is None else flags.logical_and(among)).count_nonzero()


def _expected(by_arm: Tensor, decision: Decision) -> Tensor:
    """A random decision counts its mean over the treatments, which spares the noise of the draw."""
    if decision.choice.ndim == 1:
        return pick(by_arm, decision.action)
    return (by_arm * as_given(decision.choice.float(), decision.state.truth.allowed)).sum(dim=1)
