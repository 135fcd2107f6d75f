"""The closed loop of policy and simulator, which logging and evaluation share."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stagewise.core.compiling.counter_noise import CounterNoise, as_word
from stagewise.core.devices import memory_of
from stagewise.core.errors import StagewiseError
from stagewise.core.observation import Observation
from stagewise.core.policy import Policy, check_shape
from stagewise.core.seeding import HostNoise, Noise, derive_seed
from stagewise.core.utilities.nested import select
from stagewise.envs.records import State, Step
from stagewise.envs.simulator import Simulator, nothing_allowed

# Patients in a block, on every device. Each block has its own random streams, so this is part of
# what a seed means: changing it changes every logged dataset.
BLOCK = 16_384
_COMPILED_ON_CPU = 32_768  # with fewer, calling a graph costs too large a share
_LARGEST_BLOCK = 2**21
_STREAMS = ("patients", "choices")  # no policy draws from the first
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


class Account(NamedTuple):
    """What a policy is shown beside the observation, `[n]` each. What it is not shown is None."""

    paid: Tensor | None = None  # the last reward
    spent: Tensor | None = None  # the cost so far

    @classmethod
    def opened(cls, simulator: Simulator, policy: Policy, like: Tensor) -> "Account":
        """Before the first stage."""
        return cls(
            paid=torch.zeros_like(like) if policy.sees_rewards else None,
            spent=torch.zeros_like(like) if simulator.limit else None,
        )

    def after(self, simulator: Simulator, step: Step) -> "Account":
        """One stage on."""
        return Account(
            paid=None if self.paid is None else step.reward,
            spent=None if self.spent is None else self.spent + simulator._cost(step),
        )


def block_size(device: torch.device, covariates: int = 20) -> int:
    """How many patients a compiled rollout takes at once. On a GPU they fill an eighth of it."""
    if device.type == "cpu":
        return _COMPILED_ON_CPU
    fit = memory_of(device) // 8 // (4096 + 256 * covariates)
    return min(1 << (max(fit, 1024).bit_length() - 1), _LARGEST_BLOCK)


def patient_noise(seed: int, block: int, device: torch.device) -> Noise:
    """The stream behind an environment's patients. On the CPU they are those of a rollout."""
    return Noise(derive_seed(seed, "patients", block), device)


def choice_noise(seed: int, device: torch.device) -> Noise:
    """The stream behind the random picks of an environment's oracle."""
    return Noise(derive_seed(seed, "choices", 0), device)


def counter_seeds(seed: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Those of the compiled path's two streams."""
    patients, choices = (as_word(derive_seed(seed, name), device) for name in _STREAMS)
    return patients, choices


def needs_best(simulator: Simulator) -> bool:
    """Whether a step must find the oracle's action, for the dynamics or for the accuracy."""
    return simulator._declared.uses_best or not (simulator.has_q_star and simulator.arms)


def decide(
    simulator: Simulator,
    policy: Policy,
    state: State,
    memory: Any,
    account: Account,
    choices: Noise,
) -> tuple[Any, Tensor, Tensor | None, Any]:
    """A policy's choice, each patient's pick, whether that was valid (None: surely), its memory."""
    seen = state.truth if policy.privileged else state.observation
    if account.paid is not None:
        seen = dataclasses.replace(seen, last_reward=account.paid)
    if account.spent is not None:
        seen = dataclasses.replace(seen, limit=simulator.limit, cost_so_far=account.spent)
    choice, memory = policy.act(seen, memory)
    choice = check_shape(choice, seen)
    if policy._in_range:
        return choice, choice, None, memory
    return choice, *simulator._actions.draw(choice, choices, len(seen)), memory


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
    """One block of patients under one policy. They are the same on every device.

    On the CPU, where looking costs nothing, it stops once every episode has ended, and drops
    finished patients from the batch if the problem and the policy allow. No result changes by that.
    On a GPU it does so only for a policy that costs more than the wait, and otherwise never waits.
    With `counted`, the patients are those of the compiled path.
    """

    def __init__(
        self,
        simulator: Simulator,
        policy: Policy,
        patients: int,
        seed: int,
        block: int,
        device: torch.device,
        counted: bool = False,
    ) -> None:
        self.simulator, self._policy = simulator, policy
        self.patients = min(BLOCK, patients - (first := block * BLOCK))
        self._streams: list[Noise]
        if counted:
            numbers = torch.arange(first, first + self.patients, dtype=torch.int32, device=device)
            self._streams = [CounterNoise(word, numbers) for word in counter_seeds(seed, device)]
        else:
            seeds = (derive_seed(seed, name, block) for name in _STREAMS)
            self._streams = [
                Noise(own) if device.type == "cpu" else HostNoise(own, device) for own in seeds
            ]
        self._valid = torch.ones((), dtype=torch.bool, device=device)
        self._finite = self._valid.clone()  # whether all covariates were
        self._stuck: dict[int, Tensor] = {}  # by stage, whether anyone had no allowed treatment
        self.total = torch.zeros(self.patients, device=device)  # each patient's reward so far

    def __iter__(self) -> Iterator[Decision]:
        simulator, policy, (noise, choices) = self.simulator, self._policy, self._streams
        state = simulator.reset(self.patients, noise)
        memory = active = rows = None
        account = Account.opened(simulator, policy, self.total)
        with_best = needs_best(simulator)
        for stage in range(simulator.horizon):
            for stream in self._streams:
                stream._begin(stage + 1)
            self._check_state(state.truth if policy.privileged else state.observation, active)
            with torch.no_grad():
                choice, picked, valid, memory = decide(
                    simulator, policy, state, memory, account, choices
                )
            if valid is not None:
                self._valid &= (valid if active is None else valid | ~active).all()
            step = simulator._step(state, picked, noise, with_best)
            decision = Decision(state, choice, picked, step, active, rows)
            decision.add(self.total, step.reward)
            yield decision
            state, account = step.state, account.after(simulator, step)
            if step.left is None:
                continue
            active = ~step.left if active is None else active & ~step.left
            if not (active.is_cpu or policy._costly):
                continue
            if not (running := int(active.count_nonzero())):
                return
            if (
                simulator._declared.stationary
                and memory is None
                and running < _THIN_BELOW * len(active)
            ):
                kept = active.nonzero()[:, 0]
                (state, account), active = select((state, account), kept), None
                rows = kept if rows is None else rows[kept]
                noise, choices = (_Thinned(whole, self.patients, rows) for whole in self._streams)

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
