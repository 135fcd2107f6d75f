"""The closed loop of policy and simulator, which logging and evaluation share."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from stagewise.core.errors import StagewiseError
from stagewise.core.masks import as_given, pick, sample
from stagewise.core.observation import Observation, one_hot
from stagewise.core.policy import Policy, check_shape, invalid_choice, is_distribution
from stagewise.core.seeding import Noise, derive_seed
from stagewise.envs.simulator import Simulator, State, nothing_allowed

# Patients in a block. Each block has its own random streams, so these sizes are part of what a
# seed means: changing one changes every logged dataset.
_CPU_BLOCK, _GPU_BLOCK = 16_384, 262_144


_THIN_BELOW = 0.7  # the share still running at which the others are left out of the batch


class Decision(NamedTuple):
    """One stage of a block of patients."""

    state: State
    choice: Tensor  # what the policy returned: treatments or probabilities
    picked: Tensor  # the treatment that it picked
    action: Tensor  # the one given, which differs if that was forbidden
    reward: Tensor
    best: Tensor
    active: Tensor | None  # whose episode is still running; None if everyone's is
    rows: Tensor | None  # the patients' places in the block; None if all are here

    @property
    def propensity(self) -> Tensor | None:
        """The chance of the treatment given; None if it was certain."""
        chances, seen = self.choice, self.state.observation
        if chances.ndim == 1:
            if seen.allowed is None:
                return None
            chances = one_hot(self.picked, seen.arms)
        given = pick(as_given(chances, seen.allowed), self.action)
        return given if seen.allowed is None else given.where(seen.allowed.sum(dim=1) > 1, 1)


def block_size(device: torch.device) -> int:
    """How many patients are simulated together on `device`."""
    return _CPU_BLOCK if device.type == "cpu" else _GPU_BLOCK


def patient_noise(seed: int, block: int, device: torch.device) -> Noise:
    """The stream behind one block's patients. No policy draws from it."""
    return Noise(derive_seed(seed, "patients", block), device)


class _Thinned(Noise):
    """The draws that some of a block's patients would have had with everyone present."""

    def __init__(self, whole: Noise, patients: int, rows: Tensor) -> None:
        self.device, self._whole, self._patients, self._rows = whole.device, whole, patients, rows

    def normal(self, *shape: int) -> Tensor:
        return self._whole.normal(self._patients, *shape[1:]).index_select(0, self._rows)

    def uniform(self, *shape: int) -> Tensor:
        return self._whole.uniform(self._patients, *shape[1:]).index_select(0, self._rows)

    def _whole_uniform(self, count: int) -> Tensor:
        return self._whole._whole_uniform(self._patients).index_select(0, self._rows)


class Rollout:
    """One block of patients under one policy. Iterating never waits for a GPU.

    On the CPU, where looking costs nothing, it stops once every episode has ended, and drops
    finished patients from the batch if the problem and the policy allow. No result changes by that.
    """

    def __init__(
        self,
        simulator: Simulator,
        policy: Policy,
        patients: int,
        seed: int,
        block: int,
        device: torch.device,
    ) -> None:
        self.simulator, self._policy = simulator, policy
        self.patients = min(block_size(device), patients - block * block_size(device))
        self._noise = patient_noise(seed, block, device)
        self._choices = Noise(derive_seed(seed, "choices", block), device)
        self._valid = torch.ones((), dtype=torch.bool, device=device)
        self._stuck: dict[int, Tensor] = {}  # by stage, whether anyone had no allowed treatment
        self.total = torch.zeros(self.patients, device=device)  # each patient's reward so far

    def __iter__(self) -> Iterator[Decision]:
        simulator, noise, choices = self.simulator, self._noise, self._choices
        state = simulator.reset(self.patients, noise)
        memory = active = rows = None
        for _ in range(simulator.horizon):
            seen = state.truth if self._policy.privileged else state.observation
            self._check_allowed(seen, active)
            with torch.no_grad():
                choice, memory = self._policy.act(seen, memory)
            picked = self._pick(check_shape(choice, seen), choices, active)
            step = simulator.step(state, picked, noise)
            reward = step.reward if active is None else step.reward.where(active, 0)
            add_to(self.total, rows, reward)
            given = step.state.truth.last_action
            yield Decision(state, choice, picked, given, reward, step.best, active, rows)
            state = step.state
            if step.left is None:
                continue
            active = ~step.left if active is None else active & ~step.left
            if not active.is_cpu:
                continue
            if not (running := int(active.count_nonzero())):
                return
            if (
                simulator.dynamics._stationary
                and memory is None
                and running < _THIN_BELOW * len(seen)
            ):
                kept = active.nonzero()[:, 0]
                state, active = simulator._select(state, kept), None
                rows = kept if rows is None else rows[kept]
                noise, choices = (
                    _Thinned(whole, self.patients, rows) for whole in (self._noise, self._choices)
                )

    def verify(self) -> None:
        """Report what went wrong on the way. Call it after the last stage."""
        for stage, stuck in self._stuck.items():
            if stuck:
                raise nothing_allowed(stage)
        if not self._valid:
            raise invalid_choice(self.simulator.arms)
        if not self.total.isfinite().all():
            raise StagewiseError("The simulator gave a NaN or infinite reward.")

    def _check_allowed(self, seen: Observation, active: Tensor | None) -> None:
        if seen.allowed is not None:
            stuck = ~seen.allowed.any(dim=1)
            self._stuck[seen.stage] = (stuck if active is None else stuck & active).any()

    def _pick(self, choice: Tensor, choices: Noise, active: Tensor | None) -> Tensor:
        if self._policy._in_range:
            return choice
        if choice.ndim == 1:
            picked = choice.long().clamp(0, self.simulator.arms - 1)
            valid = picked == choice
        else:
            picked, valid = sample(choice, choices.uniform(len(choice))), is_distribution(choice)
        self._valid &= (valid if active is None else valid | ~active).all()
        return picked


def add_to(totals: Tensor, rows: Tensor | None, values: Tensor) -> None:
    """Add one stage's `values` to the totals of the patients in `rows`."""
    if rows is None:
        totals += values
    else:
        totals.index_add_(0, rows, values)
