"""An environment with a limit, in the form that Safety-Gymnasium's have."""

from typing import Any

import gymnasium as gym
from gymnasium.utils import RecordConstructorArgs

from stagewise.core.errors import StagewiseError
from stagewise.envs.adapters.infos import COST


class SafetyWrapper(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Its `step` returns six values, with the cost after the reward, as Safety-Gymnasium's does.

    Make it the outermost wrapper, since Gymnasium's own expect five.

    Args:
        env: an environment with a limit, such as `gym.make(id, limit={"drugs": 2})`.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        RecordConstructorArgs.__init__(self)
        super().__init__(_limited(env))

    def step(self, action: Any) -> Any:
        """Returns the observation, reward, cost, terminated, truncated and info.

        Args:
            action: a treatment's index, or the doses.
        """
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, float(info[COST]), terminated, truncated, info


class SafetyVectorWrapper(gym.vector.VectorWrapper):
    """`SafetyWrapper` for a vector environment.

    Args:
        env: one with a limit, such as `gym.make_vec(id, 64, limit={"drugs": 2})`.
    """

    def __init__(self, env: Any) -> None:
        super().__init__(_limited(env))

    def step(self, actions: Any) -> Any:
        """Returns observations, rewards, costs, terminations, truncations and an info.

        Args:
            actions: a treatment's index, or the doses, for each patient.
        """
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        costs = info[COST]
        if "final_info" in info:  # where an episode has ended, the info is of the next one's reset
            costs = costs + info["final_info"][COST] * info["_final_info"]
        return observations, rewards, costs, terminated, truncated, info


def _limited(env: Any) -> Any:
    inner = env.unwrapped
    limits = inner.get_attr("limit") if hasattr(inner, "get_attr") else [getattr(inner, "limit", 0)]
    if not all(limits):
        raise StagewiseError(
            "This environment has no cost. Make it with a limit, such as limit={'drugs': 2}."
        )
    return env
