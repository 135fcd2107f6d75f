"""What is counted while a block of patients is rolled out."""

from typing import NamedTuple

import torch
from torch import Tensor

from stagewise.core.masks import as_given, has_choice, pick
from stagewise.envs import Simulator
from stagewise.envs.blocks import REWARD, Blocks, Decision, Observer
from stagewise.envs.rollout import Rollout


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


def tallying(simulator: Simulator, compile: bool = False) -> Blocks:
    """The blocks of rollouts that `tally` counts."""
    is_exact = simulator.has_q_star
    note = _note_doses if simulator.doses else _note_arms
    observer = Observer(note, Sums._fields[1:], with_best=not (is_exact and simulator.arms))
    return Blocks(simulator, observer, compile)


def tally(rollout: Rollout, horizon: int) -> Tally:
    """Run a block."""
    totals = [[_total(part) for part in turn.noted] for turn in rollout]
    sums = Sums(rollout.sums[REWARD], rollout.sums["regrets"], rollout.sums["advantages"])
    nobody, kinds = sums.rewards.new_zeros((), dtype=torch.long), len(Counts._fields)
    cells = [nobody if total is None else total for stage in totals for total in stage]
    cells += [nobody] * (kinds * horizon - len(cells))
    return Tally(sums, Counts(*torch.stack(cells).view(-1, kinds).T), rollout.measures)


def _total(part: Tensor | None) -> Tensor | None:
    if part is None:
        return None
    return part.sum() if part.is_floating_point() else part.count_nonzero()


def _running(decision: Decision) -> Tensor:
    if decision.active is None:
        return torch.ones_like(decision.step.reward, dtype=torch.bool)
    return decision.active


def _note_arms(simulator: Simulator, decision: Decision) -> tuple[dict[str, Tensor], Parts]:
    truth, active, hooks = decision.state.truth, _running(decision), simulator.stepper.hooks
    summed = {}
    if simulator.has_q_star:
        regrets = hooks.exact_regrets(truth)
        right = pick(regrets, decision.picked) == 0
        summed["regrets"] = _expected(regrets, decision)
        if (advantages := hooks.random_advantages(truth)) is not None:
            summed["advantages"] = _expected(advantages, decision)
    else:
        right = decision.picked == decision.step.best
    if truth.allowed is None:
        return summed, Parts(right & active, None, made=active, forbidden=None)
    kept, made = decision.picked == decision.action, has_choice(truth.allowed) & active
    return summed, Parts(right & kept & made, None, made, forbidden=active & ~kept)


def _note_doses(simulator: Simulator, decision: Decision) -> tuple[dict[str, Tensor], Parts]:
    truth, best, active = decision.state.truth, decision.step.best, _running(decision)
    summed = {}
    if simulator.has_q_star:
        summed["regrets"] = simulator.q_star(truth, best) - simulator.q_star(truth, decision.action)
    distance = (decision.action - best).abs().mean(dim=1)
    clipped = (decision.picked != decision.action).any(dim=1)
    return summed, Parts(None, distance.where(active, 0), made=active, forbidden=clipped & active)


def _expected(by_arm: Tensor, decision: Decision) -> Tensor:
    """A random decision counts its mean over the treatments, which spares the noise of the draw."""
    if decision.choice.ndim == 1:
        return pick(by_arm, decision.action)
    return (by_arm * as_given(decision.choice.float(), decision.state.truth.allowed)).sum(dim=1)
