"""The Stable-Baselines3 form of the vector environment."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.vec_env import VecEnv

from stagewise.envs.adapters.episodes import Episodes


class SB3VecEnv(VecEnv):
    """Resets within the step that ends an episode, and puts `terminal_observation` in its info."""

    render_mode = None

    def __init__(self, episodes: Episodes, rescale: bool) -> None:
        self._episodes, self.simulator = episodes, episodes.simulator
        self._feedback = episodes.feedback
        self.observation_kind = episodes.kind
        self._actions: Any = None
        self._stretched = episodes.simulator.doses if rescale else None
        space = episodes.action_space
        if self._stretched:
            space = Box(-1, 1, space.shape, np.float32)
        super().__init__(episodes.count, episodes.observation_space, space)

    def reset(self) -> Any:
        self._episodes.reset(self._seeds[0], np.random.default_rng())
        self._reset_seeds()
        return self._observe()

    def step_async(self, actions: Any) -> None:
        if doses := self._stretched:
            actions = doses.from_unit(doses.checked(actions, self.num_envs))
        self._actions = actions

    def step_wait(self) -> tuple[Any, Any, Any, list[dict[str, Any]]]:
        rewards = self._episodes.advance(self._actions).cpu().numpy()
        done, final = self._episodes.ended.copy(), self._observe()
        arrays = {name: tensor.cpu().numpy() for name, tensor in self._episodes.infos().items()}
        self._episodes.restart(done)
        if "action_mask" in arrays:  # that of the observation which is returned
            arrays["action_mask"] = self.action_masks().astype(np.int8)
        infos: list[dict[str, Any]] = [
            {"TimeLimit.truncated": False} | {name: array[index] for name, array in arrays.items()}
            for index in range(self.num_envs)
        ]
        for index in np.flatnonzero(done):
            infos[index]["terminal_observation"] = final[index]
        return self._observe(), rewards, done, infos

    def action_masks(self) -> Any:
        """`[num_envs, arms]` booleans, as sb3-contrib's MaskablePPO asks for them."""
        return self._episodes.action_masks().cpu().numpy()

    def close(self) -> None:
        """There is nothing to release."""

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> Any:
        rows = list(self._get_indices(indices))
        if method_name == "oracle_action":
            return self._episodes.oracle_actions()[rows].tolist()
        if method_name == "action_masks":
            return list(self.action_masks()[rows])
        raise AttributeError(
            f"The batch has no method {method_name!r}, only oracle_action and action_masks."
        )

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def _observe(self) -> Any:
        return self._episodes.observe().cpu().numpy()
