"""What a study's agents and estimators are called, and which labels they may not take."""

import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

from stagewise.agents.registry import AGENTS, agent_class
from stagewise.core.errors import StagewiseError
from stagewise.core.utilities.options import check
from stagewise.evaluation.benchmark.plan import shipping
from stagewise.evaluation.benchmark.plan.plain import listed
from stagewise.evaluation.benchmark.records.cell import Table
from stagewise.evaluation.benchmark.records.names import CONTROLS, PROBLEM_REFERENCES
from stagewise.evaluation.benchmark.records.run import Kind
from stagewise.evaluation.benchmark.records.study import Settings
from stagewise.evaluation.estimators.estimate import BuiltIn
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


def is_our_estimator(label: str) -> bool:
    """Whether it names a built-in estimator, perhaps with a setting, as `k-ipwe:1` does."""
    try:
        return bool(BuiltIn(name=label))
    except StagewiseError:
        return False


class Labels(NamedTuple):
    """Which labels a study's entrants, or the runs that are submitted to it, may take."""

    kind: Kind
    references: Collection[str]
    leaderboard: Settings | None  # that of the suite itself

    def check(self, label: str, name: str = "", options: Table | None = None) -> None:
        """Refuse a label that would pass for something other than `name` with these options."""
        if not (label and label.isprintable() and label == " ".join(label.split())):
            raise StagewiseError(
                f"{label!r} cannot be a label: it is empty, or has spaces or other characters that "
                "a table would not show."
            )
        owner, meanings = self._owner(label, options or {})
        if owner and (name, options or {}) not in meanings:
            raise StagewiseError(
                f"The label {label!r} is kept for {owner}. Give yours another label, such as "
                f"'my-{label}'. In a study that is {self.kind}s={{'mine': ...}}, or in its file "
                f'mine = {{ {self.kind} = "{name or "..."}" }} under [options].'
            )

    def _owner(self, label: str, options: Table) -> tuple[str, list[tuple[str, Table]]]:
        """Whom a label is kept for, and each name with its options that may bear it."""
        if label in CONTROLS:
            return "a problem's control", []
        if label in (*self.references, *PROBLEM_REFERENCES):
            return "the reference policy", [(label, {})]
        if self.leaderboard:
            variants = [
                dict(g.variants[label]) for g in self.leaderboard.grids if label in g.variants
            ]
            if variants:
                meanings = [(variant.pop(self.kind, None), variant) for variant in variants]
                return f"one of the rivals of {self.leaderboard.name}", meanings
        if not (label in AGENTS if self.kind == "agent" else is_our_estimator(label)):
            return "", []
        if self.leaderboard:
            return f"the built-in {self.kind} with its default options", [(label, {})]
        return f"the built-in {self.kind}", [(label, options)]
