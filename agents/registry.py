"""Agents by name."""

import dataclasses
import importlib
import importlib.util
import inspect
from typing import Any

from stagewise.agents.classic.backward import BOWL, RWL
from stagewise.agents.classic.c_learning import CLearning
from stagewise.agents.classic.q_learning import QLearning, SharedQ
from stagewise.agents.classic.simultaneous import AIPWE, DTRESLO, SOWL
from stagewise.agents.deep.offline import BC, BCQ, CQL, DQN
from stagewise.agents.deep.online import PPO, OnlineDQN
from stagewise.agents.joint.agent import Joint
from stagewise.agents.matching.kipwl import KIPWL
from stagewise.agents.matching.sal import SAL, SWL
from stagewise.agents.tuning import CrossValidated
from stagewise.core.errors import StagewiseError, missing_extra, unknown
from stagewise.core.options import check_names

AGENTS: dict[str, type] = {
    "sal": SAL,
    "swl": SWL,
    "k-ipwl": KIPWL,
    "q-learning": QLearning,
    "shared-q": SharedQ,
    "bowl": BOWL,
    "sowl": SOWL,
    "rwl": RWL,
    "aipwe": AIPWE,
    "c-learning": CLearning,
    "dtreslo": DTRESLO,
    "joint": Joint,
    "dqn": DQN,
    "cql": CQL,
    "bcq": BCQ,
    "bc": BC,
    "ppo": PPO,
    "dqn-online": OnlineDQN,
}


def agent_names() -> dict[str, str]:
    """The built-in agents' names, each with a one-line description."""
    return {name: str(cls.__doc__).partition("\n")[0] for name, cls in AGENTS.items()}


def agent_class(name: str) -> Any:
    """The class behind a built-in name or `package.module:Class`."""
    if ":" not in name:
        if name not in AGENTS:
            raise unknown("agent", name, AGENTS)
        extra = getattr(AGENTS[name], "_extra", None)
        if extra and importlib.util.find_spec(extra) is None:
            raise missing_extra(extra, "rl")
        return AGENTS[name]
    module, _, attribute = name.partition(":")
    try:
        found = getattr(importlib.import_module(module), attribute)
    except Exception as error:
        raise StagewiseError(f"Cannot import the agent {name!r}: {error}.") from error
    if not (hasattr(found, "fit") or hasattr(found, "learn")):
        raise StagewiseError(f"{name} is no agent: it needs a method fit(data) or learn(env).")
    return found


def make_agent(name: str, /, **options: Any) -> Any:
    """An agent from its name, or from `package.module:Class`, and its options.

    The option `tune={"ridge": [1, 10]}` wraps it in `CrossValidated`, with `folds` if given.
    """
    cls, grid = agent_class(name), options.pop("tune", None)
    folds = {"folds": options.pop("folds")} if grid is not None and "folds" in options else {}
    if dataclasses.is_dataclass(cls):
        check_names(f"{name} option", options, cls)
    try:
        inspect.signature(cls).bind(**options)
    except TypeError as error:
        raise StagewiseError(f"Wrong options for {name}: {error}.") from error
    agent = cls(**options)
    return (
        agent if grid is None else CrossValidated(agent, grid, seed=options.get("seed", 0), **folds)
    )


def make_agent_with(name: str, options: dict[str, Any], **context: Any) -> Any:
    """`make_agent`, adding each setting of `context` (such as a seed) that the agent takes."""
    takes = inspect.signature(agent_class(name)).parameters
    return make_agent(name, **{key: context[key] for key in context if key in takes} | options)


def make_offline_agent(name: str, options: dict[str, Any], **context: Any) -> Any:
    """`make_agent_with`, refusing an agent that cannot learn from a log."""
    agent = make_agent_with(name, options, **context)
    if not hasattr(agent, "fit"):
        raise StagewiseError(f"{name} learns online, not from a log. Run it in a benchmark.")
    return agent
