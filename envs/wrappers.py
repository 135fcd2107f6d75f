"""The simulator behind an environment, with what its wrappers do to rewards and endings."""

import contextlib
import copy
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from stagewise.core.errors import StagewiseError
from stagewise.core.outside_models.gymnasium import HARMLESS, altered_by, copied
from stagewise.envs.adapters.safety import SafetyVectorWrapper, SafetyWrapper
from stagewise.envs.records import Wrapping
from stagewise.envs.simulator import Simulator

_TRIED = (-2.5, 0.0, 1.0, 30.0)  # rewards, on which a function of them must repeat itself
_EPISODES = 10  # about how many a wrapper of an unknown kind is watched for
# Those of Stable-Baselines3 and of Gymnasium's vectors that leave rewards and endings alone.
_NEUTRAL = HARMLESS - {"NormalizeReward"} | {"VecFrameStack", "VecNormalize", "DictInfoToList"}
_PASSING_STEPS = [
    kind.step
    for kind in (
        *(gym.Wrapper, gym.ObservationWrapper, gym.ActionWrapper, gym.vector.VectorWrapper),
        *(gym.vector.VectorObservationWrapper, gym.vector.VectorActionWrapper),
        *(SafetyWrapper, SafetyVectorWrapper),
    )
]


def as_simulator(problem: Any) -> Simulator:
    """A simulator, or the one inside a stagewise environment, however that is wrapped."""
    *_, inner = _layers(problem)
    if isinstance(found := getattr(inner, "simulator", inner), Simulator):
        found._read()  # its owner may have changed it since
        return found
    raise StagewiseError(
        f"Expected a Simulator or a stagewise environment, not {type(problem).__name__}. "
        "Simulator(...) takes a preset's name, a Scenario or a Dynamics."
    )


def as_wrapped(problem: Any) -> Simulator:
    """`as_simulator`, under the environment's time limit and reward wrappers.

    Any other wrapper that changes rewards or endings is refused.
    """
    simulator, (*wrappers, inner) = as_simulator(problem), _layers(problem)
    limit, functions, names = simulator.horizon, [], []
    for wrapper in reversed(wrappers):
        if type(wrapper) is gym.wrappers.TimeLimit:
            if wrapper._max_episode_steps >= limit:
                continue
            limit = wrapper._max_episode_steps
        elif function := _reward_function(wrapper, simulator.horizon):
            functions.append(function)
        else:
            continue
        names.append(type(wrapper).__name__)
    if not names:
        return simulator
    if getattr(inner, "_feedback", "stage") == "total":
        raise _refused(names[0], "it acts on a total that is paid only at the end")
    wrapped = copy.copy(simulator)
    wrapped._wrapping, wrapped._whole = Wrapping(limit, functions, names), None
    return wrapped


def _layers(env: Any) -> Iterator[Any]:
    """An environment's wrappers from the outside in, then itself. A vector has its first's."""
    while env is not None:
        yield env
        inside = getattr(env, "__dict__", {})
        env = next(iter(inside.get("envs", [])), inside.get("venv", inside.get("env")))


def _reward_function(wrapper: Any, horizon: int) -> Callable[[Any], Any] | None:
    """What a wrapper makes of an array of rewards; None if it leaves them, and endings, alone."""
    name, step = type(wrapper).__name__, getattr(type(wrapper), "step", None)
    function: Any = None
    if step is gym.RewardWrapper.step:
        function = np.vectorize(copied(wrapper).reward, otypes=[float])
    elif step is gym.vector.VectorRewardWrapper.step:
        function = functools.partial(_in_batches, wrapper)
    if function is not None:
        tried = np.array(_TRIED)
        if not np.array_equal(function(tried), function(tried[::-1])[::-1], equal_nan=True):
            raise _refused(name, "its rewards are random, or depend on earlier ones")
        return function
    if getattr(wrapper, "__dict__", {}).get("norm_reward"):  # SB3 too reports returns without it
        warnings.warn(f"Rewards are the problem's own, not as {name} scales them.", stacklevel=4)
    if "envs" in vars(wrapper) or name in _NEUTRAL or step in _PASSING_STEPS:
        return None
    with contextlib.suppress(StagewiseError):  # from a wrapper that cannot be copied
        if isinstance(wrapper, gym.Wrapper) and not (
            altered_by(wrapper, _EPISODES * (horizon + 1)) & {"reward", "ending"}
        ):
            return None
    raise _refused(name, "it may change rewards or endings in a way that a batch cannot repeat")


def _in_batches(wrapper: Any, rewards: Any) -> Any:
    """A vector wrapper's function, which may take only as many rewards as it has environments."""
    size = wrapper.num_envs
    batches = np.resize(rewards, (-(-len(rewards) // size), size))
    return np.concatenate([np.array(wrapper.rewards(own)) for own in batches])[: len(rewards)]


def _refused(name: str, reason: str) -> StagewiseError:
    return StagewiseError(
        f"The environment's wrapper {name} cannot be honoured: {reason}. For the problem without "
        "it, pass env.unwrapped."
    )
