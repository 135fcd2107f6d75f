"""What the wrappers around an environment did to its observations, redone for a batch."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import gymnasium.wrappers.vector
import numpy as np
from numpy.typing import NDArray

from stagewise.core.doses import Doses
from stagewise.core.errors import StagewiseError
from stagewise.core.observation import ObservationKind

Batch = NDArray[Any]
Transform = Callable[[Batch, Any], tuple[Batch, Any]]  # with what it keeps between stages

# Wrappers that are known to leave observations and actions alone.
HARMLESS = {
    *("Autoreset", "ClipReward", "HumanRendering", "Monitor", "NormalizeReward", "OrderEnforcing"),
    *("PassiveEnvChecker", "RecordEpisodeStatistics", "RecordVideo", "RenderCollection"),
    *("TimeLimit", "TransformReward", "ActionMasker", "VecCheckNan", "VecMonitor"),
    "VecVideoRecorder",
}
_SCALERS = [
    getattr(home, name)
    for home in (gym.wrappers, gym.wrappers.vector)
    for name in ("RescaleAction", "ClipAction")
]
_PROBE_STEPS = 30


@dataclasses.dataclass
class Chain:
    """What was found between a model and its environment."""

    transforms: list[Transform] = dataclasses.field(default_factory=list)  # innermost first
    simulator: Any = None
    kind: ObservationKind | None = None
    masker: Any = None  # the outermost wrapper that defines `action_masks`
    action_range: Doses | None = None  # what a wrapper maps onto the problem's doses
    complete: bool = False  # whether the environment itself was reached


def stateless(function: Callable[[Batch], Batch]) -> Transform:
    """A transform that keeps nothing."""
    return lambda batch, _: (function(batch), None)


def cannot_redo(name: str) -> StagewiseError:
    """The error for a wrapper whose work we cannot repeat."""
    return StagewiseError(
        f"The model was trained behind {name}, whose effect cannot be repeated on a batch of "
        "patients. Pass as_policy(model, env=bare_env, normalizer=function) if a function of the "
        "flat observations can do the same; otherwise write a Policy."
    )


def follow(env: Any) -> Chain:
    """The chain from a Gymnasium environment or an SB3 `VecEnv`, or from None."""
    if env is None:
        return Chain()
    if type(env) in _SCALERS:
        chain = follow(env.env)
        if (space := getattr(env, "single_action_space", env.action_space)).is_bounded():
            chain.action_range = Doses(space.low, space.high)
        return chain
    if isinstance(env, gym.Wrapper):
        chain = follow(env.env)
        chain.transforms += _redo(env)
        if hasattr(type(env), "action_masks"):
            chain.masker = env
        return chain
    if isinstance(env, gym.vector.VectorWrapper):
        chain = follow(env.env)
        if hasattr(env, "obs_rms"):
            chain.transforms.append(_normalize(env))
        elif type(env).__name__ not in HARMLESS:
            raise cannot_redo(type(env).__name__)
        return chain
    if hasattr(env, "step_async") and not isinstance(env, gym.vector.VectorEnv):
        return _follow_vec_env(env)
    if isinstance(env, gym.vector.SyncVectorEnv):
        return follow(env.envs[0])
    if not isinstance(env, gym.Env | gym.vector.VectorEnv):
        raise StagewiseError(f"env must be an environment, not {type(env).__name__}.")
    return _bare(env)


def _bare(env: Any) -> Chain:
    simulator = getattr(env, "simulator", None)
    if not hasattr(simulator, "_difference"):
        return Chain()
    return Chain([], simulator, env.observation_kind, complete=True)


def _follow_vec_env(env: Any) -> Chain:
    name = type(env).__name__
    if "venv" in vars(env):
        chain = follow(env.venv)
        if hasattr(type(env), "normalize_obs"):
            chain.transforms += [stateless(env.normalize_obs)] * bool(env.norm_obs)
        elif name == "VecFrameStack":
            chain.transforms.append(_stack(env.stacked_obs.n_stack, 0, joined=True))
        elif name not in HARMLESS:
            raise cannot_redo(name)
        return chain
    if "envs" in vars(env):
        return follow(env.envs[0])
    if "remotes" in vars(env) and not env.closed:  # in other processes, which can only name them
        for wrapper in getattr(env.get_attr("spec", 0)[0], "additional_wrappers", ()):
            if wrapper.name not in HARMLESS - {"ActionMasker"} | {"RescaleAction"}:
                raise StagewiseError(
                    f"The model was trained behind {wrapper.name} in another process. Wrap one "
                    "environment in the same way here, and pass as_policy(model, env=that)."
                )
    return _bare(env)


def _redo(wrapper: Any) -> list[Transform]:
    cls, base = type(wrapper), gym.ObservationWrapper
    if cls.__name__ in HARMLESS and cls.__module__.startswith(("gymnasium", "stable_b", "sb3_c")):
        return []
    if cls is gym.wrappers.NormalizeObservation:
        return [_normalize(wrapper)]
    if cls is gym.wrappers.FrameStackObservation:
        padding = None if wrapper.padding_type == "reset" else wrapper.padding_value
        return [_stack(wrapper.stack_size, padding, joined=False)]
    if isinstance(wrapper, base) and (cls.step, cls.reset) == (base.step, base.reset):
        return [_row_by_row(wrapper)]
    if altered_by(wrapper) & {"observation", "action"}:
        raise cannot_redo(cls.__name__)
    return []


def _normalize(wrapper: Any) -> Transform:
    """By the statistics that it has reached, which are not updated."""
    moments = wrapper.obs_rms
    return stateless(
        lambda x: ((x - moments.mean) / np.sqrt(moments.var + wrapper.epsilon)).astype(np.float32)
    )


def _stack(size: int, padding: Any, joined: bool) -> Transform:
    """The last `size` observations, oldest first. Without `padding`, the first is repeated."""

    def transform(batch: Batch, frames: Any) -> tuple[Batch, Any]:
        frames = frames or [batch if padding is None else np.zeros_like(batch) + padding] * size
        frames = [*frames[1:], batch]
        return (np.concatenate(frames, axis=-1) if joined else np.stack(frames, axis=1)), frames

    return transform


def _row_by_row(wrapper: Any) -> Transform:
    own, space = copied(wrapper), copy.deepcopy(wrapper.env.observation_space)
    space.seed(0)
    rows = [space.sample(), space.sample()]
    first, _, again = (np.array(own.observation(rows[k].copy())) for k in (0, 1, 0))
    if first.dtype == object or not np.array_equal(first, again, equal_nan=True):
        raise cannot_redo(type(wrapper).__name__)  # it keeps state, or is random
    return stateless(lambda batch: np.stack([own.observation(row) for row in batch]))


def copied(wrapper: Any) -> Any:
    """A copy to try things on, so that the user's environment stays as it is."""
    simulator = getattr(wrapper.unwrapped, "simulator", None)
    try:
        return copy.deepcopy(wrapper, {id(simulator): simulator})
    except Exception as error:
        raise cannot_redo(type(wrapper).__name__) from error


class _Recorder(gym.Wrapper[Any, Any, Any, Any]):
    given: Any = None
    results: Any = None

    def reset(self, **options: Any) -> Any:
        observation, info = self.env.reset(**options)
        self.results = [copy.deepcopy(observation)]
        return observation, info

    def step(self, action: Any) -> Any:
        results = self.env.step(action)
        self.results, self.given = copy.deepcopy(results[:4]), action
        return results


def altered_by(wrapper: Any, steps: int = _PROBE_STEPS) -> set[str]:
    """Which of `observation`, `action`, `reward` and `ending` a copy changes in some steps."""
    probe, found = copied(wrapper), set[str]()
    probe.env = inner = _Recorder(probe.env)
    probe.action_space.seed(0)
    ended = True
    for step in range(steps):
        if ended:
            results, ended = probe.reset(seed=step)[:1], False
        else:
            results = probe.step(action := probe.action_space.sample())[:4]
            ended = results[2] or results[3]
            found |= set() if np.array_equal(action, inner.given) else {"action"}
        parts = zip(
            ("observation", "reward", "ending", "ending"), results, inner.results, strict=False
        )
        found |= {name for name, outer, own in parts if not np.array_equal(outer, own)}
    return found
