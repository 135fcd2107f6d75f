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


class Parts(NamedTuple):
    """`[n]` each patient's part in one stage's `Counts`. None is nothing from anyone."""

    right: Tensor | None
    distance: Tensor | None
    made: Tensor
    forbidden: Tensor | None


class Tally(NamedTuple):
    """One block's results."""

    sums: Sums
    counts: Counts
    measures: dict[str, Tensor]  # each patient's sums, by name


def tally(rollout: Rollout) -> Tally:
    """Run a block."""
    sums = Sums(rollout.total, *rollout.total.new_zeros(2, rollout.patients))
    counter, kinds = Counter(rollout.simulator, sums, {}), len(Counts._fields)
    nobody = rollout.total.new_zeros((), dtype=torch.long)
    parts = (part for decision in rollout for part in counter.add(decision))
    stages = [nobody if part is None else _total(part) for part in parts]
    stages += [nobody] * (kinds * rollout.simulator.horizon - len(stages))
    return Tally(sums, Counts(*torch.stack(stages).view(-1, kinds).T), counter.measures)


def _total(part: Tensor) -> Tensor:
    return part.sum() if part.is_floating_point() else part.count_nonzero()


class Counter:
    """Adds each decision's regrets to `sums`, and its measures to `measures`."""

    def __init__(self, simulator: Simulator, sums: Sums, measures: dict[str, Tensor]) -> None:
        self._simulator, self._sums, self.measures = simulator, sums, measures
        self._exact = simulator.has_q_star

    def add(self, decision: Decision) -> Parts:
        """It adds nothing up over patients. Compiled, that would take in all of the stage."""
        simulator, sums, truth = self._simulator, self._sums, decision.state.truth
        if (active := decision.active) is None:
            active = torch.ones_like(decision.step.reward, dtype=torch.bool)
        for name, values in decision.step.outcome.measures.items():
            if name not in self.measures:
                self.measures[name] = torch.zeros_like(sums.rewards)
            decision.add(self.measures[name], values.float())
        if simulator.doses:
            return _add_doses(simulator, decision, sums, active)
        if self._exact:
            regrets = simulator._hooks.exact_regrets(truth)
            right = pick(regrets, decision.picked) == 0
            decision.add(sums.regrets, _expected(regrets, decision))
            if (advantages := simulator._hooks.random_advantages(truth)) is not None:
                decision.add(sums.advantages, _expected(advantages, decision))
        else:
            right = decision.picked == decision.step.best
        if truth.allowed is None:
            return Parts(right & active, None, made=active, forbidden=None)
        kept, made = decision.picked == decision.action, has_choice(truth.allowed) & active
        return Parts(right & kept & made, None, made, forbidden=active & ~kept)


def _add_doses(simulator: Simulator, decision: Decision, sums: Sums, active: Tensor) -> Parts:
    """`Counter.add` in a dosing problem."""
    truth, best = decision.state.truth, decision.step.best
    if simulator.has_q_star:
        decision.add(
            sums.regrets, simulator.q_star(truth, best) - simulator.q_star(truth, decision.action)
        )
    distance = (decision.action - best).abs().mean(dim=1)
    clipped = (decision.picked != decision.action).any(dim=1)
    return Parts(None, distance.where(active, 0), made=active, forbidden=clipped & active)


def _expected(by_arm: Tensor, decision: Decision) -> Tensor:
    """A random decision counts its mean over the treatments, which spares the noise of the draw."""
    if decision.choice.ndim == 1:
        return pick(by_arm, decision.action)
    return (by_arm * as_given(decision.choice.float(), decision.state.truth.allowed)).sum(dim=1)
