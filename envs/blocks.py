"""What one stage does to a block of patients in a rollout, eagerly or as a kernel."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stagewise.core.devices import CPU
from stagewise.core.kernels.batched import Batched
from stagewise.core.kernels.counter_noise import CounterNoise, as_word
from stagewise.core.kernels.kernel import TARGETS
from stagewise.core.kernels.program import KINDS
from stagewise.core.seeding import Noise, derive_seed
from stagewise.envs.records import State, StateTensors, Step
from stagewise.envs.simulator import Simulator

REWARD, INVALID = "reward", "invalid choices"  # what every rollout sums


class Decision(NamedTuple):
    """One stage of a block of patients."""

    state: State
    choice: Any  # what the policy returned: actions, probabilities or a `DoseDistribution`
    picked: Tensor  # the treatment that it picked
    step: Step  # what that led to, also for those whose episode had ended
    active: Tensor | None  # whose episode is still running; None if everyone's is

    @property
    def action(self) -> Tensor:
        """The treatment that was given, which differs from the pick if that was forbidden."""
        return self.step.state.truth.last_action


class Observer(NamedTuple):
    """What a rollout is for. It is traced with the stage, so it keeps the rules of `Dynamics`."""

    # Gives `[n]` numbers by name, to be summed over each episode, and any record of tensors.
    note: Callable[[Simulator, Decision], tuple[dict[str, Tensor], Any]]
    summed: Sequence[str] = ()  # those names
    with_best: bool = False  # whether it reads `Step.best`


class Keys(NamedTuple):
    """`[n]` each: what the patients' noise is made from, if no stream is passed in."""

    seeds: Tensor
    numbers: Tensor
    luck: Tensor  # `[n, d]` uniform draws for the policy's next choice


class Block(NamedTuple):
    """What one stage hands to the next."""

    state: StateTensors
    active: Tensor | None
    reward: Tensor  # the latest
    sums: dict[str, Tensor]
    measures: dict[str, Tensor]  # their sums
    keys: Keys | None


class Luck(Noise):
    """Gives a policy's choice the uniform draws that are ready for it."""

    def __init__(self, keys: Keys) -> None:
        self.device, self._luck = keys.luck.device, keys.luck

    def uniform(self, *shape: int) -> Tensor:
        return self._luck.reshape(shape)


class _Equations(NamedTuple):
    simulator: Simulator
    observer: Observer
    is_steady: bool  # whether a block has the same tensors from the start, and so needs one kernel

    def begin(self, stage: int, given: tuple[Tensor, Tensor | None], *streams: Noise) -> Block:
        (numbers, seeds), stepper = given, self.simulator.stepper
        keys, noise = (None, streams[0]) if seeds is None else self._counted(seeds, numbers, 0)

        def zeros() -> Tensor:
            return torch.zeros_like(numbers, dtype=torch.float32)

        ends_early = self.is_steady and stepper.outline.ends_early
        return Block(
            state=stepper.reset(len(numbers), noise).tensors,
            active=torch.ones_like(numbers, dtype=torch.bool) if ends_early else None,
            reward=zeros(),
            sums={name: zeros() for name in (REWARD, INVALID, *self.observer.summed)},
            measures={name: zeros() for name in stepper.outline.measures} if self.is_steady else {},
            keys=keys,
        )

    def treat(self, stage: int, given: tuple[Block, Any], *streams: Noise) -> tuple[Block, Any]:
        (block, choice), stepper = given, self.simulator.stepper
        keys, active = block.keys, block.active
        if keys is None:
            noise, choices = streams
        else:
            choices = Luck(keys)
            keys, noise = self._counted(keys.seeds, keys.numbers, stage + 1)
        state = stepper.state(stage, block.state)
        picked, is_valid = stepper.actions.draw(choice, choices, len(block.reward))
        step = stepper.step(state, picked, noise, self.observer.with_best)
        summed, noted = self.observer.note(
            self.simulator, Decision(state, choice, picked, step, active)
        )
        sums = _added(block.sums, summed | {REWARD: step.reward, INVALID: ~is_valid}, active)
        measures = _added(block.measures, step.outcome.measures, active)
        if step.left is not None:
            active = ~step.left if active is None else active & ~step.left
        return Block(step.state.tensors, active, step.reward, sums, measures, keys), noted

    def _counted(self, seeds: Tensor, numbers: Tensor, stage: int) -> tuple[Keys, Noise]:
        noise, doses = CounterNoise(seeds, numbers, stage), self.simulator.doses
        return Keys(seeds, numbers, noise.uniform(len(numbers), doses.count if doses else 1)), noise


def _added(sums: dict[str, Tensor], more: Any, active: Tensor | None) -> dict[str, Tensor]:
    added = {}
    for name, values in more.items():
        counted = values.float() if active is None else values.float().where(active, 0)
        added[name] = sums[name] + counted if name in sums else counted
    return sums | added


class Blocks:
    """Begins and treats the blocks of any policy's rollouts, on the simulator's device.

    With `compile` they are kernels, which make their own noise. So are those of our own problems on
    a GPU, where each eager operation would be a launch; but then the noise is passed in.
    """

    def __init__(self, simulator: Simulator, observer: Observer, compile: bool = False) -> None:
        self.simulator, self.makes_noise, stepper = simulator, compile, simulator.stepper
        is_on_gpu = stepper.device.type in TARGETS.keys() - {"cpu"}
        wants_kernels = compile or (stepper.is_trusted and is_on_gpu)
        eager, traced = _Equations(simulator, observer, wants_kernels), None
        if wants_kernels:
            traced = eager._replace(simulator=simulator.to(CPU))
            _ = traced.simulator.stepper.outline  # its trial must not become part of a trace
        rest = (stepper.horizon, stepper.device, stepper.is_trusted)
        self._begin = Batched(eager.begin, traced and traced.begin, *rest)
        self._treat = Batched(eager.treat, traced and traced.treat, *rest)

    @property
    def is_compiled(self) -> bool:
        """Whether every stage so far has been a kernel."""
        return self._begin.is_compiled and self._treat.is_compiled

    def give_way(self) -> None:
        """Run eagerly from now on, on the same patients."""
        self._begin.forget(for_good=True)
        self._treat.forget(for_good=True)

    def begin(self, seed: int, first: int, patients: int, *streams: Noise) -> Block:
        """So many new patients, numbered from `first`. With `makes_noise`, they need no streams."""
        device, seeds = self.simulator.stepper.device, None
        numbers = torch.arange(first, first + patients, dtype=torch.int32, device=device)
        if self.makes_noise:
            seeds = torch.full_like(numbers, as_word(derive_seed(seed, "patients")))
        return self._begin(0, (numbers, seeds), *streams)

    def treat(self, stage: int, block: Block, choice: Any, *streams: Noise) -> tuple[Block, Any]:
        """The block one stage on, and the record that the observer noted."""
        if not isinstance(choice, Tensor):  # a distribution of doses is code, which stays outside
            doses = self.simulator.doses
            assert doses
            choices = Luck(block.keys) if block.keys else streams[1]
            choice = doses.sampled(choice, choices, len(block.reward))
        elif choice.dtype not in KINDS:  # such as the half precision of a network
            choice = choice.float()
        return self._treat(stage, (block, choice), *streams)
