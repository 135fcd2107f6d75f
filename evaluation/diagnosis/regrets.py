"""What single decisions lose against the oracle: from Q*, or by rolling the oracle on."""

import math
from collections.abc import Iterable, Iterator
from itertools import count
from typing import NamedTuple

import torch
from torch import Tensor

from stagewise.core.masks import pick
from stagewise.core.observation import Observation
from stagewise.core.policy import as_probabilities
from stagewise.core.seeding import derive_seed
from stagewise.core.utilities.nested import select, zipped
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
        self._rollouts, self._seeds = rollouts, (derive_seed(seed, "regrets", k) for k in count())
        is_compiled = self._whole.stepper.is_trusted and rollouts * steps >= _COMPILED_FROM
        self._blocks = plain_blocks(self._whole, is_compiled)

    def of(self, stages: Iterable[Decisions]) -> Estimates:
        """Those of all these decisions, one after another."""
        found = [in_continuous(self._simulator, decisions) for decisions in stages]
        if not self._rollouts:
            regrets = torch.cat([self._exact(decisions) for decisions in found])
            return Estimates(regrets, torch.zeros_like(regrets))
        departs = [~self._is_oracle_s(decisions) for decisions in found]
        mean, stderr = torch.zeros(2, sum(map(len, departs)))
        losses = [self._losses(batch) for batch in _batches(self._copies(found, departs))]
        if losses:
            rows = torch.cat(departs)
            mean[rows], stderr[rows] = Estimates.of(torch.cat(losses).view(-1, self._rollouts).T)
        return Estimates(mean, stderr)

    def _truth(self, decisions: Decisions) -> Observation:
        return self._whole.stepper.state(decisions.stage, decisions.state).truth

    def _exact(self, decisions: Decisions) -> Tensor:
        truth = self._truth(decisions)
        if self._whole.doses:
            return self._whole.regret(truth, decisions.given)
        return pick(self._whole.stepper.hooks.exact_regrets(truth), decisions.given)

    def _is_oracle_s(self, decisions: Decisions) -> Tensor:
        truth, given = self._truth(decisions), decisions.given
        choice, _ = self._whole.oracle.act(truth, None)
        if doses := self._whole.doses:
            return (doses.clip(doses.shaped(choice, len(given))) == given).all(dim=1)
        return pick(as_probabilities(choice, truth), given) == 1

    def _copies(self, stages: list[Decisions], chosen: list[Tensor]) -> Iterator[Decisions]:
        """Each chosen decision once for each of its rollouts, in parts that fit a block."""
        for decisions, flags in zip(stages, chosen, strict=True):
            if len(rows := flags.nonzero()[:, 0].repeat_interleave(self._rollouts)):
                yield from (select(decisions, part) for part in rows.split(BLOCK))

    def _losses(self, batch: list[Decisions]) -> Tensor:
        """From a pair of rollouts on the same noise, with and without the treatments given."""
        seed = next(self._seeds)
        return self._returns(batch, False, seed) - self._returns(batch, True, seed)

    def _returns(self, batch: list[Decisions], as_given: bool, seed: int) -> Tensor:
        """Each stage's patients take their first step apart, and then join those before them.

        Otherwise a long episode would take a call for each pair of stages.
        """
        going: list[Block] = []
        returns = torch.zeros(0)
        for stage, state, given in batch:
            zeros = torch.zeros(len(given))
            new = Block(state, active=None, reward=zeros, sums={}, measures={}, keys=None)
            starts = [Start(stage, block, None) for block in going]
            starts.append(Start(stage, new, given if as_given else None))
            stepped = [
                self._step(start, derive_seed(seed, stage, k)) for k, start in enumerate(starts)
            ]
            going = [zipped(torch.cat, stepped)]
            returns = torch.cat([returns, zeros]) + going[0].reward
        rollout = self._rollout(start := Start(batch[-1].stage + 1, going[0], None), seed)
        for _ in rollout.onward(start.stage, start.patients):
            pass
        rollout.verify()
        return returns + rollout.sums[REWARD]

    def _step(self, start: Start, seed: int) -> Block:
        """The patients one stage on, with what that paid them."""
        after = next(self._rollout(start, seed).onward(start.stage, start.patients)).after
        paid = after.sums[REWARD]
        active = torch.ones_like(paid, dtype=torch.bool) if after.active is None else after.active
        return Block(after.state, active, paid, sums={}, measures={}, keys=None)

    def _rollout(self, start: Start, seed: int) -> Rollout:
        oracle = Led(self._whole.oracle, start, whole=False)
        return Rollout(self._blocks, oracle, len(start.patients.reward), seed, 0)


def _batches(parts: Iterable[Decisions]) -> Iterator[list[Decisions]]:
    """Runs of them that are of consecutive stages, and together fit a block."""
    batch, size = list[Decisions](), 0
    for part in parts:
        if batch and (part.stage != batch[-1].stage + 1 or size + len(part.given) > BLOCK):
            yield batch
            batch, size = [], 0
        batch.append(part)
        size += len(part.given)
    if batch:
        yield batch


def steps_from(counts: Iterable[tuple[int, int]], horizon: int) -> int:
    """The most steps in a pair of rollouts from so many decisions at each of some stages."""
    return sum(2 * decisions * (horizon - stage) for stage, decisions in counts)


def usual_rollouts(steps: int) -> int:
    """As many from each decision as take a few seconds in all."""
    return min(max(_STEPS // max(steps, 1), _FEWEST), _MOST)
