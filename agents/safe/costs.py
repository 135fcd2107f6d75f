"""A log's costs as agents learn from them, and a policy's expected cost from the log alone."""

import functools
import math
from typing import Literal, NamedTuple

import numpy as np
import torch

from stagewise.agents.base import Agent
from stagewise.agents.dosing.moves import LoggedRule
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.dosing.valuation import kernel_weights, leverage
from stagewise.agents.training import Training
from stagewise.agents.valuation import Figure
from stagewise.core.policy import Policy
from stagewise.core.utilities.arrays import Array
from stagewise.offline_data import Dataset
from stagewise.offline_data.nuisance.crossfit import Rows
from stagewise.offline_data.nuisance.dose_models import DoseOutcomes, block_rows, stage_blocks
from stagewise.offline_data.nuisance.learners import regressors
from stagewise.offline_data.nuisance.log import Log
from stagewise.offline_data.nuisance.models import Outcomes

_FOLDS = 2  # few, since every policy that is tried needs models of its own
_CURVED = regressors(boosting=False)[1]
Places = tuple[Rows, Rows]  # the patients and the stages of some decisions


class _Pooled(Agent):
    def _pools_stages(self) -> bool:
        return True


def cost_training(data: Dataset, agent: Agent) -> Training:
    """The log with each stage's cost as its reward, so that censoring is corrected for alike."""
    assert data.costs is not None
    of_costs = data.replace(rewards=data.costs, outcome=data.costs.sum(dim=1))
    kind = DoseTraining if data.doses else Training
    history: Literal["full", "current"] = "full" if agent.history == "full" else "current"
    return kind(of_costs, _Pooled(history=history, feedback="stage", seed=agent.seed), _FOLDS)


class _Ratios(NamedTuple):
    """For each of some decisions, how the policy compares with the log's."""

    weights: Array  # importance weights, with a mean of 1
    exposure: Array  # the mean square that such a weight should have, by the log's own policy


