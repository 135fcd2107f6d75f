"""Chosen visits in a finite problem, which stays finite with the clock in its state."""

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from stagewise.core.observation import Observation
from stagewise.core.utilities.arrays import Array
from stagewise.envs.finite_dynamics import TabularDynamics
from stagewise.envs.finite_mdp import FiniteMDP
from stagewise.envs.solved import Solved
from stagewise.envs.stepper import Stepper
from stagewise.envs.visits.dynamics import Visited
from stagewise.envs.visits.setting import MEASURE, Visits


class HeldMDP(FiniteMDP):
    """`tables` with an arm for each treatment and interval.

    Its `moves` and `mean_rewards` are still those of one stage, by state and treatment. A
    treatment that is held into a state which forbids it is replaced there by a random one.
    """

    def __init__(self, tables: FiniteMDP, visits: Visits) -> None:
        from scipy import sparse

        self.start, self.states, self.terminal = tables.start, tables.states, tables.terminal
        self._intervals, self.price = visits
        self.allowed = tables.allowed.repeat(len(self._intervals), axis=1)
        self.arms, self.mean_rewards = self.allowed.shape[1], tables.mean_rewards
        others = tables.allowed / tables.allowed.sum(axis=1, keepdims=True)
        given = np.where(tables.allowed[:, :, None], np.eye(tables.arms), others[:, None])
        state, held, real = given.nonzero()
        pairs = (state * tables.arms + held, state * tables.arms + real)
        self._given = sparse.csr_array((given[given > 0], pairs), shape=(tables.allowed.size,) * 2)
        self.moves = self._given @ tables.moves
        # From a state and the held treatment, to the next state with the same.
        moves = self.moves.tocoo()
        places = (moves.row, moves.col * tables.arms + moves.row % tables.arms)
        live = moves.data * ~tables.terminal[moves.col]
        self._holds = sparse.csr_array((live, places), shape=self._given.shape)

    def action_values(self, paid: Array, values: Array, stage: int) -> Array:
        by_pair, found = self._given @ paid.reshape(-1, *paid.shape[2:]), []
        for interval in self._intervals:
            end = min(stage + interval, len(values) - 1)
            q = by_pair + self.moves @ values[end]
            for _ in range(end - stage - 1):
                q = by_pair + self._holds @ q
            found.append(q)
        return np.stack(found, axis=1).reshape(self.states, self.arms, *paid.shape[2:])

    def occupancy(self, actions: NDArray[np.int64]) -> Array:
        found = np.zeros(actions.shape)
        found[0] = self.start
        for stage, chosen in enumerate(actions):
            taken = np.eye(self.arms)[chosen] * found[stage, :, None]
            by_interval = taken.reshape(-1, len(self._intervals)).T
            for pairs, interval in zip(by_interval, self._intervals, strict=True):
                for _ in range(interval - 1):
                    pairs = pairs @ self._holds
                if stage + interval < len(found):
                    found[stage + interval] += (pairs @ self.moves) * ~self.terminal
        return found


class FiniteVisited(Solved, Visited):
    """Its tables are by the stages that have elapsed, whichever visit it is."""

    inner: TabularDynamics

    def __init__(self, stepper: Stepper, visits: Visits) -> None:
        super().__init__(stepper, visits)
        self._tables = HeldMDP(self.inner._tables, visits)
        self._plan()

    @property
    def _stages(self) -> int:
        return self._stepper.horizon

    def _looked_up(self, table: Tensor, state: Observation) -> Tensor:
        patients, clock = self._hidden(state)
        elapsed = clock[:, 0].long().clamp(max=self._stages - 1)
        row = elapsed * self._tables.states + self.inner.locate(self._within(patients).truth)
        return table.flatten(0, 1).index_select(0, row)

    def _costs(self, measure: str) -> tuple[Array, float]:
        if measure == MEASURE:
            return np.zeros_like(self._tables.mean_rewards), 1.0
        return self.inner._costs(measure)
