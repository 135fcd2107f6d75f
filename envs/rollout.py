"""The closed loop of policy and simulator, which logging and evaluation share."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from stagewise.core.errors import StagewiseError
from stagewise.core.observation import Observation
from stagewise.core.policy import Policy, check_shape, invalid_choice, is_distribution
from stagewise.core.seeding import Noise, derive_seed
from stagewise.envs.simulator import Simulator

# Patients in a block. Each block has its own random streams, so these sizes are part of what a
# seed means: changing one changes every logged dataset.
_CPU_BLOCK, _GPU_BLOCK = 16_384, 262_144


class Decision(NamedTuple):
    """One stage of a block of patients."""

    observation: Observation
    action: Tensor
    propensity: Tensor | None  # None if the policy is deterministic
    reward: Tensor
    best: Tensor
    active: Tensor | None  # who is still in the trial; None if everyone is


def block_size(device: torch.device) -> int:
    """How many patients are simulated together on `device`."""
    return _CPU_BLOCK if device.type == "cpu" else _GPU_BLOCK


def patient_noise(seed: int, block: int, device: torch.device) -> Noise:
    """The stream behind one block's patients. No policy draws from it."""
    return Noise(derive_seed(seed, "patients", block), device)


class Rollout:
    """One block of patients under one policy. Iterating never waits for the device."""

    def __init__(
        self,
        simulator: Simulator,
        policy: Policy,
        patients: int,
        seed: int,
        block: int,
        device: torch.device,
    ) -> None:
        self._simulator, self._policy = simulator, policy
        self.patients = min(block_size(device), patients - block * block_size(device))
        self._noise = patient_noise(seed, block, device)
        self._choices = Noise(derive_seed(seed, "choices", block), device)
        self._valid = torch.ones((), dtype=torch.bool, device=device)
        self.total = torch.zeros(self.patients, device=device)  # each patient's reward so far

    def __iter__(self) -> Iterator[Decision]:
        state = self._simulator.reset(self.patients, self._noise)
        memory, active = None, None
        for _ in range(self._simulator.horizon):
            seen = state.truth if self._policy.privileged else state.observation
            with torch.no_grad():
                choice, memory = self._policy.act(seen, memory)
            action, propensity = self._decide(check_shape(choice, seen))
            step = self._simulator.step(state, action, self._noise)
            reward = step.reward if active is None else step.reward * active
            self.total += reward
            yield Decision(state.observation, action, propensity, reward, step.best, active)
            state = step.state
            if step.left is not None:
                active = ~step.left if active is None else active & ~step.left

    def verify(self) -> None:
        """Report what went wrong on the way. Call it after the last stage."""
        if not self._valid:
            raise invalid_choice(self._simulator.arms)
        if not self.total.isfinite().all():
            raise StagewiseError("The simulator gave a NaN or infinite reward.")

    def _decide(self, choice: Tensor) -> tuple[Tensor, Tensor | None]:
        last_arm = self._simulator.arms - 1
        if self._policy._in_range:
            return choice, None
        if choice.ndim == 1:
            action = choice.long().clamp(0, last_arm)
            self._valid &= (action == choice).all()
            return action, None
        self._valid &= is_distribution(choice)
        cumulative = choice.cumsum(dim=1)
        draw = self._choices.uniform(self.patients) * cumulative[:, -1]
        action = (cumulative[:, :-1] <= draw[:, None]).sum(dim=1)
        return action, choice.gather(1, action[:, None])[:, 0]
