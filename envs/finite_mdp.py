"""A finite problem's tables: checked, and solved by dynamic programming."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stagewise.core.devices import require_memory
from stagewise.core.errors import StagewiseError
from stagewise.core.sizes import check_sizes
from stagewise.core.utilities.arrays import Array

_SLACK = 1e-6  # how far from 1 a distribution may sum, which allows for float32 input


class FiniteMDP:
    """S states and A treatments. The arguments are those of `TabularDynamics`.

    Attributes:
        moves: a sparse `[S A, S]` matrix; the pairs that cannot occur stay where they are.
        paid: the reward of each stored entry of `moves`.
        mean_rewards: `[S, A]`.
        price: what each decision costs, besides.
    """

    price = 0.0

    def __init__(
        self,
        transitions: Any,
        rewards: ArrayLike,
        start: ArrayLike,
        terminal: ArrayLike | None,
        allowed: ArrayLike | None,
    ) -> None:
        from scipy import sparse

        self.start = numbers("start", start)
        if self.start.ndim != 1 or not self.start.size:
            raise StagewiseError(f"start must have shape [states], not {list(self.start.shape)}.")
        self.states = len(self.start)
        moves = sparse.coo_array(_by_pair(transitions, self.states))
        self.arms = moves.shape[0] // self.states
        check_sizes(arms=self.arms)
        self.terminal = _terminal(terminal, self.states)
        self.allowed = self._allowed(allowed)
        check_distributions("start", self.start[None], [()])
        if (wrong := np.flatnonzero(self.terminal & (self.start > 0))).size:
            raise StagewiseError(f"start gives state {wrong[0]} a chance, but it is terminal.")

        occurs = (self.allowed & ~self.terminal[:, None]).ravel()
        kept, idle = occurs[moves.row] & (moves.data != 0), np.flatnonzero(~occurs)
        rows, columns = np.append(moves.row[kept], idle), moves.col[kept]
        entries = np.append(moves.data[kept], np.ones(len(idle)))
        self.moves = sparse.csr_array(
            (entries, (rows, np.append(columns, idle // self.arms))), shape=moves.shape
        )
        check_distributions("transitions", self.moves, list(np.ndindex(self.states, self.arms)))
        self.paid, self.depends_on_next = self._paid(numbers("rewards", rewards), occurs)
        expected = np.add.reduceat(self.paid * self.moves.data, self.moves.indptr[:-1])
        self.mean_rewards = expected.reshape(self.states, self.arms)

    def _allowed(self, allowed: ArrayLike | None) -> NDArray[np.bool_]:
        shape = (self.states, self.arms)
        flags = np.ones(shape) if allowed is None else numbers("allowed", allowed, shape)
        if not np.isin(flags, (0, 1)).all():
            raise StagewiseError("allowed must hold only true and false.")
        if (stuck := np.flatnonzero(~flags.any(axis=1) & ~self.terminal)).size:
            raise StagewiseError(f"State {stuck[0]} has no allowed treatment and is not terminal.")
        return (flags == 1) | self.terminal[:, None]

    def _paid(self, rewards: Array, occurs: NDArray[np.bool_]) -> tuple[Array, bool]:
        shapes = [(self.states,), (self.states, self.arms), (self.states, self.arms, self.states)]
        if rewards.shape not in shapes:
            raise StagewiseError(
                f"rewards has shape {list(rewards.shape)}, but must have "
                f"{' or '.join(str(list(shape)) for shape in shapes)}."
            )
        pair = np.repeat(np.arange(len(occurs)), np.diff(self.moves.indptr))
        place = (pair // self.arms, pair % self.arms, self.moves.indices)
        place = place[2:] if rewards.ndim == 1 else place[: rewards.ndim]
        paid = np.where(occurs[pair], rewards[place], 0)
        if (wrong := np.flatnonzero(~np.isfinite(paid))).size:
            where = [int(index[wrong[0]]) for index in place]
            raise StagewiseError(f"rewards{where} is {paid[wrong[0]]}, but must be finite.")
        return paid, rewards.ndim != 2

    def measure(self, name: str, values: ArrayLike) -> Array:
        """A checked table of a measure, by state or by state and treatment."""
        table, shapes = (
            numbers(f"measures[{name!r}]", values),
            (self.start.shape, self.allowed.shape),
        )
        if table.shape not in shapes:
            raise StagewiseError(
                f"measures[{name!r}] has shape {list(table.shape)}, but must have "
                f"{list(shapes[0])} or {list(shapes[1])}."
            )
        if not np.isfinite(table).all():
            raise StagewiseError(f"measures[{name!r}] must be finite.")
        return table.copy()

    def action_values(self, paid: Array, values: Array, stage: int) -> Array:
        """`[S, A, ...]` what is `paid` for a decision at a stage, plus the value of what follows.

        `values` `[T + 1, S, ...]` are known for the later stages, and are 0 in a terminal state.
        """
        return paid + (self.moves @ values[stage + 1]).reshape(paid.shape)

    def occupancy(self, actions: NDArray[np.int64]) -> Array:
        """`[T, S]` the chance of deciding in each state at each stage, under `[T, S]` actions."""
        found = [self.start]
        for chosen in actions[:-1]:
            moves = self.moves[np.arange(self.states) * self.arms + chosen]
            found.append((found[-1] @ moves) * ~self.terminal)
        return np.stack(found)

    def best(self, q: Array) -> Array:
        """`[S]` the highest of each state's allowed values."""
        return np.where(self.allowed, q, -np.inf).max(axis=1)

    def solve(self, horizon: int, policy: Array | None = None) -> Array:
        """`[T, S, A]` action values under `[T, S, A]` probabilities, or under optimal treatment."""
        require_memory(80 * horizon * self.states * self.arms, "Solving these tables")
        q = np.empty((horizon, self.states, self.arms))
        values = np.zeros((horizon + 1, self.states))
        for stage in reversed(range(horizon)):
            q[stage] = self.action_values(self.mean_rewards, values, stage) - self.price
            value = self.best(q[stage]) if policy is None else (policy[stage] * q[stage]).sum(1)
            values[stage] = np.where(self.terminal, 0, value)
        return q

    def solve_discounted(self, discount: float) -> Array:
        """`[S, A]` optimal action values without a horizon."""
        values = np.zeros(self.states)
        while True:
            later = self.moves @ np.where(self.terminal, 0, values)
            q = self.mean_rewards + discount * later.reshape(self.states, self.arms)
            before, values = values, self.best(q)
            if np.abs(values - before).max() < 1e-13:
                return q


