"""What a study's agents are called, and which labels they may not take."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from stagewise.agents.registry import agent_class
from stagewise.core.errors import StagewiseError
from stagewise.core.options import check
from stagewise.evaluation.study import shipping


def labelled(agents: Any) -> dict[str, Any]:
    """Names, classes or instances by label. Without a mapping, a class's name is its label."""
    if isinstance(agents, Mapping):
        return {check("an agent's label", label, str): agent for label, agent in agents.items()}
    found: dict[str, Any] = {}
    for agent in agents if isinstance(agents, list | tuple) else [agents]:
        label = agent
        if not isinstance(agent, str):
            label = shipping.name_of(agent_class(agent)).replace(":", ".").rpartition(".")[2]
        if found.setdefault(label, agent) != agent:
            raise StagewiseError(f"Two agents are called {label}. Give agents={{label: agent}}.")
    return found


def require_own_label(
    label: str, name: str, options: dict[str, Any], sent: Any, ranked: bool
) -> None:
    """A built-in agent's `label` means that agent, and on a leaderboard with its defaults.

    `sent` is the agent itself, if it was given as an object.
    """
    if name != label:
        fault = f"{name} cannot take the label {label!r}, which is a built-in agent's"
    elif ranked and (options if sent is None else not _is_default(sent)):
        fault = f"On a leaderboard, {label!r} is that agent with its default options"
    else:
        return
    raise StagewiseError(
        f"{fault}. Give yours another label: agents={{'mine': ...}} in Python, or in a study's "
        f'file, mine = {{ agent = "{name}" }} under [options].'
    )


def _is_default(agent: Any) -> bool:
    """Whether a built-in instance, if there is one, has no options but those that a run sets."""
    fields = dataclasses.fields(agent) if dataclasses.is_dataclass(agent) else ()
    own = (field for field in fields if field.name not in ("seed", "feedback", "device"))
    return all(getattr(agent, field.name) == field.default for field in own)
