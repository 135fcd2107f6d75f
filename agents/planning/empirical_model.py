"""Planning in the empirical model of a finite problem."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from stagewise.agents.base import Agent
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.agents.registry import register
from stagewise.agents.training import Training
from stagewise.core.devices import require_memory
from stagewise.core.errors import NotApplicableError
from stagewise.core.observation import Observation
from stagewise.core.utilities.options import NonNegative
from stagewise.core.utilities.rows import distinct, multipliers, row_keys
from stagewise.offline_data import Dataset

_REPEATS = 2  # the visits that a state must have on average, for a problem to count as finite
_PLENTY = 50  # the visits of an average pair at which a finer state costs nothing
_UNTRIED = -1e6  # the value of a treatment that a state never had


class TablePolicy(FittedPolicy):
    """A table of values by stage, state and treatment. Its last state stands for any unseen one."""

    _kind = "table"

    def _outputs(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        return self._tensors["values"][observation.stage][self._state(observation)], None

    def _values(self, seen: Observation, memory: Any, doses: Any) -> tuple[Tensor, Any]:
        values, is_seen = (
            self._outputs(seen, None)[0],
            self._state(seen) < len(self._tensors["keys"]),
        )
        return values.where(is_seen[:, None] & (values > _UNTRIED), torch.nan), None

    def _state(self, seen: Observation) -> Tensor:
        known, by = self._tensors["keys"], self._tensors["multipliers"]
        keys = _keys(seen.covariates, seen.last_action, seen.stage, by)
        position = torch.searchsorted(known, keys).clamp(max=len(known) - 1)
        return position.where(known[position] == keys, len(known))


def _keys(covariates: Tensor, last: Tensor, stage: Any, by: Tensor) -> Tensor:
    """A state's name. The last two of `by` are 0 unless the last treatment and the stage count."""
    return row_keys(covariates, by[:-2]) + (last + 1) * by[-2] + stage * by[-1]


@register("tabular")
@dataclass(frozen=True, kw_only=True)
class Tabular(Agent):
    """Pessimistic planning in the empirical model, for problems whose states repeat.

    Each different row of covariates is a state. It solves, by dynamic programming,
    Q(s, a) = mean[r + max_a' Q(s', a')] - penalty / sqrt(count(s, a)), and never prefers a
    treatment that a state has not had. Source: Rashidinejad, Zhu, Ma, Jiao and Russell (2021),
    "Bridging Offline Reinforcement Learning and Imitation Learning: A Tale of Pessimism".

    Attributes:
        history: it is always `current`. A state also holds the last treatment and the stage, if the
            log is large enough for that.
        penalty: the size of the pessimism, in standard deviations of the outcome.
    """

    history: Literal["current"] = "current"
    penalty: NonNegative = 0.5

    _tags = Agent._tags.but(finite=True, imports=())
    search_space = {"penalty": [0, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 1, 1.5, 2, 3, 5]}

    def _pools_stages(self) -> bool:
        return True

    def _fit(self, training: Training) -> TablePolicy:
        from scipy import sparse

        data, arms, horizon = training.data, training.arms, training.data.horizon
        if not states_repeat(data):
            raise NotApplicableError(
                "Tabular needs states that repeat, but most of these covariates occur only once."
            )
        by, known, state = _find_states(training)
        require_memory(8 * horizon * len(known) * arms, "This table")
        stage = data.mask.nonzero()[:, 1].numpy()
        pair, size = state * arms + data.actions[data.mask].numpy(), len(known) * arms
        rewards, carry = (part.T[data.mask].numpy() for part in (training.rewards, training.carry))
        # The horizon cuts an episode off whatever its state, so that stage has a table of its own.
        final, goes_on = stage == horizon - 1, np.append(stage[1:] > 0, False)
        moves = sparse.csr_array(
            (carry[goes_on], (pair[goes_on], state[1:][goes_on[:-1]])), (size, len(known))
        )
        counts, paid = (np.bincount(pair[~final], w, size) for w in (None, rewards[~final]))
        ends, end_paid = (np.bincount(pair[final], w, size) for w in (None, rewards[final]))
        values, best = torch.empty(horizon, len(known) + 1, arms), np.zeros(len(known))
        worst = float(training.returns[training.mask].min())
        for t in reversed(range(horizon)):
            n, total = counts, paid + moves @ best
            use_end = (ends > 0) & ((t == horizon - 1) | (counts == 0))
            n, total = np.where(use_end, ends, n), np.where(use_end, end_paid, total)
            tried, n = n > 0, np.maximum(n, 1)
            q = np.where(tried, total / n - self.penalty / np.sqrt(n), _UNTRIED).reshape(-1, arms)
            best = np.maximum(q.max(axis=1), worst)  # pessimism need not go below what can happen
            values[t, :-1] = torch.from_numpy(q)
        values[:, -1] = torch.bincount(data.actions[data.mask], minlength=arms) / len(pair)
        extras = zip(("last treatment", "stage"), by[-2:].tolist(), strict=True)
        training.info |= {"states": len(known), "state also holds": [k for k, on in extras if on]}
        tensors = {"keys": torch.from_numpy(known), "multipliers": by, "values": values}
        return training.policy(TablePolicy, tensors, training.critic())


def states_repeat(data: Dataset) -> bool:
    """Whether a log looks like that of a finite problem."""
    rows = data.covariates[data.mask]
    return len(distinct(rows)[0]) <= max(len(rows) / _REPEATS, 1)


def _find_states(training: Training) -> tuple[Tensor, Any, Any]:
    """The multipliers that name a state, the sorted names, and each decision's state."""
    data = training.data
    last = torch.nn.functional.pad(data.actions[:, :-1], (1, 0), value=-1)[data.mask]
    stage, covariates = data.mask.nonzero()[:, 1], data.covariates[data.mask]
    found = None
    for extras in ((0, 0), (1, 0), (1, 1)):  # whether the last treatment and the stage count
        by = multipliers(covariates.shape[1] + 2)
        by[-2:] *= torch.tensor(extras)
        known, state = np.unique(_keys(covariates, last, stage, by).numpy(), return_inverse=True)
        if found and len(state) < _PLENTY * len(
            np.unique(state * data.arms + data.actions[data.mask].numpy())
        ):
            break
        found = (by, known, state)
    assert found
    return found
