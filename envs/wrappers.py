"""The simulator behind an environment, and whether a batch of it would give the same."""

import contextlib
from typing import Any

from stagewise.core.errors import StagewiseError
from stagewise.core.outside_models.layers import BARE, PASSIVE, known_as, rescales, stacks_of
from stagewise.envs.simulator import Simulator
from stagewise.envs.stepper import Stepper


def as_simulator(problem: Any) -> Simulator:
    """A simulator, or the one inside a stagewise environment, however that is wrapped."""
    if isinstance(found := _simulator_of(stacks_of(problem)[0][-1]), Simulator):
        found.refresh()  # its owner may have changed it since
        return found
    raise StagewiseError(
        f"Expected a Simulator or a stagewise environment, not {type(problem).__name__}. "
        "Simulator(...) takes a preset's name, a Scenario or a Dynamics."
    )


def _simulator_of(inner: Any) -> Any:
    return inner if isinstance(inner, Simulator) else attribute_of(inner, "simulator")


def attribute_of(inner: Any, name: str) -> Any:
    """That of an unwrapped environment, or of the first that it holds in another process."""
    call = remote_call(inner)
    with contextlib.suppress(AttributeError):
        # Getting one that it lacks would end that process.
        if call and not hasattr(inner, name) and call("has_wrapper_attr", name)[0]:
            return inner.get_attr(name)[0]
    return getattr(inner, name, None)


def remote_call(inner: Any) -> Any:
    """What calls a method of each environment that an unwrapped one holds in other processes."""
    if known_as(inner) in BARE or not (
        call := getattr(inner, "env_method", None) or getattr(inner, "call", None)
    ):
        return None
    if getattr(inner, "closed", False):
        raise StagewiseError(f"The {type(inner).__name__} is closed. Make a new one to step.")
    return call


def as_batched(problem: Any) -> Simulator | None:
    """`as_simulator`, under any time limit. It is None if the environment must be stepped.

    A layer counts by its exact class alone, since no trial can show what it might do.
    """
    simulator, stacks = as_simulator(problem), stacks_of(problem)
    if isinstance(problem, Simulator):
        return simulator
    if changing_layers(problem) or not all(
        _is_same(simulator, own[-1].simulator) for own in stacks
    ):
        return None
    limits = {_time_limit(stack, simulator.horizon) for stack in stacks}
    if limits == {simulator.horizon}:
        return simulator
    if len(limits) > 1 or any(stack[-1]._feedback == "total" for stack in stacks):
        return None  # a total is paid only at the end
    return cut_short(simulator, *limits)


def cut_short(simulator: Simulator, steps: int | None) -> Simulator:
    """The problem whose episodes stop after so many steps."""
    whole = simulator.stepper
    return simulator.with_stepper(Stepper(whole.dynamics, whole.our_class, whole.device, steps))


def changing_layers(env: Any) -> list[str]:
    """The names of the layers that may change what the problem does, from the inside out."""
    layers = (layer for stack in stacks_of(env) for layer in reversed(stack))
    return list(dict.fromkeys(type(layer).__name__ for layer in layers if not _is_plain(layer)))


def _is_plain(layer: Any) -> bool:
    is_known = known_as(layer) in {*PASSIVE, *BARE, "Simulator", "TimeLimit"}
    return is_known and not rescales(layer)


def _time_limit(stack: list[Any], horizon: int) -> int:
    limits = (layer._max_episode_steps for layer in stack if known_as(layer) == "TimeLimit")
    return min(horizon, getattr(stack[-1], "max_episode_steps", None) or horizon, *limits)


def _is_same(first: Simulator, other: Simulator) -> bool:
    described = first.scenario is not None and first.describe() == other.describe()
    return first.limit == other.limit and bool(first.dynamics is other.dynamics or described)
