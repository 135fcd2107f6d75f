"""What is known exactly of a finite problem: its Q*, any policy's value, and its frontier."""

from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from stagewise.core.costs import as_limit
from stagewise.core.errors import StagewiseError
from stagewise.core.masks import as_given, only_allowed
from stagewise.core.observation import Observation
from stagewise.core.utilities.arrays import Array
from stagewise.core.utilities.options import Count, check
from stagewise.envs.dynamics import Dynamics, regrets
from stagewise.envs.finite_mdp import FiniteMDP, check_distributions, numbers
from stagewise.envs.limited.programme import Programme, programme_of


class Solved(Dynamics):
    """Dynamics whose truth comes from `_tables`, by dynamic programming."""

    exact = True
    _tables: FiniteMDP

    @property
    def _stages(self) -> int:
        """How many stages the tables run for."""
        raise NotImplementedError

    def _looked_up(self, table: Tensor, state: Observation) -> Tensor:
        """Each patient's part of a table by stage and state."""
        raise NotImplementedError

    def _costs(self, measure: str) -> tuple[Array, float]:
        """A measure's mean for each state and treatment, and what each decision adds to it."""
        raise NotImplementedError

    def _follows_tables(self) -> bool:
        return True

    def _plan(self) -> Array:
        """Find Q*, and keep what the oracle needs of it."""
        optimal = self._tables.solve(self._stages)
        q, allowed = torch.from_numpy(optimal), torch.from_numpy(self._tables.allowed)
        self._q, self._regret_table = q.float(), regrets(q, allowed).float()
        self._best = only_allowed(q, allowed).argmax(dim=2)
        return optimal

    def rule(self, state: Observation) -> Tensor:
        return self._looked_up(self._best, state)

    def q_star(self, state: Observation) -> Tensor:
        return self._looked_up(self._q, state)

    def exact_regrets(self, state: Observation) -> Tensor:
        return self._looked_up(self._regret_table, state)

    def value(self, policy: ArrayLike | None = None, *, limit: Any = None) -> float:
        """The exact value of a policy, by dynamic programming.

        Args:
            policy: `[S, A]` or `[T, S, A]` probabilities. By default it is the optimal policy.
            limit: in place of a policy, the limit under which to take the optimal one.
        """
        tables = self._tables
        if limit := as_limit(limit):
            if policy is not None:
                raise StagewiseError("Give a policy or a limit, not both.")
            return self._programme(limit.measure).solve(limit).value
        if policy is None:
            return float(tables.start @ tables.best(tables.solve(self._stages)[0]))
        chances, shape = numbers("policy", policy), (self._stages, *tables.allowed.shape)
        chances = numbers("policy", chances, shape[1:] if chances.ndim < 3 else shape)
        chances = np.broadcast_to(self._given("policy", chances), shape)
        return float(tables.start @ (chances[0] * tables.solve(self._stages, chances)[0]).sum(1))

    def frontier(self, measure: str, points: int = 25) -> list[tuple[float, float]]:
        """Pairs of a cost and the exact best value at that cost, from the least cost upward.

        It ends at the best value of all. Mixing two neighbours attains the line between them.

        Args:
            measure: the measure whose expected sum is the cost.
            points: the most pairs. With fewer than that, they are all the frontier's corners.
        """
        return self._programme(measure).frontier(check("points", points, Count))

    def _programme(self, measure: str) -> Programme:
        costs, fee = self._costs(measure)
        return programme_of(self._tables, costs.tobytes(), fee, self._stages)

    def _given(self, name: str, chances: Array) -> Array:
        """Checked probabilities as patients receive them. Those of terminal states are not read."""
        tables = self._tables
        chances = np.where(tables.terminal[:, None], 1 / self.arms, chances)
        places = list(np.ndindex(chances.shape[:-1]))
        check_distributions(name, chances.reshape(-1, self.arms), places)
        allowed = None if tables.allowed.all() else torch.from_numpy(tables.allowed)
        return as_given(torch.from_numpy(chances), allowed).numpy()


def exact_tables(dynamics: Dynamics) -> Solved | None:
    """`dynamics`, if tables say all that happens to a patient."""
    if isinstance(dynamics, Solved) and dynamics._follows_tables() and dynamics.exact:
        return dynamics
    return None
