"""The best policy under a limit in a finite problem, from its linear programme.

The programme's variables are the chances of each stage, state and treatment (Altman, 1999,
"Constrained Markov Decision Processes"). ICU-Sepsis has a million of them, which is too many for a
general solver. But only one constraint couples them, so it is solved exactly through its dual: a
price on the cost leaves an ordinary problem for dynamic programming, and at the right price a mix
of two of its solutions meets the limit.
"""

import functools
import heapq
from typing import Any, NamedTuple

import numpy as np

from stagewise.core.costs import Limit
from stagewise.core.errors import StagewiseError
from stagewise.core.utilities.arrays import Array
from stagewise.envs.finite_mdp import FiniteMDP

_ROUNDING = 1e-10  # as a share of the largest value, within which two count as equal


class Corner(NamedTuple):
    """A deterministic policy that no other beats in both value and cost."""

    cost: float
    value: float
    actions: Any  # [T, S]


class Solution(NamedTuple):
    """The best policy under a limit."""

    cost: float
    value: float
    chances: Array  # [T, S, A]


class Programme:
    """Return against cost in `tables`.

    `costs` `[S, A]` is each stage's mean cost, and `fee` what each decision adds to it.
    """

    def __init__(self, tables: FiniteMDP, costs: Array, fee: float, horizon: int) -> None:
        self._tables, self._horizon, self._by_decision = tables, horizon, (fee, -tables.price)
        self._immediate = np.stack([costs, tables.mean_rewards], axis=2)
        self._corner = functools.lru_cache(maxsize=128)(self._planned)

    @property
    def cheapest(self) -> Corner:
        """Of the policies with the least cost, the best."""
        return self._corner(price=1, worth=0)

    @property
    def best(self) -> Corner:
        """Of the policies with the highest value, the cheapest."""
        return self._corner(price=0, worth=1)

    def require_keepable(self, limit: Limit) -> None:
        """Refuse a limit that is below the least cost."""
        least = self.cheapest.cost
        if least > limit.bound + _ROUNDING * abs(least):
            raise StagewiseError(
                f"No policy can keep the limit {limit}: the least expected cost is {least:.6g}."
            )

    def solve(self, limit: Limit) -> Solution:
        """It randomises where the limit lies between two corners."""
        self.require_keepable(limit)
        low, high = self.cheapest, self.best
        if not low.cost < limit.bound < high.cost:
            return self._mixed(low, high, share=float(high.cost <= limit.bound))
        while found := self._between(low, high):
            low, high = (found, high) if found.cost <= limit.bound else (low, found)
        return self._mixed(low, high, share=(limit.bound - low.cost) / (high.cost - low.cost))

    def frontier(self, points: int) -> list[tuple[float, float]]:
        """The cost and value of up to so many corners, in order. Long edges are split first."""
        corners = [self.cheapest, self.best]
        cost_span, value_span = (corners[1][k] - corners[0][k] for k in range(2))
        if cost_span <= 0 or value_span <= 0:
            return [self.cheapest[:2]]
        edges = [(0.0, 0, 1)]
        while edges and len(corners) < points:
            _, low, high = heapq.heappop(edges)
            if found := self._between(corners[low], corners[high]):
                corners.append(found)
                for ends in ((low, len(corners) - 1), (len(corners) - 1, high)):
                    one, other = (corners[end] for end in ends)
                    across = (other.cost - one.cost) / cost_span
                    length = np.hypot(across, (other.value - one.value) / value_span)
                    heapq.heappush(edges, (-length, *ends))
        return sorted(corner[:2] for corner in corners)

    def _between(self, low: Corner, high: Corner) -> Corner | None:
        """A corner above the line between two others; None if that line is the frontier."""
        price = (high.value - low.value) / (high.cost - low.cost)
        found = self._corner(price, worth=1)
        gain = found.value - low.value - price * (found.cost - low.cost)
        size = max(abs(low.value), abs(high.value), abs(price * high.cost))
        return found if gain > _ROUNDING * size and low.cost < found.cost < high.cost else None

    def _planned(self, price: float, worth: float) -> Corner:
        """The policy that maximises `worth` times the return less `price` times the cost.

        Among treatments that tie, it takes the one that gains in whichever of the two is free.
        """
        tables, states = self._tables, np.arange(self._tables.states)
        actions = np.empty((self._horizon, len(states)), int)
        to_come = np.zeros((self._horizon + 1, len(states), 2))
        for stage in reversed(range(self._horizon)):
            q = tables.action_values(self._immediate, to_come, stage) + self._by_decision
            merit = q @ (-price, worth)
            near = tables.best(merit)[:, None] - _ROUNDING / 1000 * np.abs(merit).max()
            tied = tables.allowed & (merit >= near)
            actions[stage] = np.where(tied, q @ (-worth, price), -np.inf).argmax(axis=1)
            to_come[stage] = q[states, actions[stage]] * ~tables.terminal[:, None]
        cost, value = (tables.start @ to_come[0]).tolist()
        return Corner(cost, value, actions)

    def _mixed(self, low: Corner, high: Corner, share: float) -> Solution:
        """A Markov policy that does what `high` does for a `share` of patients, or else `low`."""
        dear = share * self._tables.occupancy(high.actions)
        cheap = (1 - share) * self._tables.occupancy(low.actions)
        # Where neither policy ever comes, the share of all patients serves.
        weight = np.divide(
            dear, dear + cheap, out=np.full_like(dear, share), where=dear + cheap > 0
        )
        arms, weight = np.eye(self._tables.arms), weight[..., None]
        return Solution(
            cost=low.cost + share * (high.cost - low.cost),
            value=low.value + share * (high.value - low.value),
            chances=weight * arms[high.actions] + (1 - weight) * arms[low.actions],
        )


@functools.lru_cache(maxsize=4)
def programme_of(tables: FiniteMDP, costs: bytes, fee: float, horizon: int) -> Programme:
    """One for all the seeds and limits of a problem, which then share the corners that it found."""
    return Programme(tables, np.frombuffer(costs).reshape(tables.mean_rewards.shape), fee, horizon)
