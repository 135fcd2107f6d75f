"""Gymnasium ids. Changing the dynamics behind a released id needs a new version."""

import gymnasium as gym

from stagewise.envs.problems import PRESETS

ENV_ID = "stagewise/DTR-v0"


def id_of(preset: str) -> str:
    """A preset's Gymnasium id, which is its name in camel case."""
    return f"stagewise/{preset.title().replace('-', '')}-v0"


def register() -> None:
    """Register `stagewise/DTR-v0`, and an id for each preset, such as `stagewise/Delayed-v0`."""
    ids = {id_of(name): {"scenario": name} for name in PRESETS}
    for env_id, arguments in {ENV_ID: {}, **ids}.items():
        # No max_episode_steps: d3rlpy rejects a step that is both terminated and truncated.
        gym.register(
            env_id,
            entry_point="stagewise.envs:DTREnv",
            vector_entry_point="stagewise.envs:DTRVectorEnv",
            kwargs=arguments,
        )
