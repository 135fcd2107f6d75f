"""The ways to run blocks of patients: eagerly, or compiled with a fallback."""

import math
import os
import shutil
import sys
import warnings
import weakref
from collections.abc import Callable
from time import perf_counter
from typing import Any, NamedTuple

import torch

from stagewise.core.compiling.recording import NotRecordableError
from stagewise.core.devices import CPU, one_thread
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
    eager_seconds: float = math.inf  # about what all the patients would take without compiling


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
    them changes, the recording is used again. With it, the eager path is timed too.
    """
    simulator = placed.simulator
    size = block_size(simulator._device, simulator.dynamics.covariates)
    if simulator._device != CPU:
        size = min(size, max(BLOCK, 1 << (patients - 1).bit_length()))
    try:
        program = _program(policy, placed, size, origin)
        with warnings.catch_warnings(action="ignore"):  # the compiler's own are of no use to a user
            first = [program.run(seed, 0, patients)]  # this is when torch compiles
    except Exception as error:  # if the policy itself is at fault, the eager rollout will say so
        said = " ".join(str(error).split())[:200]
        if not isinstance(error, NotRecordableError):
            said = f"torch {torch.__version__} failed to ({type(error).__name__}: {said})"
        warnings.warn(
            f"The rollout is not compiled, because {said}. It runs eagerly on the same patients, "
            "which is slower than with compile=False.",
            stacklevel=4,
        )
        return eager(policy, placed, patients, seed, counted=True)

    def run(block: int) -> Tally:
        return first.pop() if first and not block else program.run(seed, block, patients)

    engine = Engine(run, size, parallel=False, compiled=True)
    if not origin:
        return engine
    usual, few = eager(policy, placed, patients, seed), min(patients, BLOCK)
    with one_thread() as threads:
        if not program.eager_pace:
            started = perf_counter()
            usual.run(0).sums.rewards.cpu()
            program.eager_pace = (perf_counter() - started) / few
    share = max(few, patients / threads) if usual.parallel else patients
    return engine._replace(eager_seconds=program.eager_pace * share)


def warn_if_slower(engine: Engine, preparing: float, running: float) -> None:
    """Whether compiling pays depends on the processor and the problem, so it is measured."""
    if preparing + running > engine.eager_seconds:
        warnings.warn(
            f"compile=True made this rollout slower. It took {preparing:.2f} s to record, compile "
            f"and run the first block of patients, and {running:.2f} s for the rest. With "
            f"compile=False it takes about {engine.eager_seconds:.2f} s in all.",
            stacklevel=4,
        )


def _program(policy: Policy, placed: Prepared, size: int, origin: tuple[Any, ...]) -> Any:
    from stagewise.evaluation.compiled import Program  # it imports torch's compiler

    compiler = os.environ.get("CXX", _COMPILERS.get(sys.platform, "g++"))
    if BACKEND == "inductor" and placed.simulator._device == CPU and not shutil.which(compiler):
        raise NotRecordableError(f"this machine has no C++ compiler ({compiler})")
    owner, *others = origin or [policy]
    snapshot = Snapshot([vars(owner), *others])
    if not origin or snapshot.holds(torch.nn.Module):  # whose weights can change without a trace
        return Program(placed.simulator, policy, size, BACKEND)
    now = (snapshot, size, placed.simulator._device, BACKEND)
    if _PROGRAMS.get(id(owner), (None,))[0] != now:
        program = Program(placed.simulator, policy, size, BACKEND)
        if id(owner) not in _PROGRAMS:
            weakref.finalize(owner, _PROGRAMS.pop, id(owner), None)
        _PROGRAMS[id(owner)] = (now, program)
    return _PROGRAMS[id(owner)][1]
