"""What is counted while a block of patients is rolled out."""

from typing import NamedTuple

import torch
from torch import Tensor

from stagewise.core.masks import as_given, has_choice, pick
from stagewise.envs.rollout import Decision, Rollout, add_to


class Tally(NamedTuple):
    """One block's results."""

    # [3, n] each patient's sums of rewards, of exact regrets, and of exact advantages over chance.
    # What the problem does not know stays 0.
    totals: Tensor
    counts: Tensor  # [3, T] real decisions that were right, all real decisions, forbidden picks


def tally(rollout: Rollout) -> Tally:
    """Run a block."""
    simulator, stages = rollout.simulator, []
    exact, sums = simulator.has_q_star, rollout.total.new_zeros(2, rollout.patients)
    nobody = rollout.total.new_zeros((), dtype=torch.long)
    for decision in rollout:
        truth, active = decision.state.truth, decision.active
        if exact:
            regrets = simulator.dynamics._regrets(truth)
            wrong = pick(regrets, decision.picked)
            _add_expected(sums[0], regrets, decision)
            if (advantages := simulator.dynamics._advantages(truth)) is not None:
                _add_expected(sums[1], advantages, decision)
        else:
            wrong = decision.picked - decision.best
        real, forbidden = active, nobody
        if truth.allowed is not None:
            replaced = decision.picked != decision.action
            wrong, forbidden = wrong.logical_or(replaced), _count(replaced, active)
            real = (
                has_choice(truth.allowed) if active is None else has_choice(truth.allowed) & active
            )
        made = nobody + len(truth) if real is None else real.count_nonzero()
        stages += [made - _count(wrong, real), made, forbidden]
    stages += [nobody] * (3 * simulator.horizon - len(stages))
    return Tally(torch.cat([rollout.total[None], sums]), torch.stack(stages).view(-1, 3).T)


def _count(flags: Tensor, among: Tensor | None) -> Tensor:
    return (flags if among is None else flags.logical_and(among)).count_nonzero()


def _add_expected(totals: Tensor, by_arm: Tensor, decision: Decision) -> None:
    """A random decision adds its mean over the treatments, which spares the noise of the draw."""
    if decision.choice.ndim == 1:
        values = pick(by_arm, decision.action)
    else:
        chances = as_given(decision.choice.float(), decision.state.truth.allowed)
        values = (by_arm * chances).sum(dim=1)
    active = decision.active
    add_to(totals, decision.rows, values if active is None else values.where(active, 0))
