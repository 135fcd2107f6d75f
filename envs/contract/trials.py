"""Short trial runs of a researcher's dynamics, which show whether its rollouts can be trusted."""

import contextlib
import random
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from stagewise.core.devices import CPU, one_thread
from stagewise.core.errors import DynamicsError
from stagewise.core.seeding import Noise, borrowed_global_rng
from stagewise.core.utilities.nested import same
from stagewise.core.utilities.reachable import Snapshot
from stagewise.envs.contract.guard import GuardedDynamics
from stagewise.envs.records import State, Step
from stagewise.envs.references import uniform
from stagewise.envs.simulator import Simulator

PATIENTS = 64
NOT_REPEATABLE = (
    "does not repeat from a seed: the same noise gave other patients a second time. Take all "
    "randomness from the `noise` argument, and let nothing on self change from call to call."
)


def random_actions(simulator: Simulator, state: State, choices: Noise) -> Tensor:
    """An allowed treatment, or a dose, for each patient."""
    return simulator.stepper.actions.draw(uniform(state.truth), choices, len(state.truth))[0]


def trial(simulator: Simulator, patients: int = PATIENTS, seed: int = 0) -> Iterator[Step]:
    """The steps of a batch under random treatment. Nobody leaves early."""
    device = simulator.stepper.device
    noise, choices = Noise(2 * seed, device), Noise(2 * seed + 1, device)
    state = simulator.reset(patients, noise)
    for _ in range(simulator.horizon):
        yield (step := simulator.step(state, random_actions(simulator, state, choices), noise))
        state = step.state


def uses_global_generators(simulator: Simulator, patients: int = PATIENTS) -> bool:
    """Whether a trial draws from torch's, NumPy's or Python's own generator."""

    def next_draws() -> tuple[Any, ...]:
        on_device = torch.rand(2, device=simulator.stepper.device).tolist()
        return random.random(), np.random.random(), torch.rand(2).tolist(), on_device

    with borrowed_global_rng(0):
        untouched = next_draws()
    with borrowed_global_rng(0):
        list(trial(simulator, patients))
        return next_draws() != untouched


class Prepared(NamedTuple):
    """A simulator on the device of a rollout."""

    simulator: Simulator
    parallel: bool  # whether several blocks of patients may run at once


@contextlib.contextmanager
def prepared(simulator: Simulator, patients: int, device: torch.device) -> Iterator[Prepared]:
    """`simulator`, set up to give the right numbers whatever its dynamics do, or else an error.

    Dynamics that draw from a global generator have it seeded. Those that keep anything on `self`
    run one block at a time. Those that do not repeat even so, before or after, are refused.
    """
    if simulator.stepper.is_trusted:
        yield Prepared(simulator.to(device), parallel=True)
        return
    # On the CPU its oracle must go on sharing the one object.
    on_cpu = device == CPU and simulator.stepper.hooks.to(CPU) is simulator.stepper.hooks
    placed = simulator if on_cpu else simulator.to(device)
    patients = min(patients, PATIENTS)
    name = type(simulator.dynamics).__name__

    def run() -> list[Step]:
        with one_thread():
            return list(trial(placed, patients))

    with one_thread():
        seeded = uses_global_generators(placed, patients)
    placed = placed.with_stepper(placed.stepper.behind(GuardedDynamics(placed.dynamics, seeded)))
    before, first = Snapshot(placed.dynamics), run()
    changes = before != Snapshot(placed.dynamics)
    if not same(first, run()):
        raise DynamicsError(f"{name} {NOT_REPEATABLE}")
    if changes and not on_cpu:
        raise DynamicsError(
            f"{name} changes its own attributes as it runs, so it needs device='cpu'."
        )
    yield Prepared(placed, parallel=not (seeded or changes))
    if not same(first, run()):
        raise DynamicsError(f"{name} {NOT_REPEATABLE}")
