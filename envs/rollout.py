"""The closed loop of policy and simulator, which logging and evaluation share."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stagewise.core.errors import StagewiseError
from stagewise.core.nested import select
from stagewise.core.observation import Observation
from stagewise.core.policy import Policy, check_shape
from stagewise.core.seeding import Noise, derive_seed
from stagewise.envs.records import State, Step
from stagewise.envs.simulator import Simulator, nothing_allowed

# Patients in a block. Each block has its own random streams, so these sizes are part of what a
# seed means: changing one changes every logged dataset.
_CPU_BLOCK, _GPU_BLOCK = 16_384, 262_144


_THIN_BELOW = 0.7  # the share still running at which the others are left out of the batch


class Decision(NamedTuple):
    """One stage of a block of patients."""

    state: State
    choice: Any  # what the policy returned: actions, probabilities or a `DoseDistribution`
    picked: Tensor  # the treatment that it picked
    step: Step  # what that led to, also for those whose episode had ended
    active: Tensor | None  # whose episode is still running; None if everyone's is
    rows: Tensor | None  # the patients' places in the block; None if all are here

    @property
    def action(self) -> Tensor:
        """The treatment that was given, which differs from the pick if that was forbidden."""
        return self.step.state.truth.last_action

    def add(self, totals: Tensor, values: Tensor) -> None:
        """Add this stage's `values` to the block's `totals`, for the patients who are running."""
        if self.active is not None:
            values = values.where(self.active, 0)
        if self.rows is None:
            totals += values
        else:
            totals.index_add_(0, self.rows, values)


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
        self._finite = self._valid.clone()  # whether all covariates were
        self._stuck: dict[int, Tensor] = {}  # by stage, whether anyone had no allowed treatment
        self.total = torch.zeros(self.patients, device=device)  # each patient's reward so far

    def __iter__(self) -> Iterator[Decision]:
        simulator, noise, choices = self.simulator, self._noise, self._choices
        state = simulator.reset(self.patients, noise)
        memory = active = rows = None
        paid = torch.zeros_like(self.total) if self._policy.sees_rewards else None
        with_best = simulator._declared.uses_best or not (simulator.has_q_star and simulator.arms)
        for _ in range(simulator.horizon):
            seen = state.truth if self._policy.privileged else state.observation
            if paid is not None:
                seen = dataclasses.replace(seen, last_reward=paid)
            self._check_state(seen, active)
            with torch.no_grad():
                choice, memory = self._policy.act(seen, memory)
            picked = self._pick(choice := check_shape(choice, seen), len(seen), choices, active)
            step = simulator._step(state, picked, noise, with_best)
            decision = Decision(state, choice, picked, step, active, rows)
            decision.add(self.total, step.reward)
            yield decision
            state, paid = step.state, None if paid is None else step.reward
            if step.left is None:
                continue
            active = ~step.left if active is None else active & ~step.left
            if not active.is_cpu:
                continue
            if not (running := int(active.count_nonzero())):
                return
            if (
                simulator._declared.stationary
                and memory is None
                and running < _THIN_BELOW * len(seen)
            ):
                kept = active.nonzero()[:, 0]
                (state, paid), active = select((state, paid), kept), None
                rows = kept if rows is None else rows[kept]
                noise, choices = (
                    _Thinned(whole, self.patients, rows) for whole in (self._noise, self._choices)
                )

    def verify(self) -> None:
        """Report what went wrong on the way. Call it after the last stage."""
        for stage, stuck in self._stuck.items():
            if stuck:
                raise nothing_allowed(stage)
        if not self._finite:
            raise StagewiseError("The simulator gave a NaN or infinite covariate.")
        if not self._valid:
            raise self.simulator._actions.invalid()
        if not self.total.isfinite().all():
            raise StagewiseError("The simulator gave a NaN or infinite reward.")

    def _check_state(self, seen: Observation, active: Tensor | None) -> None:
        if not self.simulator._trusted:
            finite = seen.covariates.isfinite().all(dim=1)
            self._finite &= (finite if active is None else finite | ~active).all()
        if seen.allowed is not None:
            stuck = ~seen.allowed.any(dim=1)
            self._stuck[seen.stage] = (stuck if active is None else stuck & active).any()

    def _pick(self, choice: Any, patients: int, choices: Noise, active: Tensor | None) -> Tensor:
        if self._policy._in_range:
            return choice
        picked, valid = self.simulator._actions.draw(choice, choices, patients)
        self._valid &= (valid if active is None else valid | ~active).all()
        return picked
