"""What the agents that wrap another learner share."""

import dataclasses
from typing import Any

from stagewise.agents.base import Agent, fresh
from stagewise.agents.registry import make_offline_agent
from stagewise.core.adapters import as_policy
from stagewise.core.errors import StagewiseError


@dataclasses.dataclass(frozen=True, kw_only=True)
class Wrapping(Agent):
    """An agent around any offline learner. Each fit is of a fresh copy of that.

    Attributes:
        learner: the agent to wrap: a built-in name, `package.module:Class`, a class or an instance.
            By default it is `fqi` with arms, and `iql` with doses.
        options: its options. It is also given this agent's `feedback`, `seed` and `device`.
    """

    learner: Any = None
    options: dict[str, Any] = dataclasses.field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.options, dict):
            raise StagewiseError(f"options must be a table of the learner's, not {self.options!r}.")
        if self.learner is not None:
            self._learner(doses=False, feedback=self.feedback)

    def _pools_stages(self) -> bool:
        return True  # the learner checks the log by its own needs

    @property
    def _makes_learner(self) -> bool:
        return self.learner is None or isinstance(self.learner, str | type)

    def _learner(self, doses: bool, feedback: str) -> Any:
        """A new one, since a learner may keep its model on `self` and its policy refer to that."""
        if self._makes_learner:
            context = {"feedback": feedback, "seed": self.seed, "device": self.device}
            learner = self.learner or ("iql" if doses else "fqi")
            return make_offline_agent(learner, fresh(self.options), **context)
        if self.options or not hasattr(self.learner, "fit"):
            raise StagewiseError(
                "A learner that is an instance must have fit, and takes no options."
            )
        return fresh(self.learner)


def info_of(learned: Any) -> dict[str, Any]:
    """A copy of what a learner said of its own fit."""
    info = getattr(learned, "info", None)
    return dict(info) if isinstance(info, dict) else {}


def with_info(learned: Any, info: dict[str, Any]) -> Any:
    """The learner's policy, with this `info` in place of its own."""
    policy: Any = as_policy(learned)
    if not isinstance(getattr(policy, "info", None), dict):
        policy.info = {}
    policy.info.clear()  # in place, since a fitted policy saves this very dictionary
    policy.info.update(info)
    return policy
