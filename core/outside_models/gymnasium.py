"""The wrappers that a model was trained behind, and the work of those that we know."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from stagewise.core.doses import Doses
from stagewise.core.errors import StagewiseError
from stagewise.core.observation import Observation, ObservationKind, WrappedObservation
from stagewise.core.outside_models.layers import BARE, PASSIVE, known_as, rescales, stacks_of

Batch = NDArray[Any]
# From observations and what it kept at the stage before, to both anew.
Redo = Callable[[Batch, Any], tuple[Batch, Any]]
# Wrappers that leave observations and actions alone. A problem clips its doses itself.
_UNSEEN = PASSIVE | {"TimeLimit", "ActionMasker", "ClipAction"}
_UNSEEN |= {"ClipReward", "NormalizeReward", "TransformReward"}


class Step(NamedTuple):
    """The work of one layer. It is unknown if it has neither a `redo` nor an `action_range`."""

    name: str
    redo: Redo | None = None
    takes: tuple[int, ...] | None = None  # the shape of the observations that it redoes
    action_range: Doses | None = None  # what it maps onto the doses inside it
    is_opaque: bool = False  # it stands for whatever is in an environment that we cannot see into

    def is_done(self, seen: Observation, shape: tuple[int, ...]) -> bool:
        """Whether a stepped environment has this layer too, or has gone past what it takes."""
        if not isinstance(seen, WrappedObservation):
            return False
        return self.name in seen.wrappers or self.takes not in (None, shape)


@dataclasses.dataclass
class Chain:
    """What was found between a model and its problem."""

    steps: list[Step] = dataclasses.field(default_factory=list)  # innermost first
    simulator: Any = None
    kind: ObservationKind | None = None
    masker: Any = None  # the outermost wrapper that defines `action_masks`

    def left_to_do(self, seen: Observation) -> list[Step]:
        """The outer steps that the environment of `seen` lacks. An unknown one is refused."""
        left = self.steps
        if isinstance(seen, WrappedObservation):
            left = [step for step in left if not (step.is_opaque or step.name in seen.wrappers)]
        for step, outer in zip(left, self.steps[len(self.steps) - len(left) :], strict=True):
            if step is not outer or not (step.redo or step.action_range):
                fault = "which we cannot see into" if step.is_opaque else "which we cannot repeat"
                raise StagewiseError(
                    f"The model was trained behind {step.name}, {fault}. Pass that environment, or "
                    "a new one with its wrappers, in place of the simulator, and it is stepped. If "
                    "the model needs none of them, pass as_policy(model, env=False)."
                )
        return left


def stateless(function: Callable[[Batch], Batch]) -> Redo:
    """A function of the observations alone."""
    return lambda batch, held: (function(batch), None)


def follow(env: Any) -> Chain:
    """The chain from a Gymnasium environment or an SB3 `VecEnv`. None and False have no steps."""
    if env is None or env is False:
        return Chain()
    first, *others = stacks = stacks_of(env)
    inner = first[-1]
    if not (isinstance(inner, gym.Env | gym.vector.VectorEnv) or hasattr(inner, "step_async")):
        raise StagewiseError(f"env must be an environment or False, not {type(env).__name__}.")
    chain = Chain()
    if any([*map(type, stack)] != [*map(type, first)] for stack in others):
        chain.steps.append(Step("environments with unlike wrappers", is_opaque=True))
    if not all(known_as(stack[-1]) in BARE for stack in stacks):
        chain.steps.append(Step(type(inner).__name__, is_opaque=True))
    elif rescales(inner):
        chain.steps.append(_rescaling(inner))
    if hasattr(simulator := getattr(inner, "simulator", None), "stepper"):
        chain.simulator, chain.kind = simulator, inner.observation_kind
    for inside, wrapper in itertools.pairwise(reversed(first)):
        name = known_as(wrapper)
        if name == "RescaleAction":
            chain.steps.append(_rescaling(wrapper))
        elif name not in _UNSEEN and (name != "VecNormalize" or wrapper.norm_obs):
            takes = getattr(inside, "single_observation_space", inside.observation_space).shape
            chain.steps.append(Step(type(wrapper).__name__, _redo(wrapper, name), takes))
        if isinstance(wrapper, gym.Wrapper) and hasattr(type(wrapper), "action_masks"):
            chain.masker = wrapper
    return chain


def _rescaling(layer: Any) -> Step:
    space = getattr(layer, "single_action_space", layer.action_space)
    return Step("RescaleAction", action_range=Doses(space.low, space.high))


def _redo(wrapper: Any, name: str) -> Redo | None:
    if name == "VecNormalize":
        return stateless(wrapper.normalize_obs)
    if name == "NormalizeObservation":
        return _normalize(wrapper)
    if name == "FlattenObservation":
        return stateless(lambda batch: batch.reshape(len(batch), -1))
    if name == "FrameStackObservation":
        padding = None if wrapper.padding_type == "reset" else wrapper.padding_value
        return _stack(wrapper.stack_size, padding, joined=False)
    if name == "VecFrameStack":
        return _stack(wrapper.stacked_obs.n_stack, 0, joined=True)
    return None


def _normalize(wrapper: Any) -> Redo:
    """By the statistics that it has reached, which are not updated."""
    moments = wrapper.obs_rms
    return stateless(
        lambda x: ((x - moments.mean) / np.sqrt(moments.var + wrapper.epsilon)).astype(np.float32)
    )


def _stack(size: int, padding: Any, joined: bool) -> Redo:
    """The last `size` observations, oldest first. Without `padding`, the first is repeated."""

    def redo(batch: Batch, frames: Any) -> tuple[Batch, Any]:
        frames = frames or [batch if padding is None else np.zeros_like(batch) + padding] * size
        frames = [*frames[1:], batch]
        return (np.concatenate(frames, axis=-1) if joined else np.stack(frames, axis=1)), frames

    return redo
