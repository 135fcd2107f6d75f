"""The Stable-Baselines3 form of the vector environment."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from stagewise.envs.episodes import Episodes


class SB3VecEnv(VecEnv):
    """Resets within the step that ends an episode, and puts `terminal_observation` in its info."""

    render_mode = None

    def __init__(self, episodes: Episodes) -> None:
        self._episodes = episodes
        self._actions: Any = None
        super().__init__(episodes.count, episodes.observation_space, episodes.action_space)

    def reset(self) -> Any:
        self._episodes.reset(self._seeds[0], np.random.default_rng())
        self._reset_seeds()
        return self._observe()

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Any, Any, Any, list[dict[str, Any]]]:
        rewards = self._episodes.advance(self._actions).cpu().numpy()
        done, final = self._episodes.ended.copy(), self._observe()
        infos: list[dict[str, Any]] = [{"TimeLimit.truncated": False} for _ in done]
        for index in np.flatnonzero(done):
            infos[index]["terminal_observation"] = final[index]
        self._episodes.restart(done)
        return self._observe(), rewards, done, infos

    def close(self) -> None:
        """There is nothing to release."""

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> Any:
        if method_name != "oracle_action":
            raise AttributeError(f"The batch has no method {method_name!r}, only oracle_action.")
        return self._episodes.oracle_actions()[list(self._get_indices(indices))].tolist()

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def _observe(self) -> Any:
        return self._episodes.observe().cpu().numpy()
