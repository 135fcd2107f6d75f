"""Any finite problem, simulated from its tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from stagewise.core.errors import StagewiseError, unknown
from stagewise.core.kernels.tracing import is_tracing
from stagewise.core.observation import Observation
from stagewise.core.seeding import UNIFORM_STEPS, Noise
from stagewise.core.sizes import check_sizes
from stagewise.core.utilities.arrays import Array
from stagewise.core.utilities.options import Count, NonNegative, check
from stagewise.core.utilities.rows import multipliers, row_keys
from stagewise.envs.dynamics import Declaration, overrides
from stagewise.envs.finite_mdp import FiniteMDP, numbers
from stagewise.envs.records import Outcome, TrueState
from stagewise.envs.solved import Solved

# A guide table holds the first entry for each 1/256 of a row, which is mostly the right one.
_GUIDE_BITS = 16
# A subclass that overrides one of these may leave the tables, so it gets no shortcut.
_STEPPING = ("initial", "advance", "allowed_treatments")


class TabularDynamics(Solved):
    """A problem with S states and A treatments, whose Q* is exact.

    Args:
        transitions: `[S, A, S]` probabilities, or a SciPy sparse `[S A, S]` matrix. The rows of
            terminal states and forbidden treatments are not read.
        rewards: `[S]` for entering a state, `[S, A]`, or `[S, A, S]`.
        start: `[S]` probabilities of the first state.
        horizon: the most stages.
        terminal: the states that end an episode, as a list or as `[S]` booleans.
        allowed: `[S, A]` booleans. By default every treatment is allowed.
        covariates: `[S, p]`, different for each state that is not terminal. By default one-hot.
        covariate_names: a name for each covariate.
        treatment_names: a name for each treatment.
        unobserved_columns: covariates that only the oracle sees.
        behavior: `[S, A]` probabilities, for the behaviour `source`.
        reward_noise: the standard deviation of normal noise on each reward.
        measures: by name, `[S]` numbers that are counted on entering a state, such as a death, or
            `[S, A]` numbers that are counted on giving a treatment, such as its drugs.
    """

    def __init__(
        self,
        transitions: Any,
        rewards: ArrayLike,
        start: ArrayLike,
        horizon: int,
        *,
        terminal: ArrayLike | None = None,
        allowed: ArrayLike | None = None,
        covariates: ArrayLike | None = None,
        covariate_names: Sequence[str] | None = None,
        treatment_names: Sequence[str] | None = None,
        unobserved_columns: Sequence[int] = (),
        behavior: ArrayLike | None = None,
        reward_noise: float | None = None,
        measures: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        self._tables = tables = FiniteMDP(transitions, rewards, start, terminal, allowed)
        self.arms = tables.arms
        self._spread = check("reward_noise", reward_noise, NonNegative | None)
        self.covariate_names, self.treatment_names = covariate_names, treatment_names
        self.unobserved_columns = unobserved_columns
        self._describe(covariates)
        self._allowed = None if tables.allowed.all() else torch.from_numpy(tables.allowed)
        self._terminal = torch.from_numpy(tables.terminal) if tables.terminal.any() else None
        self._behavior = None
        if behavior is not None:
            chances = numbers("behavior", behavior, tables.allowed.shape)
            self._behavior = torch.from_numpy(self._given("behavior", chances)).float()

        self._measures = {
            name: torch.from_numpy(tables.measure(name, values)).float()
            for name, values in (measures or {}).items()
        }
        self.horizon = horizon
        self._solve()
        self._mean_rewards = torch.from_numpy(tables.mean_rewards).float().flatten()
        self._start = torch.from_numpy(_thresholds(tables.start))
        self._offsets, self._thresholds, self._next, self._paid = _sampler(tables)
        buckets = torch.arange(0, int(self._thresholds[-1]), 1 << _GUIDE_BITS)
        self._guide = torch.searchsorted(self._thresholds, buckets, right=True).int()
        lasts = torch.searchsorted(self._thresholds, buckets + (2**_GUIDE_BITS - 1), right=True)
        self._halvings = int((lasts - self._guide).max()).bit_length()  # that find any other

    @property
    def declaration(self) -> Declaration:  # type: ignore[override]
        """It follows `horizon`, and whether a subclass steps patients in a way of its own."""
        if len(self._q) != self.horizon:
            self._solve()
        plain = self._is_plain()
        gap = self._gap if self._follows_tables() else None
        return Declaration(
            stationary=plain, uses_best=not plain, reveals_hidden=True, random_gap=gap
        )

    def _follows_tables(self) -> bool:
        return not any(overrides(self, hook, TabularDynamics) for hook in _STEPPING)

    def _is_plain(self) -> bool:
        """Whether, besides, the covariates alone tell the state."""
        return self._follows_tables() and not overrides(self, "locate", TabularDynamics)

    @property
    def _stages(self) -> int:
        return self.horizon

    def _costs(self, measure: str) -> tuple[Array, float]:
        if measure not in self._measures:
            raise unknown("measure", measure, self._measures)
        costs = self._measures[measure].cpu().double().numpy()
        return self._tables.moves @ costs if costs.ndim == 1 else costs, 0.0

    def _looked_up(self, table: Tensor, state: Observation) -> Tensor:
        return table[state.stage].index_select(0, self.locate(state))

    def locate(self, state: Observation) -> Tensor:
        """`[n]` the number of each patient's state.

        Args:
            state: the true state of n patients at one stage.
        """
        if isinstance(state, TrueState) and state.covariates is state.reading:
            return state.hidden
        keys = row_keys(state.covariates, self._multipliers)
        position = torch.searchsorted(self._keys, keys).clamp(max=len(self._keys) - 1)
        looks = keys.is_cpu and not is_tracing()
        if looks and not ((self._keys[position] == keys) | (keys == 0)).all():  # 0 is padding
            raise StagewiseError("Some of these covariates are those of no state of the problem.")
        return self._keyed[position]

    def initial(self, patients: int, noise: Noise) -> Tensor:
        return self.observe(self._first_states(patients, noise), 0, noise)

    def initial_hidden(self, patients: int, noise: Noise) -> Tensor | None:
        """The states' numbers, which spare looking the covariates up at each stage.

        Args:
            patients: the number of patients, n.
            noise: the source of all randomness.
        """
        return self._first_states(patients, noise) if self._is_plain() else None

    def observe(self, hidden: Tensor, stage: int, noise: Noise) -> Tensor:
        return self._covariates.index_select(0, hidden)

    def _first_states(self, patients: int, noise: Noise) -> Tensor:
        return torch.searchsorted(self._start, _whole_uniform(patients, noise), right=True)

    def allowed_treatments(self, state: Observation) -> Tensor | None:
        return None if self._allowed is None else self._allowed.index_select(0, self.locate(state))

    def source_behavior(self, state: Observation) -> Tensor:
        if self._behavior is None:
            raise StagewiseError("These tables have no behavior table. Choose another behavior.")
        return self._behavior.index_select(0, self.locate(state))

    def advance(self, state: Observation, action: Tensor, best: Tensor, noise: Noise) -> Outcome:
        pair, patients = action.add(self.locate(state), alpha=self.arms), len(state)
        error = None if self._spread is None else self._spread * noise.normal(patients)
        needs_next = self._tables.depends_on_next or self._measures
        if state.stage + 1 == self.horizon and not needs_next:
            outcome = Outcome(self._mean_rewards.index_select(0, pair), state.covariates)
        else:
            draw = _whole_uniform(patients, noise).add_(self._offsets.index_select(0, pair))
            entry = self._search(draw)
            after = self._next.index_select(0, entry)
            ended = None if self._terminal is None else self._terminal.index_select(0, after)
            outcome = Outcome(
                self._paid.index_select(0, entry),
                self._covariates.index_select(0, after),
                ended,
                hidden=after,
                measures={
                    name: table.flatten().index_select(0, after if table.ndim == 1 else pair)
                    for name, table in self._measures.items()
                },
            )
        if error is not None:
            outcome.reward = outcome.reward + error
        return outcome

    def random_advantages(self, state: Observation) -> Tensor:
        return self._looked_up(self._advantage_table, state)

    def _search(self, draw: Tensor) -> Tensor:
        """The entry that each draw falls on."""
        entry = self._guide.index_select(0, draw >> _GUIDE_BITS).long()
        if draw.is_cpu and not is_tracing():  # where it is quick to pick out the few who go on
            further = (self._thresholds.index_select(0, entry) <= draw).nonzero()[:, 0]
            entry[further] = torch.searchsorted(self._thresholds, draw[further], right=True)
            return entry
        for power in reversed(range(self._halvings)):
            probe = (entry + (2**power - 1)).clamp(max=len(self._thresholds) - 1)
            entry = entry + 2**power * (self._thresholds.index_select(0, probe) <= draw)
        return entry

    def _solve(self) -> None:
        check_sizes(horizon=check("horizon", self.horizon, Count))
        tables = self._tables
        optimal = self._plan()
        uniform = tables.allowed / tables.allowed.sum(axis=1, keepdims=True)
        chance = tables.solve(self.horizon, np.broadcast_to(uniform, optimal.shape))
        values = (chance * uniform).sum(axis=2)
        self._advantage_table = torch.from_numpy(chance - values[:, :, None]).float()
        gap = float(tables.start @ (tables.best(optimal[0]) - values[0]))
        self._gap = gap if gap > 1e-12 * np.abs(optimal).max() else 0.0

    def _describe(self, covariates: ArrayLike | None) -> None:
        states, live = self._tables.states, np.flatnonzero(~self._tables.terminal)
        if covariates is None:
            check_sizes(covariates=states)
        table = np.eye(states) if covariates is None else numbers("covariates", covariates)
        if table.ndim != 2 or len(table) != states or not np.isfinite(table).all():
            raise StagewiseError(f"covariates must be finite numbers of shape [{states}, p].")
        self._covariates, self.covariates = torch.tensor(table).float(), table.shape[1]
        spread = table[live].std(axis=0)
        moments = np.stack([table[live].mean(axis=0), np.where(spread > 0, spread, 1)])
        self.covariate_moments = torch.from_numpy(moments).float()
        self._multipliers = multipliers(self.covariates)
        terminal = torch.from_numpy(self._tables.terminal)
        live_first = terminal.argsort(stable=True)  # so that a live state wins a tie
        self._keys, order = row_keys(self._covariates[live_first], self._multipliers).sort(
            stable=True
        )
        self._keyed = live_first[order]
        twins = ((self._keys.diff() == 0) & ~terminal[self._keyed[1:]]).nonzero()
        if len(twins) and type(self).locate is TabularDynamics.locate:
            first, second = self._keyed[twins[0, 0] :][:2].tolist()
            raise StagewiseError(
                f"States {first} and {second} have the same covariates. Add a column that tells "
                "them apart, and list it in unobserved_columns if agents must not see it."
            )


def _whole_uniform(patients: int, noise: Noise) -> Tensor:
    return (noise.uniform(patients) * UNIFORM_STEPS).long()


def _thresholds(chances: Array) -> NDArray[np.int64]:
    """A draw picks the first entry whose threshold is above it."""
    cumulative = chances.cumsum()
    return np.ceil((cumulative / cumulative[-1]).astype(np.float32) * UNIFORM_STEPS).astype(
        np.int64
    )


def _sampler(tables: FiniteMDP) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Every row's thresholds in one ascending list, so that one search serves all patients.

    Returns each pair's offset in that list, then the list, and each entry's next state and reward.
    Equal rows are stored once, which keeps the list in the processor's cache.
    """
    moves, seen, offsets = tables.moves, dict[bytes, int](), []
    rows = []
    for first, last in zip(moves.indptr[:-1], moves.indptr[1:], strict=True):
        chances, after, paid = (
            part[first:last] for part in (moves.data, moves.indices, tables.paid)
        )
        key = chances.tobytes() + after.tobytes() + paid.tobytes()
        if key not in seen:
            seen[key] = UNIFORM_STEPS * len(seen)
            rows.append((seen[key] + _thresholds(chances), after, paid))
        offsets.append(seen[key])
    thresholds, after, paid = (torch.from_numpy(np.concatenate(p)) for p in zip(*rows, strict=True))
    return torch.tensor(offsets), thresholds, after.long(), paid.float()
