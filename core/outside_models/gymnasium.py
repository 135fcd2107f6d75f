"""What the wrappers that a model was trained behind did to its observations, redone for a batch."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from stagewise.core.doses import Doses
from stagewise.core.errors import StagewiseError
from stagewise.core.observation import Observation, ObservationKind, WrappedObservation
from stagewise.core.outside_models.layers import PASSIVE, known_as, stacks_of
from stagewise.core.outside_models.replaying import Batch, cannot_redo, replayed

# From observations, what it kept at the stage before, and the patients, to the first two anew.
Redo = Callable[[Batch, Any, Observation], tuple[Batch, Any]]
# Wrappers that leave observations and actions alone.
_UNSEEN = PASSIVE | {
    "TimeLimit",
    "ClipReward",
    "NormalizeReward",
    "TransformReward",
    "ActionMasker",
}
_SCALERS = {"RescaleAction", "ClipAction"}


class Transform(NamedTuple):
    """The work of one wrapper."""

    wrapper: str
    redo: Redo
    takes: tuple[int, ...] | None = None  # the shape of an observation, if that is known

    def is_needed(self, seen: Observation, shape: tuple[int, ...]) -> bool:
        """Not where a stepped environment has the wrapper too, or has gone past what it takes."""
        if not isinstance(seen, WrappedObservation):
            return True
        return self.wrapper not in seen.wrappers and self.takes in (None, shape)


@dataclasses.dataclass
class Chain:
    """What was found between a model and its environment."""

    transforms: list[Transform] = dataclasses.field(default_factory=list)  # innermost first
    simulator: Any = None
    kind: ObservationKind | None = None
    masker: Any = None  # the outermost wrapper that defines `action_masks`
    action_range: Doses | None = None  # what a wrapper maps onto the problem's doses


def stateless(function: Callable[[Batch], Batch]) -> Redo:
    """A function of the observations alone."""
    return lambda batch, held, seen: (function(batch), None)


def follow(env: Any) -> Chain:
    """The chain from a Gymnasium environment or an SB3 `VecEnv`, or from None."""
    if env is None:
        return Chain()
    *wrappers, inner = stacks_of(env)[0]
    if not (isinstance(inner, gym.Env | gym.vector.VectorEnv) or hasattr(inner, "step_async")):
        raise StagewiseError(f"env must be an environment, not {type(env).__name__}.")
    chain = Chain([Transform(name, _refusal(name)) for name in _remote_wrappers(inner)])
    if hasattr(simulator := getattr(inner, "simulator", None), "stepper"):
        chain.simulator, chain.kind = simulator, inner.observation_kind
    for inside, wrapper in itertools.pairwise([inner, *reversed(wrappers)]):
        if known_as(wrapper) in _SCALERS:
            if (
                space := getattr(wrapper, "single_action_space", wrapper.action_space)
            ).is_bounded():
                chain.action_range = Doses(space.low, space.high)
        elif redo := _redo(wrapper):
            takes = getattr(inside, "single_observation_space", inside.observation_space).shape
            chain.transforms.append(Transform(type(wrapper).__name__, redo, takes))
        if isinstance(wrapper, gym.Wrapper) and hasattr(type(wrapper), "action_masks"):
            chain.masker = wrapper
    return chain


def _remote_wrappers(env: Any) -> list[str]:
    """Those that matter, of environments in other processes, which can only name them."""
    if "remotes" not in vars(env) or env.closed:
        return []
    specs = getattr(env.get_attr("spec", 0)[0], "additional_wrappers", ())
    harmless = _UNSEEN - {"ActionMasker"} | {"RescaleAction"}
    return [spec.name for spec in specs if spec.name not in harmless]


def _redo(wrapper: Any) -> Redo | None:
    """None if it leaves observations and actions alone."""
    name, cls = known_as(wrapper), type(wrapper)
    if name in _UNSEEN or _changes_only_rewards(cls):
        return None
    if hasattr(cls, "normalize_obs"):  # SB3's VecNormalize
        return stateless(wrapper.normalize_obs) if wrapper.norm_obs else None
    if name == "NormalizeObservation":
        return _normalize(wrapper)
    if name == "FlattenObservation":
        return stateless(lambda batch: batch.reshape(len(batch), -1))
    if name == "FrameStackObservation":
        padding = None if wrapper.padding_type == "reset" else wrapper.padding_value
        return _stack(wrapper.stack_size, padding, joined=False)
    if name == "VecFrameStack":
        return _stack(wrapper.stacked_obs.n_stack, 0, joined=True)
    if isinstance(wrapper, gym.Wrapper) and not isinstance(wrapper, gym.ActionWrapper):
        return functools.partial(replayed, wrapper)
    return _refusal(cls.__name__)


def _changes_only_rewards(cls: Any) -> bool:
    bases = (gym.RewardWrapper, gym.vector.VectorRewardWrapper)
    return any((cls.step, cls.reset) == (base.step, base.reset) for base in bases)


def _refusal(name: str) -> Redo:
    def refuse(batch: Batch, held: Any, seen: Observation) -> tuple[Batch, Any]:
        raise cannot_redo(name)

    return refuse


def _normalize(wrapper: Any) -> Redo:
    """By the statistics that it has reached, which are not updated."""
    moments = wrapper.obs_rms
    return stateless(
        lambda x: ((x - moments.mean) / np.sqrt(moments.var + wrapper.epsilon)).astype(np.float32)
    )


def _stack(size: int, padding: Any, joined: bool) -> Redo:
    """The last `size` observations, oldest first. Without `padding`, the first is repeated."""

    def redo(batch: Batch, frames: Any, seen: Observation) -> tuple[Batch, Any]:
        frames = frames or [batch if padding is None else np.zeros_like(batch) + padding] * size
        frames = [*frames[1:], batch]
        return (np.concatenate(frames, axis=-1) if joined else np.stack(frames, axis=1)), frames

    return redo
