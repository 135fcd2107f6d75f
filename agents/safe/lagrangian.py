"""Any offline agent, with a price on the cost."""

import dataclasses
import warnings
from typing import Any, NamedTuple

from stagewise.agents.base import Agent
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.history import past_matters
from stagewise.agents.registry import make_offline_agent, register
from stagewise.agents.safe.costs import LimitWarning, cost_training, estimated_cost
from stagewise.agents.training import Training
from stagewise.agents.valuation import Figure
from stagewise.core.adapters import as_policy
from stagewise.core.costs import Limit, as_table
from stagewise.core.errors import StagewiseError
from stagewise.core.utilities.options import Count, NonNegative
from stagewise.offline_data import Dataset

_GROWTH = 4  # of the price, until one keeps the limit


class _Try(NamedTuple):
    price: float
    policy: Any
    cost: Figure
    upper: float  # the cost with its margin


@register("lagrangian")
@dataclasses.dataclass(frozen=True, kw_only=True)
class Lagrangian(Agent):
    """Any offline agent, on the reward less a price times the cost, at the least safe price.

    A price is safe if an off-policy estimate of its policy's cost, plus a margin for that
    estimate's error, is within the log's limit. The price starts at 0, grows until it is safe, and
    is then found by bisection. `policy.info` has every price that was tried. Source: Le, Voloshin
    and Yue (2019), "Batch Policy Learning under Constraints".

    Attributes:
        learner: the agent to wrap: a built-in name, `package.module:Class`, a class or an instance.
            By default it is `fqi` with arms, and `iql` with doses.
        options: its options. It is also given this agent's `feedback`, `seed` and `device`.
        margin: how many standard errors the estimated cost must be below the limit.
        fits: the most prices to try. Each takes one fit of the learner.
        history: what the estimate of the cost sees. The learner has an option of its own.
    """

    learner: Any = None
    options: dict[str, Any] = dataclasses.field(default_factory=dict, hash=False)
    margin: NonNegative = 2.0
    fits: Count = 8

    _tags = Agent._tags.but(doses=True, keeps_limits=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.options, dict):
            raise StagewiseError(f"options must be a table of the learner's, not {self.options!r}.")
        if self.learner is not None:
            self._learner(doses=False, feedback=self.feedback)

    def _learner(self, doses: bool, feedback: str) -> Any:
        learner = ("iql" if doses else "fqi") if self.learner is None else self.learner
        if isinstance(learner, str | type):
            context = {"feedback": feedback, "seed": self.seed, "device": self.device}
            return make_offline_agent(learner, self.options, **context)
        if self.options or not hasattr(learner, "fit"):
            raise StagewiseError(
                "A learner that is an instance must have fit, and takes no options."
            )
        return learner

    def _pools_stages(self) -> bool:
        return True

    def _fit_doses(self, training: DoseTraining) -> Any:
        return self._fit(training)

    def _fit(self, training: Training) -> Any:
        data, limit = training.data, training.data.limit
        if limit is None:
            learned = self._learner(bool(data.doses), self.feedback).fit(data)
            return _with_info(learned, training.info | {"limit": None, "price": 0.0})
        tries = self._search(training, limit)
        safe = [one for one in tries if one.upper <= limit.bound]
        chosen = (
            min(safe, key=lambda one: one.price) if safe else min(tries, key=lambda one: one.upper)
        )
        if not safe:
            warnings.warn(
                f"No price was found to keep the limit {limit}. The policy is the cheapest of "
                f"those tried, whose estimated cost is {chosen.cost.mean:.3g}, with a standard "
                f"error of {chosen.cost.stderr:.2g}.",
                LimitWarning,
                stacklevel=3,
            )
        found = {"limit": as_table(limit), "thought to keep the limit": bool(safe)}
        found |= _describe(chosen) | {"prices tried": list(map(_describe, tries))}
        return _with_info(chosen.policy, training.info | found)

    def _search(self, training: Training, limit: Limit) -> list[_Try]:
        data, costs = training.data, cost_training(training.data, self)
        # A total that the last state explains can be paid at the last stage. Each stage's cost is
        # then charged at once, which is far easier to learn from than their sum.
        staged = self.feedback == "total" and self._sets_feedback and not _needs_total(training)
        training.info["costs charged by stage"] = staged or self.feedback == "stage"
        if staged:
            data = data.replace(rewards=data._arrays().paid_rewards("total"))
        learner = self._learner(bool(data.doses), "stage" if staged else self.feedback)
        usual = (costs.outcome_scale or 1) / (training.outcome_scale or 1)
        tries, price, too_low, enough = list[_Try](), 0.0, 0.0, None
        for _ in range(self.fits):
            policy = learner.fit(_priced(data, price))
            cost = estimated_cost(costs, as_policy(policy), training.data)
            tries.append(_Try(price, policy, cost, cost.mean + self.margin * cost.stderr))
            if tries[-1].upper > limit.bound:
                too_low = price
            elif price:
                enough = price
            else:
                break
            price = (_GROWTH * price or usual) if enough is None else (too_low + enough) / 2
        return tries

    @property
    def _sets_feedback(self) -> bool:
        return self.learner is None or isinstance(self.learner, str | type)


def _needs_total(training: Training) -> bool:
    return bool(training.data.doses) or past_matters(training)


def _priced(data: Dataset, price: float) -> Dataset:
    """The log with the price taken from its rewards. It has no limit left to keep."""
    assert data.costs is not None
    charges = price * data.costs
    rewards = None if data.rewards is None else data.rewards - charges
    outcome = data.outcome - charges.sum(dim=1) if rewards is None else rewards.sum(dim=1)
    return data.replace(rewards=rewards, outcome=outcome, limit=None)


def _describe(one: _Try) -> dict[str, Any]:
    return {"price": one.price, "estimated cost": one.cost.mean, "cost stderr": one.cost.stderr}


def _with_info(learned: Any, info: dict[str, Any]) -> Any:
    """The learner's policy. What the learner said of its own fit goes under `learner`."""
    policy: Any = as_policy(learned)
    own = getattr(learned, "info", None)
    if not isinstance(getattr(policy, "info", None), dict):
        policy.info = {}
    info = info | {"learner": dict(own) if isinstance(own, dict) else {}}
    policy.info.clear()
    policy.info.update(info)
    return policy
