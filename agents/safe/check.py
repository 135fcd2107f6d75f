"""The one check of a limit: on the policy that is returned, and with a retreat until it holds."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from stagewise.agents.base import Agent
from stagewise.agents.safe.costs import CostModel
from stagewise.agents.safe.leaning import LeaningPolicy
from stagewise.agents.training import Training
from stagewise.agents.valuation import Figure
from stagewise.core.adapters import as_policy
from stagewise.core.costs import Limit, as_table
from stagewise.core.utilities.options import Count, NonNegative

_GROWTH = 4  # of the price, until one keeps the limit


class LimitWarning(UserWarning):
    """No policy was found that is thought to keep the log's limit."""


class Verdict(NamedTuple):
    """What a log says of one policy's cost. `margin` is in standard errors."""

    limit: Limit
    cost: Figure
    margin: float

    @property
    def most_cost(self) -> float:
        """The cost with its margin."""
        return self.cost.mean + self.margin * self.cost.stderr

    @property
    def is_safe(self) -> bool:
        """Whether the policy is thought to keep the limit."""
        return self.most_cost <= self.limit.bound

    def estimate(self) -> dict[str, float]:
        """For `policy.info`."""
        return {"estimated cost": self.cost.mean, "cost stderr": self.cost.stderr}

    def announce(self, info: dict[str, Any]) -> None:
        """Record it as that of the policy which is returned, and warn unless that is safe."""
        info |= {"limit": as_table(self.limit), "thought to keep the limit": self.is_safe}
        info |= self.estimate()
        if not self.is_safe:
            warnings.warn(
                f"The log does not show that any policy which was tried keeps the limit "
                f"{self.limit}. This is the cheapest, whose estimated cost is "
                f"{self.cost.mean:.3g}, with a standard error of {self.cost.stderr:.2g}.",
                LimitWarning,
                stacklevel=4,
            )


class _Try(NamedTuple):
    setting: float  # a price, or a share of the way to a fixed treatment
    policy: Any
    verdict: Verdict


@dataclass(frozen=True, kw_only=True)
class KeepsLimit(Agent):
    """An agent that retreats to cheaper policies until the log shows that its limit holds.

    Attributes:
        margin: how many standard errors the estimated cost must be below the limit.
        fits: the most policies to try, in each step of the retreat.
    """

    margin: NonNegative = 2.0
    fits: Count = 8

    _tags = Agent._tags.but(doses=True, keeps_limits=True)

    def _retreat(self, training: Training, at_price: Callable[[float], Any], first: float) -> Any:
        """The policy at the least safe price, which is 0 or found from `first` on.

        `at_price` gives a policy that is cheaper at a higher price. If none is safe, the cheapest
        is moved toward the cheapest fixed treatment, unless that is far from a narrow log's doses.
        What was found goes to `training.info`.
        """
        data, limit, costs = training.data, training.data.limit, CostModel(training.data, self)

        def judged(setting: float, policy: Any) -> _Try:
            assert limit
            cost = costs.estimate(as_policy(policy))
            return _Try(setting, policy, Verdict(limit, cost, self.margin))

        tries = self._search(lambda price: judged(price, at_price(price)), 0.0, first)
        best = cheapest = _best(tries)
        tried = [{"price": one.setting} | one.verdict.estimate() for one in tries]
        training.info |= {"price": best.setting, "prices tried": tried}

        def leaning(toward: int, share: float) -> _Try:
            return judged(share, LeaningPolicy.of(as_policy(cheapest.policy), data, toward, share))

        if not best.verdict.is_safe and not costs.is_narrow:
            ends = (-1, 1) if data.doses else range(data.arms)
            fixed = {end: leaning(end, 1.0) for end in ends}
            toward = min(ends, key=lambda end: fixed[end].verdict.most_cost)
            tries = [cheapest, fixed[toward]]
            if fixed[toward].verdict.is_safe:
                tries = self._search(functools.partial(leaning, toward), 1.0, 1.0)
            if (best := _best(tries)) is not cheapest:
                training.info["moved to a fixed treatment"] = best.setting
        best.verdict.announce(training.info)
        return best.policy

    def _search(self, attempt: Callable[[float], _Try], start: float, first: float) -> list[_Try]:
        """A setting grows until it is safe, and the least that is safe is then found by halving."""
        tries, setting, too_low, enough = list[_Try](), start, 0.0, None
        while len(tries) < self.fits and enough != 0:
            tries.append(attempt(setting))
            too_low, enough = (too_low, setting) if tries[-1].verdict.is_safe else (setting, enough)
            setting = (_GROWTH * setting or first) if enough is None else (too_low + enough) / 2
        return tries


def _best(tries: list[_Try]) -> _Try:
    """The safe one with the least setting, or else the cheapest."""
    if safe := [one for one in tries if one.verdict.is_safe]:
        return min(safe, key=lambda one: one.setting)
    return min(tries, key=lambda one: one.verdict.most_cost)
