"""The ways to run blocks of patients: eagerly, or compiled with a fallback."""

import os
import shutil
import sys
import warnings
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from stagewise.core.compiling.recording import NotRecordableError
from stagewise.core.devices import CPU
from stagewise.core.policy import Policy
from stagewise.core.utilities.reachable import Snapshot
from stagewise.envs.contract.trials import Prepared
from stagewise.envs.rollout import BLOCK, Rollout, block_size
from stagewise.evaluation.tally import Tally, tally

BACKEND: Any = "inductor"
_COMPILERS = {"darwin": "clang++", "win32": "cl"}  # that torch looks for; elsewhere it is g++
# The latest program of each policy as it was given, and what that was recorded from.
_PROGRAMS: dict[int, tuple[Any, Any]] = {}


class Engine(NamedTuple):
    """How one policy's patients are run."""

    run: Callable[[int], Tally]  # of a block's number
    size: int  # the patients in a block
    parallel: bool  # whether threads should each take blocks
    compiled: bool = False


def eager(
    policy: Policy, placed: Prepared, patients: int, seed: int, counted: bool = False
) -> Engine:
    """Operation by operation. With `counted`, on the patients of the compiled path."""
    device = placed.simulator._device

    def run(block: int) -> Tally:
        rollout = Rollout(placed.simulator, policy, patients, seed, block, device, counted)
        found = tally(rollout)
        rollout.verify()
        return found

    return Engine(run, BLOCK, placed.parallel and device.type == "cpu")


def compiled(
    policy: Policy, placed: Prepared, patients: int, seed: int, origin: tuple[Any, ...] = ()
) -> Engine:
    """A graph for each stage if that can be had, and otherwise the same patients eagerly.

    `origin` is what `policy` and `placed` were made from. While its first item lives and none of
    them changes, the recording is used again.
    """
    simulator = placed.simulator
    size = block_size(simulator._device, simulator.dynamics.covariates)
    if simulator._device != CPU:
        size = min(size, max(BLOCK, 1 << (patients - 1).bit_length()))
    try:
        program = _program(policy, placed, size, origin)
        first = [_first_block(program, seed, patients)]
    except NotRecordableError as reason:
        warnings.warn(
            f"The rollout is not compiled, because {reason}. It runs eagerly on the same patients, "
            "which is slower than with compile=False.",
            stacklevel=5,
        )
        return eager(policy, placed, patients, seed, counted=True)

    def run(block: int) -> Tally:
        return first.pop() if first and not block else program.run(seed, block, patients)

    return Engine(run, size, parallel=False, compiled=True)


def _program(policy: Policy, placed: Prepared, size: int, origin: tuple[Any, ...]) -> Any:
    from stagewise.evaluation.compiled import Program  # it imports torch's compiler

    compiler = os.environ.get("CXX", _COMPILERS.get(sys.platform, "g++"))
    if BACKEND == "inductor" and placed.simulator._device == CPU and not shutil.which(compiler):
        raise NotRecordableError(f"this machine has no C++ compiler ({compiler})")
    if not origin:
        return Program(placed.simulator, policy, size, BACKEND)
    owner, *others = origin
    now = (Snapshot([vars(owner), *others]), size, placed.simulator._device, BACKEND)
    if _PROGRAMS.get(id(owner), (None,))[0] != now:
        program = Program(placed.simulator, policy, size, BACKEND)
        if id(owner) not in _PROGRAMS:
            weakref.finalize(owner, _PROGRAMS.pop, id(owner), None)
        _PROGRAMS[id(owner)] = (now, program)
    return _PROGRAMS[id(owner)][1]


def _first_block(program: Any, seed: int, patients: int) -> Tally:
    """This is when torch compiles."""
    from torch._dynamo.exc import TorchDynamoException

    try:
        with warnings.catch_warnings(action="ignore"):  # the compiler's own are of no use to a user
            return program.run(seed, 0, patients)
    except TorchDynamoException as error:
        said = " ".join(str(error).split())[:200]
        raise NotRecordableError(f"torch {torch.__version__} failed to ({said})") from error
