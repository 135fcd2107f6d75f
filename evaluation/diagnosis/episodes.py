"""Rollouts that keep every stage, so that each decision can be looked at afterwards."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stagewise.core.observation import Observation
from stagewise.core.policy import Policy, check_shape
from stagewise.core.utilities.nested import select
from stagewise.envs import Simulator
from stagewise.envs.blocks import Block, Blocks, Observer
from stagewise.envs.records import StateTensors
from stagewise.envs.rollout import Rollout, block_size, shown_to


class Decisions(NamedTuple):
    """Some patients at one stage, and the treatments that they got."""

    stage: int
    state: StateTensors
    given: Tensor


class Stage(NamedTuple):
    """One stage of a block of patients. The rows of those who are not `running` mean nothing."""

    number: int
    before: Block
    given: Tensor
    reward: Tensor

    @property
    def running(self) -> Tensor:
        """`[n]` whose episode had not ended."""
        active = self.before.active
        return torch.ones_like(self.reward, dtype=torch.bool) if active is None else active

    def decisions(self, given: Tensor | None = None) -> Decisions:
        """Those of the running patients, with their own treatments or with others."""
        whole = (self.before.state, self.given if given is None else given)
        return Decisions(self.number, *select(whole, self.running.nonzero()[:, 0]))


class Start(NamedTuple):
    """Where a rollout takes over from another."""

    stage: int
    patients: Block
    given: Tensor | None  # the first treatments; None leaves them to the policy
    memory: Any = None


class Led(Policy):
    """A policy whose first treatments may be given. With `whole`, rollouts keep all patients."""

    def __init__(self, policy: Policy, start: Start | None, whole: bool) -> None:
        self._policy, self._start, self._whole = policy, start, whole
        self._stand_in_for(policy)

    def act(self, observation: Observation, memory: Any) -> tuple[Any, Any]:
        start = self._start
        is_first = observation.stage == (start.stage if start else 0)
        if self._whole and not is_first:
            (memory,) = memory
        choice, memory = self._policy.act(observation, memory)
        if is_first and start and start.given is not None:
            choice = start.given
        return choice, (memory,) if self._whole else memory  # only one without a memory is thinned


def plain_blocks(simulator: Simulator, compile: bool = False) -> Blocks:
    """Those that note nothing but the patients and their rewards."""
    return Blocks(simulator, Observer(lambda *_: ({}, None)), compile)


def recorded(blocks: Blocks, policy: Policy, patients: int, seed: int) -> Iterator[list[Stage]]:
    """Each block's stages. Its patients are those of `evaluate` and `collect` at this seed."""
    for number in range(math.ceil(patients / block_size(blocks))):
        rollout = Rollout(blocks, Led(policy, None, whole=True), patients, seed, number)
        yield _stages(rollout, iter(rollout))


def continued(blocks: Blocks, policy: Policy, start: Start, seed: int) -> list[Stage]:
    """The rest of some episodes, on new noise."""
    rollout = Rollout(blocks, Led(policy, start, whole=True), len(start.patients.reward), seed, 0)
    return _stages(rollout, rollout.onward(start.stage, start.patients, start.memory))


def _stages(rollout: Rollout, turns: Iterator[Any]) -> list[Stage]:
    stages = [
        Stage(turn.stage, turn.before, turn.after.state.last_action, turn.after.reward)
        for turn in turns
    ]
    rollout.verify()
    return stages


def choices_of(policy: Policy, simulator: Simulator, stages: list[Stage]) -> Iterator[Any]:
    """What another policy would choose at each stage, given the same histories."""
    memory = None
    for stage in stages:
        seen = shown_to(policy, simulator, stage.number, stage.before)
        choice, memory = policy.act(seen, memory)
        yield check_shape(choice, seen)
