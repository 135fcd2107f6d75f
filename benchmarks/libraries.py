"""Every algorithm of d3rlpy, Stable-Baselines3 and sb3-contrib: python benchmarks/libraries.py.

The libraries are listed, so a new algorithm is tried too. Each gets random weights, and `evaluate`
must then give the returns of a plain loop over its own `predict`, or refuse it by name.
"""

import collections
import inspect
import sys
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
import sb3_contrib
import stable_baselines3
import torch
from stable_baselines3.common.base_class import BaseAlgorithm

from stagewise.core import StagewiseError
from stagewise.core.outside_models.d3rlpy import quiet_d3rlpy
from stagewise.core.seeding import borrowed_global_rng, derive_seed
from stagewise.evaluation import evaluate

PROBLEMS = {"arms": "stagewise/Sepsis-v0", "doses": "stagewise/GeneratedDoses-v0"}
# From an observation and a state, to an action and the next state.
Predict = Callable[[Any, Any], tuple[Any, Any]]


def algorithms() -> list[type]:
    """Those of d3rlpy are their configurations."""
    with quiet_d3rlpy() as d3rlpy:
        bases = {d3rlpy.algos: d3rlpy.base.LearnableConfig}
    bases |= dict.fromkeys((stable_baselines3, sb3_contrib), BaseAlgorithm)
    return [
        found
        for library, base in bases.items()
        for _, found in inspect.getmembers(library, inspect.isclass)
        if issubclass(found, base) and not found.__module__.endswith(".base")
    ]


def built(kind: type, env: Any) -> tuple[Any, Predict] | None:
    """None if it does not take the environment's actions."""
    return _sb3(kind, env) if issubclass(kind, BaseAlgorithm) else _d3rlpy(kind, env)


def _sb3(kind: Any, env: Any) -> tuple[Any, Predict] | None:
    options = {"buffer_size": 9} if "buffer_size" in inspect.signature(kind).parameters else {}
    try:
        model = kind(next(iter(kind.policy_aliases)), env, seed=0, device="cpu", **options)
    except AssertionError:
        return None
    _stir(model.policy)
    return model, lambda seen, state: model.predict(seen, state, deterministic=True)


def _d3rlpy(kind: Any, env: Any) -> tuple[Any, Predict] | None:
    has_arms = isinstance(space := env.action_space, gym.spaces.Discrete)
    with quiet_d3rlpy() as d3rlpy:
        if has_arms != (kind().create("cpu").get_action_type().name == "DISCRETE"):
            return None
        config = kind()
        if not has_arms:
            config.action_scaler = d3rlpy.preprocessing.MinMaxActionScaler(space.low, space.high)
        (model := config.create("cpu")).build_with_env(env)
    for network in vars(getattr(model.impl, "modules", model.config)).values():
        if isinstance(network, torch.nn.Module):
            _stir(network)
    return model, lambda seen, state: (model.predict(seen[None])[0], None)


def _stir(network: torch.nn.Module) -> None:
    for parameter in network.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)


def verdict(kind: type, problem: str, episodes: int = 20) -> str:
    """One patient with a seed is the episode after `reset` with that seed."""
    env = gym.make(PROBLEMS[problem])
    with borrowed_global_rng(0):
        if (found := built(kind, env)) is None:
            return "does not take them"
    model, predict = found
    for seed in range(episodes):
        try:
            value = evaluate(model, env, 1, seed, "cpu").value
        except StagewiseError as error:
            return "refused by name" if type(model).__name__ in str(error) else f"FAILS: {error}"
        with borrowed_global_rng(derive_seed(seed, "global")):  # some draw as they predict
            (seen, _), state, total, ended = env.reset(seed=seed), None, 0.0, False
            while not ended:
                action, state = predict(seen, state)
                seen, reward, ended, *_ = env.step(action)
                total += reward
        if not np.isclose(value, total, atol=1e-4):
            return f"FAILS: {value} for {total}"
    return "agrees"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    names = collections.defaultdict[tuple[str, str], list[str]](list)
    for kind in algorithms():
        for problem in PROBLEMS:
            if (said := verdict(kind, problem)) != "does not take them":
                names[kind.__module__.partition(".")[0], said].append(
                    kind.__name__.removesuffix("Config")
                )
    print("| library | result | algorithms |\n| --- | --- | --- |")
    for (library, said), own in names.items():
        print(f"| {library} | {said} | {', '.join(dict.fromkeys(own))} |")
    sys.exit(any(said.startswith("FAILS") for _, said in names))