def numbers(name: str, values: ArrayLike, shape: tuple[int, ...] | None = None) -> Array:
    """`values` as a float array, of `shape` if one is given."""
    try:
        array = np.asarray(values, dtype=np.float64)
    except (ValueError, TypeError) as error:
        raise StagewiseError(f"{name} must be a rectangular array of numbers: {error}") from error
    if shape is not None and array.shape != shape:
        raise StagewiseError(f"{name} has shape {list(array.shape)}, but must have {list(shape)}.")
    return array


def check_distributions(name: str, rows: Any, places: list[tuple[int, ...]]) -> None:
    """Refuse a dense or sparse matrix unless each row is a distribution. `places` name the rows."""
    sums, negative = rows.sum(axis=1), (rows < 0).sum(axis=1) > 0
    if (wrong := np.flatnonzero(negative | ~(np.abs(sums - 1) <= _SLACK))).size:
        row = wrong[0]
        fault = "has a negative entry" if negative[row] else f"sums to {sums[row]:.7g}"
        raise StagewiseError(f"{name}{list(places[row]) or ''} is no distribution: it {fault}.")


def _by_pair(transitions: Any, states: int) -> Any:
    from scipy import sparse

    if sparse.issparse(transitions):
        shape = transitions.shape
        if len(shape) == 2 and shape[1] == states and shape[0] and shape[0] % states == 0:
            return transitions
    else:
        dense = numbers("transitions", transitions)
        shape = dense.shape
        if dense.ndim == 3 and dense.size and shape[0] == shape[2] == states:
            return dense.reshape(-1, states)
    raise StagewiseError(
        f"transitions has shape {list(shape)}, but start has {states} states, so it must have "
        f"[{states}, arms, {states}], or be a sparse matrix of [{states} * arms, {states}]."
    )


def _terminal(terminal: ArrayLike | None, states: int) -> NDArray[np.bool_]:
    given = np.asarray([] if terminal is None else terminal)
    if given.dtype == np.bool_ and given.shape == (states,):
        return given.copy()
    listed = given.ndim == 1 and given.dtype != np.bool_ and len(set(given.tolist())) == len(given)
    if not (listed and np.isin(given, np.arange(states)).all()):
        raise StagewiseError(
            f"terminal must be {states} booleans, or a list of different states from 0 to "
            f"{states - 1}."
        )
    return np.isin(np.arange(states), given)
