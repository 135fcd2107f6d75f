"""The Stable-Baselines3 form of the vector environment."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.vec_env import VecEnv

from stagewise.envs.adapters.episodes import Episodes
from stagewise.envs.stepped.lanes import as_array


class SB3VecEnv(VecEnv):
    """Resets within the step that ends an episode, and puts `terminal_observation` in its info."""

    render_mode = None

    def __init__(self, episodes: Episodes, rescale: bool, entropy: np.random.Generator) -> None:
        self._entropy, self.max_episode_steps = entropy, episodes.most_steps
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
        seed, episodes = self._seeds[0], self._episodes
        if seed is not None or episodes.noise is None:
            episodes.seed(int(self._entropy.integers(2**32)) if seed is None else seed)
        episodes.reset()
        self._reset_seeds()
        return self._observe()

    def step_async(self, actions: Any) -> None:
        if doses := self._stretched:
            actions = doses.from_unit(doses.checked(actions, self.num_envs))
        self._actions = actions

    def step_wait(self) -> tuple[Any, Any, Any, list[dict[str, Any]]]:
        episodes = self._episodes
        episodes.advance(self._actions)
        rewards, terminated = episodes.on_host("reward").copy(), episodes.on_host("terminated")
        done = terminated | episodes.on_host("truncated")
        columns = {key: as_array(values).copy() for key, values in episodes.infos.items()}
        columns["TimeLimit.truncated"] = (done & ~terminated).tolist()
        finals = {}
        if rows := done.nonzero()[0].tolist():
            finals = dict(zip(rows, episodes.on_host("flat")[done], strict=True))
            episodes.restart()
            if "action_mask" in columns:  # that of the observation which is returned
                columns["action_mask"] = episodes.on_host("action_mask").copy()
        infos = [
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        ]
        for row, final in finals.items():
            infos[row]["terminal_observation"] = final
        return self._observe(), rewards, done, infos

    def action_masks(self) -> Any:
        """`[num_envs, arms]` booleans, as sb3-contrib's MaskablePPO asks for them."""
        return as_array(self._episodes.action_masks())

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
        return self._episodes.on_host("flat").copy()
