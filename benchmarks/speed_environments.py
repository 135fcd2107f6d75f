"""The parts of speed.py that measure the environments against their peers."""

import contextlib
import functools
import io
import time
from typing import Any

import gymnasium as gym
import numpy as np
from timing import forget_kernels, in_turns, seconds, show

from stagewise.envs import presets
from stagewise.envs.adapters.registration import id_of

CARTPOLE = "CartPole-v1"
PACKAGE = "Sepsis/ICU-Sepsis-v2"  # the `icu-sepsis` package's own environment
_SIZES, _STEPS = (1, 8, 64), 1000
_OTHER_SETTINGS = (
    ("paper-tables", {"horizon": 600}),
    ("paper-tables", {"dropout": 0.1, "covariates": 50}),
    ("sepsis", {"observation": "history"}),
    ("generated", {"instance_seed": 7, "endings": 0.2}),
    ("sepsis", {"visits": {"intervals": [1, 2, 4], "price": 0.03}}),
    ("chemo", {"setting": 5, "hold": 10}),
)


class Walk:
    """Random actions in one environment or a vector of them, resets included."""

    def __init__(self, name: str, count: int, **settings: Any) -> None:
        self._is_single = count == 1
        make = gym.make if self._is_single else functools.partial(gym.make_vec, num_envs=count)
        self._env = env = make(name, **settings)
        env.action_space.seed(0)
        self._actions = [env.action_space.sample() for _ in range(_STEPS)]
        self.transitions = count * _STEPS
        if not self._is_single:  # a step that only starts a new episode is none
            env.reset(seed=0)
            self.transitions -= sum(np.logical_or(*env.step(a)[2:4]).sum() for a in self._actions)

    def __call__(self) -> None:
        env, is_single = self._env, self._is_single
        env.reset(seed=0)
        for action in self._actions:
            results = env.step(action)
            if is_single and (results[2] or results[3]):
                env.reset()


def _rates(*walks: Walk) -> list[float]:
    best = in_turns(dict(enumerate(walks)), 7)
    return [walk.transitions / taken for walk, taken in zip(walks, best.values(), strict=True)]


def _compiling(name: str, **settings: Any) -> float:
    """What a first episode takes beyond a later one, under the oracle, which lasts to the end."""
    eager, actions, ended = gym.make(name, compile=False, **settings), [], False
    eager.reset(seed=0)
    while not ended:
        actions.append(eager.unwrapped.oracle_action())
        ended = eager.step(actions[-1])[2]
    forget_kernels()
    env = gym.make(name, **settings)

    def episode() -> None:
        env.reset(seed=0)
        any(env.step(action)[2] for action in actions)

    return seconds(episode, tries=1) - seconds(episode, tries=1)


def _in_words(setting: tuple[str, Any]) -> str:
    key, value = setting
    return f"with {key}" if isinstance(value, dict) else f"{key}={value}"


def environments(device: str) -> None:
    """Each takes turns with CartPole, so that both meet the machine in the same mood."""
    show("steps, over CartPole's", "one", "vector of 8", "vector of 64", "compiling")
    peers = [Walk(CARTPOLE, count) for count in _SIZES]
    show(f"`{CARTPOLE}`", *(f"{_rates(peer)[0]:,.0f} a second" for peer in peers), "")
    for name, settings in [*((name, {}) for name in presets()), *_OTHER_SETTINGS]:
        walks = (Walk(id_of(name), count, **settings) for count in _SIZES)
        ratios = [f"{np.divide(*_rates(*pair)):.2f}" for pair in zip(walks, peers, strict=True)]
        label = " ".join([f"`{name}`", *map(_in_words, settings.items())])
        show(label, *ratios, f"{_compiling(id_of(name), **settings):.2f} s")
    with contextlib.redirect_stderr(io.StringIO()):
        import icu_sepsis  # noqa: F401
    ratio = np.divide(*_rates(Walk(id_of("icu-sepsis"), 1), Walk(PACKAGE, 1)))
    show("`icu-sepsis`, over its own package's", f"{ratio:.2f}", "", "", "")


def _share_of_ppo(name: str, compile: bool) -> float:
    from stable_baselines3 import PPO

    env, spent = gym.make_vec(id_of(name), 8, compile=compile).to_sb3(), []
    step = env.step

    def timed(actions: Any) -> Any:
        start = time.perf_counter()
        results = step(actions)
        spent.append(time.perf_counter() - start)
        return results

    env.step = timed
    model = PPO("MlpPolicy", env, n_steps=256, seed=0, device="cpu")
    model.learn(2048)
    spent.clear()
    taken = seconds(model.learn, 4 * 2048, tries=1)
    return sum(spent) / taken


def training(device: str) -> None:
    """SB3's PPO with its defaults, but for 256 steps of each environment between updates."""
    show("the environment's share of PPO's time", "kernels", "`compile=False`")
    for name in ("paper-tables", "sepsis", "epicare", "glucose"):
        show(f"`{name}`", *(f"{_share_of_ppo(name, way):.1%}" for way in (True, False)))
