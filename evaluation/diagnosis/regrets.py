"""What single decisions lose against the oracle: from Q*, or by rolling the oracle on."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from stagewise.core.masks import pick
from stagewise.core.observation import Observation
from stagewise.core.policy import as_probabilities
from stagewise.core.seeding import derive_seed
from stagewise.core.utilities.nested import select
from stagewise.envs import Simulator
from stagewise.envs.blocks import REWARD, Block
from stagewise.envs.discretized import Discretized
from stagewise.envs.rollout import BLOCK, Rollout
from stagewise.evaluation.diagnosis.episodes import Decisions, Led, Start, plain_blocks

_STEPS = 2 * 10**7  # that the default number of rollouts is to take in all
_FEWEST, _MOST = 2, 100  # rollouts from each decision, by default
_COMPILED_FROM = 3 * 10**6  # steps, which then repay the second that a kernel takes


class Estimates(NamedTuple):
    """`[n]` each: some means, and their standard errors."""

    mean: Tensor
    stderr: Tensor

    @classmethod
    def of(cls, draws: Tensor) -> "Estimates":
        """From `[draws, n]`. A single draw tells nothing of its error."""
        mean = draws.mean(dim=0)
        if len(draws) == 1:
            return cls(mean, torch.full_like(mean, math.nan))
        return cls(mean, draws.std(dim=0) / math.sqrt(len(draws)))


def in_continuous(simulator: Simulator, decisions: Decisions) -> Decisions:
    """The same decisions in `simulator.continuous`, where levels of doses are those doses."""
    if not isinstance(simulator.dynamics, Discretized):
        return decisions
    stage, state, given = decisions
    levels = simulator.dynamics.levels
    last = levels.with_doses(simulator.stepper.state(stage, state).observation).last_action
    return Decisions(stage, state._replace(last_action=last), levels.table[given])


def optimal_values(simulator: Simulator, decisions: Decisions) -> tuple[Tensor, Tensor]:
    """`[n]` V* of the patients, and Q* of their treatments."""
    (stage, state, given), whole = in_continuous(simulator, decisions), simulator.continuous
    truth = whole.stepper.state(stage, state).truth
    if whole.doses:
        return whole.v_star(truth), whole.q_star(truth, given)
    values = whole.q_star(truth)
    return values.amax(dim=1), pick(values, given)


class Regrets:
    """The oracle's value less that of a treatment which the oracle then follows.

    Over an episode they add up to the policy's shortfall on average, whether or not the oracle is
    optimal. With `rollouts` of 0 they are exact.
    """

    def __init__(self, simulator: Simulator, rollouts: int, steps: int, seed: int) -> None:
        """`steps` is what one rollout from every decision takes, as `steps_from` counts it."""
        self._simulator, self._whole = simulator, simulator.continuous
        self.rollouts, self._seed, self._calls = rollouts, seed, 0
        is_compiled = self._whole.stepper.is_trusted and rollouts * steps >= _COMPILED_FROM
        self._blocks = plain_blocks(self._whole, is_compiled)

    def of(self, decisions: Decisions) -> Estimates:
        """Those of the treatments given."""
        stage, state, given = own = in_continuous(self._simulator, decisions)
        truth = self._whole.stepper.state(stage, state).truth
        mean, stderr = torch.zeros(2, len(given))
        if not self.rollouts:
            return Estimates(self._exact(truth, given), stderr)
        departures = (~self._is_oracle_s(truth, given)).nonzero()[:, 0]
        if len(departures):
            mean[departures], stderr[departures] = self._rolled_out(own, departures)
        return Estimates(mean, stderr)

    def _exact(self, truth: Observation, given: Tensor) -> Tensor:
        if self._whole.doses:
            return self._whole.regret(truth, given)
        return pick(self._whole.stepper.hooks.exact_regrets(truth), given)

    def _is_oracle_s(self, truth: Observation, given: Tensor) -> Tensor:
        choice, _ = self._whole.oracle.act(truth, None)
        if doses := self._whole.doses:
            return (doses.clip(doses.shaped(choice, len(given))) == given).all(dim=1)
        return pick(as_probabilities(choice, truth), given) == 1

    def _rolled_out(self, decisions: Decisions, rows: Tensor) -> Estimates:
        losses = []
        for part in rows.repeat(self.rollouts).split(BLOCK):
            state, given = select((decisions.state, decisions.given), part)
            patients = Block(state, None, torch.zeros(len(part)), sums={}, measures={}, keys=None)
            self._calls += 1
            best, taken = (
                self._returns(Start(decisions.stage, patients, first)) for first in (None, given)
            )
            losses.append(best - taken)
        return Estimates.of(torch.cat(losses).view(self.rollouts, -1))

    def _returns(self, start: Start) -> Tensor:
        """Both of a pair of rollouts have the same noise."""
        oracle, seed = Led(self._whole.oracle, start, whole=False), self._seed
        seed = derive_seed(seed, "regrets", self._calls)
        rollout = Rollout(self._blocks, oracle, len(start.patients.reward), seed, 0)
        for _ in rollout.onward(start.stage, start.patients):
            pass
        rollout.verify()
        return rollout.sums[REWARD]


def steps_from(counts: Iterable[tuple[int, int]], horizon: int) -> int:
    """The most steps in a pair of rollouts from so many decisions at each of some stages."""
    return sum(2 * count * (horizon - stage) for stage, count in counts)


def usual_rollouts(steps: int) -> int:
    """As many from each decision as take a few seconds in all."""
    return min(max(_STEPS // max(steps, 1), _FEWEST), _MOST)
