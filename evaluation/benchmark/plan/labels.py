"""What a study's agents and estimators are called, and which labels they may not take."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

from stagewise.agents.registry import agent_class
from stagewise.core.errors import StagewiseError
from stagewise.core.utilities.options import check
from stagewise.evaluation.benchmark.plan import shipping
from stagewise.evaluation.benchmark.plan.plain import listed
from stagewise.evaluation.estimators.interface import name_of


def labelled(agents: Any) -> dict[str, Any]:
    """Names, classes or instances by label. Without a mapping, a class's name is its label."""

    def class_name(agent: Any) -> str:
        agent = agent.func if isinstance(agent, functools.partial) else agent
        return shipping.name_of(agent_class(agent)).replace(":", ".").rpartition(".")[2]

    return _by_label("agent", agents, class_name)


def labelled_estimators(estimators: Any) -> dict[str, Any]:
    """The same for estimators, which may be functions too."""
    return _by_label("estimator", estimators, name_of)


def _by_label(kind: str, given: Any, name: Callable[[Any], str]) -> dict[str, Any]:
    if isinstance(given, Mapping):
        return {check(f"an {kind}'s label", label, str): one for label, one in given.items()}
    found: dict[str, Any] = {}
    for one in listed(given):
        label = one if isinstance(one, str) else name(one)
        if found.setdefault(label, one) != one:
            raise StagewiseError(f"Two {kind}s are called {label}. Give {kind}s={{label: {kind}}}.")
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
