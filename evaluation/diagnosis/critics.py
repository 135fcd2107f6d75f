"""What a policy's critic expects of each decision, and what the policy really gets from there."""

import copy
from typing import NamedTuple

import torch
from torch import Tensor

from stagewise.core.errors import NotApplicableError, StagewiseError
from stagewise.core.masks import pick
from stagewise.core.policy import Policy
from stagewise.core.seeding import derive_seed
from stagewise.core.utilities.options import Feedback, Probability, check
from stagewise.envs.blocks import Blocks
from stagewise.envs.rollout import shown_to
from stagewise.evaluation.diagnosis.episodes import Decisions, Stage, Start, continued
from stagewise.evaluation.diagnosis.regrets import Estimates, optimal_values

_STEPS, _MOST = 10**6, 15  # that further episodes take in all, and their most from a decision


class Valued(NamedTuple):
    """`[n]` each, for one stage's running patients."""

    predicted: Tensor
    true: Estimates


def usual_repeats(steps: int) -> int:
    """How often to go on from each decision, beside the episode itself."""
    return min(_STEPS // max(steps, 1), _MOST)


class Critic:
    """A policy's `q_values` beside the truth. With `exact`, Q* takes most luck out of that."""

    def __init__(self, blocks: Blocks, policy: Policy, exact: bool, repeats: int) -> None:
        self._blocks, self._policy, self._repeats = blocks, policy, repeats
        self._gamma = check("q_gamma", policy.q_gamma, Probability)
        self._is_total = check("q_feedback", policy.q_feedback, Feedback) == "total"
        # A total that is discounted depends on when the episode ends, of which Q* knows nothing.
        self._is_late = self._is_total and self._gamma < 1
        self._denoises = exact and not self._is_late

    def along(self, stages: list[Stage], seed: int) -> list[Valued] | None:
        """By stage. It is None if the policy has no critic."""
        found, memory, past = [], None, torch.zeros_like(stages[0].reward)
        to_come = self._to_come(stages)
        for stage in stages:
            seen = shown_to(self._policy, self._blocks.simulator, stage.number, stage.before)
            try:
                values = self._policy.q_values(seen, memory, stage.given if seen.doses else None)
            except NotApplicableError:
                return None
            draws = [self._counted(*to_come[stage.number], past)]
            for repeat in range(self._repeats):
                start = Start(stage.number, stage.before, stage.given, copy.deepcopy(memory))
                noise = derive_seed(seed, "values", stage.number, repeat)
                later = continued(self._blocks, self._policy, start, noise)
                draws.append(self._counted(*self._to_come(later)[0], past))
            predicted, running = _of_given(values, stage, seen.arms), stage.running
            found.append(Valued(predicted[running], Estimates.of(torch.stack(draws)[:, running])))
            memory, past = self._policy.act(seen, memory)[1], past + stage.reward
        return found

    def _counted(self, rewards: Tensor, decisions: Tensor, past: Tensor) -> Tensor:
        """What the critic is to predict, from the `rewards` and the `decisions` still to come."""
        if not self._is_total:
            return rewards
        return (past + rewards) * self._gamma ** (decisions - 1)

    def _to_come(self, stages: list[Stage]) -> list[tuple[Tensor, Tensor]]:
        """From each stage on: the sum of the rewards, and the number of decisions."""
        gamma, found = 1.0 if self._is_total else self._gamma, list[tuple[Tensor, Tensor]]()
        rewards = decisions = next_value = torch.zeros_like(stages[0].reward)
        for stage in reversed(stages):
            reward, running = stage.reward, stage.running
            if (
                self._denoises
            ):  # Q* less the next V* has the reward's mean, and their sum telescopes
                everyone = Decisions(stage.number, stage.before.state, stage.given)
                value, taken = optimal_values(self._blocks.simulator, everyone)
                reward, next_value = taken - next_value, value.where(running, 0)
            rewards, decisions = (reward + gamma * rewards).where(running, 0), decisions + running
            found.append((rewards, decisions))
        return found[::-1]


def _of_given(values: Tensor, stage: Stage, arms: int) -> Tensor:
    wanted = (len(stage.given), arms) if arms else (len(stage.given),)
    if values.shape != wanted:
        raise StagewiseError(f"q_values must have shape {list(wanted)}, not {list(values.shape)}.")
    return (pick(values, stage.given) if arms else values).float()
