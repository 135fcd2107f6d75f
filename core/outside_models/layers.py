"""The layers of a wrapped environment, and which of them we know."""

from typing import Any

_LIBRARIES = ("gymnasium", "stable_baselines3", "sb3_contrib", "stagewise")
# Wrappers that only watch, and vectors that only hold their environments.
PASSIVE = frozenset(
    {
        *("Autoreset", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics"),
        *("HumanRendering", "RecordVideo", "RenderCollection", "DictInfoToList", "SyncVectorEnv"),
        *("Monitor", "DummyVecEnv", "VecCheckNan", "VecMonitor", "VecVideoRecorder"),
        *("SafetyWrapper", "SafetyVectorWrapper"),
    }
)
BARE = frozenset({"DTREnv", "DTRVectorEnv", "SB3VecEnv"})
_WORK = {"step", "step_wait", "reset", "observation", "action", "reward"}  # a layer's methods


def known_as(layer: Any) -> str:
    """The name of its class, if that is a library's own. A subclass or a patched one has none."""
    is_known = type(layer).__module__.partition(".")[0] in _LIBRARIES
    patched = _WORK & getattr(layer, "__dict__", {}).keys()
    return type(layer).__name__ if is_known and not patched else ""


def rescales(layer: Any) -> bool:
    """Whether it is our own `to_sb3(rescale=True)`, which does a `RescaleAction`'s work."""
    return bool(vars(layer).get("_stretched"))


def stacks_of(env: Any) -> list[list[Any]]:
    """For each environment inside `env`, all its layers from the outside in, itself included."""
    held = getattr(env, "__dict__", {})
    inside = held.get("envs") or [held[name] for name in ("venv", "env") if name in held][:1]
    return [[env, *stack] for one in inside for stack in stacks_of(one)] or [[env]]
