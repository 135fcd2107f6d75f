"""Rollouts in which a stage is one compiled graph.

The simulator, the policy and the tally are the eager ones. They are run once on a block of patients
and recorded, stage by stage, and the recordings are compiled. So nothing is written twice.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stagewise.core.compiling.counter_noise import CounterNoise
from stagewise.core.compiling.graphs import steps_of
from stagewise.core.compiling.recording import NotRecordableError, Tape, record
from stagewise.core.errors import StagewiseError
from stagewise.core.policy import Policy
from stagewise.core.utilities.nested import map_tensors, tensors_in
from stagewise.envs import Simulator
from stagewise.envs.rollout import Account, Decision, Rollout, counter_seeds, decide, needs_best
from stagewise.evaluation.tally import Counter, Counts, Sums, Tally

_MOST_FORMS = 3  # of the stages: the first and the last may have equations of their own
_WATCHED = 2  # stages in which the recording looks for values that leave torch


class _Block(NamedTuple):
    """What one stage hands to the next."""

    seeds: tuple[Tensor, Tensor]  # of the patients' noise and of the policy's
    patients: Tensor  # their numbers
    active: Tensor  # whose episode is running; a last block's spare places never are
    valid: Tensor  # whose actions have all been valid
    sums: tuple[Tensor, ...] = ()  # `Sums`, and then the measures
    state: Any = None
    memory: Any = None
    account: Account = Account()


_ACTIVE, _VALID, _SUMS = 3, 4, 5  # their places among a block's tensors


class Program:
    """A policy's rollout, for blocks of `size` patients and any seed. Both are on one device.

    Attributes:
        forms: how many graphs its stages need.
        eager_pace: the eager path's seconds for one patient, once someone has measured that.

    Raises:
        NotRecordableError: if it cannot be compiled.
    """

    def __init__(
        self, simulator: Simulator, policy: Policy, size: int, backend: Any = "inductor"
    ) -> None:
        if not simulator._trusted or simulator._time_limit:
            raise NotRecordableError("the problem has code of your own")
        self._size, self._horizon, self._device = size, simulator.horizon, simulator._device
        self._measures, self._invalid = simulator._measure_names(), simulator._actions.invalid
        # A policy may try things out when it first acts, which must not be on the tape.
        next(iter(Rollout(simulator, policy, 2, 0, 0, self._device)))
        with torch.no_grad():
            tapes = _Recording(simulator, policy, self._measures).of(self._start(0, 0, size))
        self.forms = len({tape.form for tape in tapes[1:]})
        self.eager_pace = 0.0
        self._reset, *self._stages = steps_of(tapes, self._device, backend)

    def _start(self, seed: int, first: int, patients: int) -> _Block:
        numbers = torch.arange(first, first + self._size, dtype=torch.int32, device=self._device)
        seeds, active = counter_seeds(seed, self._device), numbers < patients
        return _Block(seeds, numbers, active, torch.ones_like(active))

    def run(self, seed: int, block: int, patients: int) -> Tally:
        """One block of so many patients in all."""
        counts, first = [], block * self._size
        with torch.no_grad():
            tensors = self._reset(tensors_in(self._start(seed, first, patients), once=True))
            for stage in self._stages:
                *tensors, parts = stage(tensors)
                counts.append(parts.sum(dim=1))
                if tensors[_ACTIVE].is_cpu and not tensors[_ACTIVE].numpy().any():
                    break
        sums = [part[: patients - first] for part in tensors[_SUMS:]]
        if not tensors[_VALID].all():
            raise self._invalid()
        if not sums[0].isfinite().all():
            raise StagewiseError("The simulator gave a NaN or infinite reward.")
        table = torch.nn.functional.pad(torch.stack(counts), (0, 0, 0, self._horizon - len(counts)))
        measures = dict(zip(self._measures, sums[len(Sums._fields) :], strict=False))
        return Tally(Sums(*sums[: len(Sums._fields)]), Counts(*table.T), measures)


class _Recording:
    """The tapes of a reset and of every stage."""

    def __init__(self, simulator: Simulator, policy: Policy, measures: list[str]) -> None:
        self._simulator, self._policy, self._measures = simulator, policy, measures
        self._slots = [0, 0]  # that the two streams of noise took in the latest tape

    def of(self, block: _Block) -> list[Tape]:
        tape, block = self._taped(self._reset, block, 0)
        tapes, forms = [tape], set[Any]()
        for stage in range(self._simulator.horizon):
            tape, block = self._taped(self._stage, block, stage + 1)
            if tape.form == tapes[-1].form:  # one copy will do, and is quicker to compare
                tape = tape._replace(form=tapes[-1].form)
            elif len(forms := forms | {tape.form}) > _MOST_FORMS:
                raise NotRecordableError("the policy takes another form at each stage")
            tapes.append(tape)
        return tapes

    def _taped(
        self, function: Callable[..., tuple[_Block, list[Tensor]]], block: _Block, number: int
    ) -> tuple[Tape, _Block]:
        """It is recorded again if it took other slots than expected, so that it hashes once."""
        inputs, after = tensors_in(block, once=True), [block]

        def run() -> list[Tensor]:
            streams = [
                CounterNoise(seed, block.patients, number, slots)
                for seed, slots in zip(block.seeds, self._slots, strict=True)
            ]
            found, more = function(block, *streams)
            after[0], self._slots = _laid_out_as(found, inputs), [one.used for one in streams]
            return [*tensors_in(after[0], once=True), *more]

        while True:
            expected = self._slots
            tape = record(run, inputs, len(block.patients), number <= _WATCHED)
            if self._slots == expected:
                return tape, after[0]

    def _reset(self, block: _Block, noise: CounterNoise, _: Any) -> tuple[_Block, list[Tensor]]:
        def zeros() -> Tensor:
            return torch.zeros_like(block.patients, dtype=torch.float32)

        return block._replace(
            sums=tuple(zeros() for _ in (*Sums._fields, *self._measures)),
            state=self._simulator.reset(len(block.patients), noise),
            account=Account.opened(self._simulator, self._policy, zeros()),
        ), []

    def _stage(
        self, block: _Block, noise: CounterNoise, choices: CounterNoise
    ) -> tuple[_Block, list[Tensor]]:
        simulator, sums = self._simulator, tuple(part.clone() for part in block.sums)
        choice, picked, valid, memory = decide(
            simulator, self._policy, block.state, block.memory, block.account, choices
        )
        step = simulator._step(block.state, picked, noise, needs_best(simulator))
        decision = Decision(block.state, choice, picked, step, block.active, None)
        decision.add(sums[0], step.reward)
        measures = dict(zip(self._measures, sums[len(Sums._fields) :], strict=True))
        parts = Counter(simulator, Sums(*sums[: len(Sums._fields)]), measures).add(decision)
        rows = [torch.zeros_like(sums[0]) if part is None else part.float() for part in parts]
        return block._replace(
            active=block.active if step.left is None else block.active & ~step.left,
            valid=block.valid if valid is None else block.valid & (valid | ~block.active),
            sums=sums,
            state=step.state,
            memory=memory,
            account=block.account.after(simulator, step),
        ), [torch.stack(rows)]


def _laid_out_as(block: _Block, before: list[Tensor]) -> _Block:
    """With the strides that its tensors had a stage ago. Others would need another graph."""
    earlier = iter(before)

    def laid_out(tensor: Tensor) -> Tensor:
        like = next(earlier, None)
        if like is None or like.shape != tensor.shape:
            return tensor.clone()  # which closes any gaps between its elements
        if like.stride() == tensor.stride():
            return tensor
        return torch.empty_like(like, dtype=tensor.dtype).copy_(tensor)

    return map_tensors(laid_out, block)
