"""A wrapper of an unknown kind that a model was trained behind, run again for each patient."""

import copy
import math
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from stagewise.core.doses import Doses
from stagewise.core.errors import StagewiseError
from stagewise.core.observation import Observation
from stagewise.core.utilities.reachable import reachable

Batch = NDArray[Any]
_SHARED = (gym.Space, np.random.Generator, np.random.RandomState)  # among a wrapper's copies


def cannot_redo(name: str) -> StagewiseError:
    """The error for a wrapper whose work we cannot repeat."""
    return StagewiseError(
        f"The model was trained behind {name}, whose effect cannot be repeated on a batch of "
        "patients. Pass that wrapped environment in place of the simulator, and it is stepped. Or "
        "pass as_policy(model, env=bare_env), with normalizer=function if a function of the flat "
        "observations can do the same."
    )


class _Unknown(dict[str, float]):
    def __missing__(self, key: str) -> float:
        return math.nan

    def get(self, key: str, default: Any = None) -> float:
        return self[key]


class _Feed(gym.Env[Any, Any]):
    """Stands for the environment inside a wrapper, and shows it one patient.

    Rewards and infos are NaN, so an observation that depends on them is too.
    """

    def __init__(self, like: gym.Env[Any, Any], noise: np.random.Generator) -> None:
        self.observation_space, self.action_space = like.observation_space, like.action_space
        self.simulator, self._np_random = getattr(like.unwrapped, "simulator", None), noise
        self.shown: Any = None
        self.actions: list[Any] = []

    def reset(self, **_: Any) -> Any:
        return self.shown, _Unknown()

    def step(self, action: Any) -> Any:
        self.actions.append(action)
        return self.shown, math.nan, False, False, _Unknown()


def replayed(
    wrapper: gym.Wrapper[Any, Any, Any, Any], batch: Batch, held: Any, seen: Observation
) -> tuple[Batch, Any]:
    """What each patient's own copy of `wrapper` makes of their observation, and those copies.

    It is refused as soon as a copy changes an action, or needs more than the observations.
    """
    try:
        copies = held or _copies(wrapper, len(batch))
        for own, row in zip(copies, batch, strict=True):
            own.env.shown = row
        if held is None:
            found = np.stack([own.reset()[0] for own in copies])
        else:
            found = np.stack(list(map(_step, copies, _last_actions(wrapper, seen))))
        if seen.stage == seen.horizon - 1:  # no later stage will show what became of this action
            actions = copy.deepcopy(wrapper.action_space)
            actions.seed(0)
            for own in copies:
                _step(own, actions.sample())
        if any(own.env.actions for own in copies) or np.isnan(found).sum() > np.isnan(batch).sum():
            raise ValueError("it steps by itself, or reads rewards or infos")
    except Exception as error:
        raise cannot_redo(type(wrapper).__name__) from error
    return found, copies


def _copies(wrapper: Any, count: int) -> list[Any]:
    noise = np.random.default_rng(np.random.randint(2**31))  # a rollout seeds the global one

    def fed(original: Any, shared: dict[int, Any]) -> Any:
        return copy.deepcopy(original, shared | {id(original.env): _Feed(wrapper.env, noise)})

    first = fed(wrapper, {})
    own = [part for part in vars(first).values() if part is not first.env]
    if any(isinstance(thing, gym.Env) for thing in reachable(own)):
        raise ValueError("it holds an environment, whose state is not these patients'")
    shared = {id(part): part for part in own if isinstance(part, _SHARED)}
    return [fed(first, shared) for _ in range(count)]


def _last_actions(wrapper: Any, seen: Observation) -> Batch:
    last, space = seen.last_action.cpu(), wrapper.action_space
    if seen.doses and space.is_bounded():
        last = Doses(space.low, space.high).from_unit(seen.doses.to_unit(last))
    return last.numpy()


def _step(own: Any, action: Any) -> Any:
    observation = own.step(copy.copy(action))[0]
    if not np.array_equal(own.env.actions.pop(), action):
        raise ValueError("it changes actions")
    return observation
