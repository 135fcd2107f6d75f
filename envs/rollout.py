"""The closed loop of policy and simulator, which logging and evaluation share."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stagewise.core.devices import memory_of
from stagewise.core.errors import StagewiseError
from stagewise.core.observation import Observation
from stagewise.core.policy import Policy, check_shape
from stagewise.core.seeding import HostNoise, Noise, derive_seed
from stagewise.core.utilities.nested import select
from stagewise.envs.blocks import INVALID, REWARD, Block, Blocks
from stagewise.envs.simulator import Simulator
from stagewise.envs.stepper import nothing_allowed

# Patients in a block, on every device. Each block has its own random streams, so this is part of
# what a seed means: changing it changes every logged dataset.
BLOCK = 16_384
_COMPILED_ON_CPU = 32_768  # with fewer, Python's share of a stage holds a second thread back
_LARGEST_BLOCK = 2**21
_THIN_BELOW = 0.7  # the share still running at which the others are left out of the batch


def block_size(blocks: Blocks) -> int:
    """Noise that is made in the kernel leaves it free. On a GPU a block then fills an eighth."""
    device = blocks.simulator.stepper.device
    if not blocks.makes_noise:
        return BLOCK
    if device.type == "cpu":
        return _COMPILED_ON_CPU
    fit = memory_of(device) // 8 // (4096 + 256 * blocks.simulator.dynamics.covariates)
    return min(1 << (max(fit, 1024).bit_length() - 1), _LARGEST_BLOCK)


def patient_noise(seed: int, block: int, device: torch.device) -> Noise:
    """The stream behind an environment's patients. On the CPU they are those of a rollout."""
    return Noise(derive_seed(seed, "patients", block), device)


def choice_noise(seed: int, device: torch.device) -> Noise:
    """The stream behind the random picks of an environment's oracle."""
    return Noise(derive_seed(seed, "choices", 0), device)


class Turn(NamedTuple):
    """One stage of a rollout."""

    stage: int
    before: Block
    choice: Any  # what the policy returned: actions, probabilities or a `DoseDistribution`
    after: Block
    noted: Any  # by the observer
    rows: Tensor | None  # the patients' places in the block; None if all are here


def shown_to(policy: Policy, simulator: Simulator, stage: int, block: Block) -> Observation:
    """What a policy sees of a block's patients."""
    state = simulator.stepper.state(stage, block.state)
    seen = state.truth if policy.privileged else state.observation
    if policy.sees_rewards:
        seen = dataclasses.replace(seen, last_reward=block.reward)
    if limit := simulator.limit:
        spent = block.measures.get(limit.measure, torch.zeros_like(block.reward))
        seen = dataclasses.replace(seen, limit=limit, cost_so_far=spent)
    return seen


class _Thinned(Noise):
    """The draws that some of a block's patients would have had with everyone present."""

    def __init__(self, whole: Noise, patients: int, rows: Tensor) -> None:
        self.device, self._whole, self._patients, self._rows = whole.device, whole, patients, rows

    def normal(self, *shape: int) -> Tensor:
        return self._whole.normal(self._patients, *shape[1:]).index_select(0, self._rows)

    def uniform(self, *shape: int) -> Tensor:
        return self._whole.uniform(self._patients, *shape[1:]).index_select(0, self._rows)


class Rollout:
    """One block of patients under one policy. They are the same on every device.

    On the CPU, where looking costs nothing, it stops once every episode has ended, and drops
    finished patients from the batch if the problem and the policy allow. No result changes by that.
    On a GPU it does so only for a policy that costs more than the wait, and otherwise never waits.

    Attributes:
        sums, measures: after the last stage, each patient's sums over their episode, by name.
    """

    def __init__(
        self, blocks: Blocks, policy: Policy, patients: int, seed: int, block: int
    ) -> None:
        self._blocks, self._policy, self._seed = blocks, policy, seed
        self._stepper, size = blocks.simulator.stepper, block_size(blocks)
        self.first = block * size
        self.patients, device = min(size, patients - self.first), self._stepper.device
        names = () if blocks.makes_noise else ("patients", "choices")  # no policy has the first
        seeds = (derive_seed(seed, name, block) for name in names)
        self._streams = [
            Noise(own) if device.type == "cpu" else HostNoise(own, device) for own in seeds
        ]
        self._finite: Any = True  # whether all covariates were
        self._stuck: dict[int, Tensor] = {}  # by stage, whether anyone had no allowed treatment
        self.sums, self.measures = dict[str, Tensor](), dict[str, Tensor]()

    def __iter__(self) -> Iterator[Turn]:
        return self._turns(0, self._new_patients(), None)

    def onward(self, stage: int, patients: Block, memory: Any = None) -> Iterator[Turn]:
        """Go on with the patients of another rollout, on this one's noise. The sums start anew."""
        block = self._new_patients()
        block = block._replace(
            state=patients.state,
            active=block.active if patients.active is None else patients.active,
            reward=patients.reward,
            measures=block.measures | patients.measures,
        )
        return self._turns(stage, block, memory)

    def _new_patients(self) -> Block:
        return self._blocks.begin(self._seed, self.first, self.patients, *self._streams)

    def _turns(self, start: int, block: Block, memory: Any) -> Iterator[Turn]:
        streams, rows = self._streams, None
        for stage in range(start, self._stepper.horizon):
            seen = self._seen(stage, block)
            with torch.no_grad():
                choice, memory = self._policy.act(seen, memory)
            choice, before = check_shape(choice, seen), block
            block, noted = self._blocks.treat(stage, block, choice, *streams)
            yield Turn(stage, before, choice, block, noted, rows)
            if block.active is None or not (block.active.is_cpu or self._policy._costly):
                continue
            if not (running := int(block.active.count_nonzero())):
                break
            may_thin = self._stepper.declaration.stationary and memory is None
            if may_thin and running < _THIN_BELOW * len(block.active):
                self._keep_sums(block, rows)
                kept = block.active.nonzero()[:, 0]
                block, rows = select(block, kept), kept if rows is None else rows[kept]
                streams = [_Thinned(whole, self.patients, rows) for whole in self._streams]
        self._keep_sums(block, rows)

    def verify(self) -> None:
        """Report what went wrong on the way. Call it after the last stage."""
        for stage, stuck in self._stuck.items():
            if stuck:
                raise nothing_allowed(stage)
        if not self._finite:
            raise StagewiseError("The simulator gave a NaN or infinite covariate.")
        if self.sums[INVALID].sum():
            raise self._stepper.actions.invalid()
        if not self.sums[REWARD].isfinite().all():
            raise StagewiseError("The simulator gave a NaN or infinite reward.")

    def _seen(self, stage: int, block: Block) -> Observation:
        seen, active = shown_to(self._policy, self._blocks.simulator, stage, block), block.active
        if not self._stepper.is_trusted:
            finite = seen.covariates.isfinite().all(dim=1)
            self._finite &= (finite if active is None else finite | ~active).all()
            if seen.allowed is not None:
                stuck = ~seen.allowed.any(dim=1)
                self._stuck[stage] = (stuck if active is None else stuck & active).any()
        return seen

    def _keep_sums(self, block: Block, rows: Tensor | None) -> None:
        for kept, sums in ((self.sums, block.sums), (self.measures, block.measures)):
            for name, values in sums.items():
                if rows is not None:
                    earlier = kept[name] if name in kept else values.new_zeros(self.patients)
                    values = earlier.index_copy(0, rows, values)
                kept[name] = values