class CostModel:
    """Estimates of policies' costs on one log."""

    def __init__(self, data: Dataset, agent: Agent) -> None:
        assert data.costs is not None
        self._data, self._seed, self._costs = data, agent.seed, cost_training(data, agent)
        self._stages = int(data.lengths.max())
        self._variance = float(self._costs.rewards[self._costs.mask].var(correction=0))
        spent = (data.costs.cumsum(dim=1) - data.costs).numpy()
        self._spent = spent / (spent[data.mask].std() or 1)

    def estimate(self, policy: Policy) -> Figure:
        """Cross-fitted regressions of the cost to come, from the last stage backward.

        Their residuals correct them under importance weights, but only by half: a policy that was
        learned from this log follows the patients whose cost was low by luck. Over more than ten
        stages, neighbours share a model and are moved together.

        The standard error allows for how little the log shows of the policy. It grows with the
        weights that the policy's treatments should have, even if nobody happened to get them, and
        with how much more often than the log the policy is in each state. It is at least the half
        of the correction that was left out.
        """
        costs, data = self._costs, self._data
        if not costs.reward_scale:  # every stage costs the same, whatever is done
            return Figure(float(costs.raw_outcome.mean()), 0.0)
        if data.doses:
            target = data.doses.to_unit(policy.recommend(data)).nan_to_num().double().numpy()
        else:
            target = policy.probabilities(data).numpy()
        shifts, exposure, weights = self._forward(target)
        later, corrections, variance = np.zeros(len(data)), torch.zeros_like(costs.rewards), 0.0
        for block in reversed(stage_blocks(self._stages)):
            places, x = block_rows(costs.log, self._state, block)
            (patient, stage), own = places, torch.zeros_like(costs.rewards)
            own[block] = costs.rewards[block]
            own[block[-1]] = torch.from_numpy(costs.backup(block[-1], later))
            y, shift = costs.carried(own).numpy()[stage, patient], shifts[places]
            logged, wanted = self._to_come(places, x, y, target[places])
            # The block's first stage takes the model's value. The others add the policy's change.
            is_later, moves = stage > block[0], torch.zeros_like(own)
            moves.numpy()[stage, patient] = wanted - logged * is_later
            later = costs.carried(moves)[block[0]].numpy()
            corrections.numpy()[stage, patient] = (
                shift * (weights[places] - is_later) * (y - logged)
            )
            # Small residuals are no comfort where hardly one logged decision is like the policy's.
            unseen = min(1.0, float(exposure[places].mean()) / len(y))
            noise = (
                np.average(np.square(y - logged), weights=shift + 1e-12) + unseen * self._variance
            )
            variance += noise * (np.square(shift) @ (exposure[places] - is_later)) / len(data)
        terms = later + costs.carried(corrections)[0].numpy()
        half = float(terms.mean() - later.mean()) / 2
        error = max(math.sqrt(max(terms.var(), later.var() + variance) / len(data)), abs(half))
        return Figure((float(later.mean()) + half) / costs.reward_scale, error / costs.reward_scale)

    @property
    def is_narrow(self) -> bool:
        """Whether it is a log of doses that does not cover their ranges."""
        return bool(self._data.doses) and not self._rule.is_wide(self._costs.mask)

    def _state(self, log: Log, stage: int) -> Array:
        """A policy may act on its cost so far, so the models see that too."""
        return np.column_stack([self._spent[:, stage], self._costs._history(log, stage)])

    def _forward(self, target: Array) -> tuple[Array, Array, Array]:
        """`[n, T]` how much likelier each logged state is under the policy, and its `_Ratios`.

        That shift is the regression on the state of the last one, times its importance weight.
        """
        log = self._costs.log
        shifts, exposure, weights = (np.ones(log.mask.shape) for _ in range(3))
        for stage in range(self._stages):
            rows = log.mask[:, stage]
            if stage:
                x, y = self._state(log, stage)[rows], (shifts * weights)[rows, stage - 1]
                fitted = _CURVED.fit(x, y, np.ones(len(x)))(x).clip(min=0)
                shifts[rows, stage] = fitted / fitted.mean() if fitted.any() else 1
            ratios = self._ratios(rows, stage, target[rows, stage])
            weights[rows, stage], exposure[rows, stage] = ratios
        return shifts, exposure, weights

    def _ratios(self, rows: Rows, stage: int, wanted: Array) -> _Ratios:
        costs = self._costs
        given = costs.actions[stage].numpy()[rows]
        if isinstance(costs, DoseTraining):
            usual, spread = (part.numpy() for part in self._rule.band)
            weights = kernel_weights(given, wanted, costs.inverse_densities[stage].numpy()[rows])
            return _Ratios(weights, 1 + leverage((wanted - usual[stage, rows]) / spread))
        weights = wanted[np.arange(len(given)), given] / costs.propensities[stage].numpy()[rows]
        chances = costs.chances[stage].numpy()[rows].clip(min=1 / len(given))
        return _Ratios(weights / max(weights.mean(), 1e-12), (wanted**2 / chances).sum(axis=1))

    def _to_come(self, places: Places, x: Array, y: Array, wanted: Array) -> tuple[Array, Array]:
        """The fitted cost to come, after the logged treatment and after the policy's."""
        log, folds = self._costs.log, self._costs.folds[places[0]]
        if self._data.doses:
            doses = log.doses[places]
            model = DoseOutcomes(x, doses, y, folds, seed=self._seed)
            return model.predict(x, doses, folds), model.predict(x, wanted, folds)
        given, arms = log.actions[places], self._data.arms
        q = Outcomes(x, given, y, arms, folds, seed=self._seed).predict(x, folds)
        return q[np.arange(len(x)), given], (q * wanted).sum(axis=1)

    @functools.cached_property
    def _rule(self) -> LoggedRule:
        assert isinstance(self._costs, DoseTraining)
        return LoggedRule.of(self._costs)
