"""A single environment, a Gymnasium vector or an SB3 `VecEnv`, as a number of lanes.

Each lane runs one episode after a reset. Whatever it gives after that is ignored, so it does not
matter how a vector starts its next episodes.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from gymnasium.vector.utils import batch_space, iterate
from numpy.typing import NDArray

Infos = list[dict[str, Any]] | dict[str, Any]  # one for each lane, or Gymnasium's arrays by key


class Results(NamedTuple):
    """Those of one step, by lane. Where an episode ended, they are that episode's last."""

    observations: NDArray[Any]
    rewards: NDArray[np.float64]
    ended: NDArray[np.bool_]
    truncated: NDArray[np.bool_]  # whom among those only a time limit stopped
    infos: Infos


class Lanes(ABC):
    """The spaces are those of one lane. Observations that are no array are flattened."""

    def __init__(self, env: Any, count: int, observations: Any, actions: Any) -> None:
        self.env, self.count = env, count
        self.observation_space, self.action_space = observations, actions

    @abstractmethod
    def reset(self, seed: int) -> tuple[NDArray[Any], Infos]:
        """Start an episode in every lane."""

    @abstractmethod
    def step(self, actions: NDArray[Any]) -> Results:
        """Give each lane its action."""

    def _stacked(self, observations: Iterable[Any]) -> NDArray[Any]:
        if isinstance(space := self.observation_space, gym.spaces.Box):
            return np.stack(list(map(as_array, observations)))
        return np.stack([as_array(gym.spaces.flatten(space, one)) for one in observations])

    def _batch(self, observations: Any) -> NDArray[Any]:
        if isinstance(self.observation_space, gym.spaces.Box):
            return as_array(observations).copy()
        return self._stacked(iterate(batch_space(self.observation_space, self.count), observations))


def lanes_of(env: Any) -> Lanes:
    """Those of any kind of environment."""
    if isinstance(env, gym.vector.VectorEnv):
        return _Vector(env, env.num_envs, env.single_observation_space, env.single_action_space)
    if hasattr(env, "step_async"):
        return _VecEnv(env, env.num_envs, env.observation_space, env.action_space)
    return _Single(env, 1, env.observation_space, env.action_space)


def as_array(values: Any) -> NDArray[Any]:
    """An environment may give tensors."""
    return values.numpy(force=True) if isinstance(values, torch.Tensor) else np.asarray(values)


def column(infos: Infos, key: str) -> NDArray[Any] | None:
    """Each lane's value of a key, or 0 where it has none. It is None if no lane has one."""
    if isinstance(infos, dict):
        return as_array(infos[key]) if key in infos else None
    if not (known := [info[key] for info in infos if key in info]):
        return None
    return np.array([as_array(info[key] if key in info else 0 * known[0]) for info in infos])


class _Single(Lanes):
    def reset(self, seed: int) -> tuple[NDArray[Any], Infos]:
        observation, info = self.env.reset(seed=seed)
        return self._stacked([observation]), [info]

    def step(self, actions: NDArray[Any]) -> Results:
        # A safety wrapper puts the cost after the reward.
        observation, reward, *_, terminated, truncated, info = self.env.step(actions[0])
        ended, cut = np.array([[terminated or truncated], [truncated and not terminated]], np.bool_)
        return Results(self._stacked([observation]), np.array([float(reward)]), ended, cut, [info])


class _Vector(Lanes):
    def reset(self, seed: int) -> tuple[NDArray[Any], Infos]:
        observations, infos = self.env.reset(seed=seed)
        self._takes_tensors = isinstance(observations, torch.Tensor)
        return self._batch(observations), infos

    def step(self, actions: NDArray[Any]) -> Results:
        given = torch.from_numpy(actions) if self._takes_tensors else actions
        observations, rewards, *_, terminated, truncated, infos = self.env.step(given)
        observations, ended = self._batch(observations), as_array(terminated) | as_array(truncated)
        if isinstance(infos, dict) and "final_obs" in infos:  # it has started new episodes already
            observations[ended] = self._stacked(infos["final_obs"][ended])
            infos = infos | _of_last_step(infos, ended)
        mode = getattr(self.env.metadata.get("autoreset_mode"), "name", "")
        if mode == "DISABLED" and ended.any():
            self.env.reset(options={"reset_mask": ended.copy()})
        cut = ended & ~as_array(terminated)
        return Results(observations, as_array(rewards).astype(np.float64), ended, cut, infos)


def _of_last_step(infos: dict[str, Any], ended: NDArray[np.bool_]) -> dict[str, Any]:
    """The numbers in `infos`, with those of the episodes that ended in place of the new ones'."""
    finals = infos["final_info"].items()
    numbers = {key: cells for key, cells in finals if np.ndim(cells) == 1}
    return {key: np.where(ended, cells, infos.get(key, 0)) for key, cells in numbers.items()}


class _VecEnv(Lanes):
    def reset(self, seed: int) -> tuple[NDArray[Any], Infos]:
        self.env.seed(seed)
        return self._batch(self.env.reset()), list(self.env.unwrapped.reset_infos)

    def step(self, actions: NDArray[Any]) -> Results:
        observations, rewards, ended, infos = self.env.step(actions)
        observations, ended = self._batch(observations), np.array(ended, np.bool_)
        if ended.any():
            finals = (infos[lane]["terminal_observation"] for lane in np.flatnonzero(ended))
            observations[ended] = self._stacked(finals)
        cut = ended & np.array([info.get("TimeLimit.truncated", False) for info in infos], np.bool_)
        return Results(observations, np.array(rewards, np.float64), ended, cut, list(infos))
