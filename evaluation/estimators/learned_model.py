"""A model of the environment, learned from a log, that can be stepped like a simulator.

A step is a regression plus the residual of a similar logged decision, its donor, which is drawn
from the same leaf of a forest. Whatever takes few values is the donor's own, so a finite problem
stays among its states, and endings and masks agree with the rest.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stagewise.agents.planning.empirical_model import states_repeat
from stagewise.core.seeding import derive_seed
from stagewise.core.utilities.arrays import Array
from stagewise.evaluation.estimators.fitted_log import FittedLog
from stagewise.evaluation.estimators.forest import Forest
from stagewise.offline_data.nuisance.crossfit import Rows
from stagewise.offline_data.nuisance.dose_models import DoseOutcomes
from stagewise.offline_data.nuisance.learners import marginal_ridge
from stagewise.offline_data.nuisance.models import Outcomes

_LEVELS = 10  # a column with no more values than this is not regressed
_FEWEST = 50  # decisions, for a stage to have a model of its own
_MOST_ROWS, _MOST_PRODUCTS = 20_000, 300
_TREES, _LEAF = 4, 4
_PENALTIES = np.logspace(-6, 2, 9)


class Moved(NamedTuple):
    """What a step of the model led to."""

    reward: Array
    covariates: Array
    ended: Rows
    allowed: Rows | None


class _Donors:
    """Some logged decisions, to be drawn by their likeness to new ones."""

    def __init__(self, rows: Rows, x: Array, y: Array, weights: Array, seed: int) -> None:
        self._forest = Forest(x[rows], y[rows], _TREES, _LEAF, seed)
        leaves = self._forest.leaves(x[rows]).ravel()
        order = leaves.argsort(kind="stable")
        self._leaves, self._rows = leaves[order], rows[order // _TREES]
        self._edges = np.append(0, weights[self._rows].cumsum())

    def draw(self, x: Array, rng: np.random.Generator) -> Rows:
        leaf = self._forest.leaves(x)[np.arange(len(x)), rng.integers(_TREES, size=len(x))]
        first, last = (np.searchsorted(self._leaves, leaf, side) for side in ("left", "right"))
        spot = self._edges[first] + rng.random(len(x)) * (self._edges[last] - self._edges[first])
        return self._rows[(np.searchsorted(self._edges, spot) - 1).clip(first, last - 1)]


class LearnedModel:
    """An ensemble, each of whose `members` was fitted without one fold of the patients.

    States are those of `FittedLog.states`, and covariates those of `FittedLog.as_seen`. Actions are
    indices, or doses from -1 to 1.
    """

    def __init__(self, fitted: FittedLog) -> None:
        data, log = fitted.train or fitted.data, fitted.source
        self._fitted, self._horizon = fitted, data.horizon
        patient, self._stage = (log.mask & ~log.censored).nonzero()
        here, after = (patient, self._stage), (patient, (self._stage + 1) % data.horizon)
        self._folds, self._weights = log.folds[patient], log.weights[here]
        self._goes_on, self.members = log.goes_on[here], np.unique(self._folds).tolist()
        self._allowed = None if data.allowed is None else data.allowed.numpy()[after]
        states = fitted.states(fitted.train)[here]
        covariates = fitted.as_seen(data.covariates).numpy()
        actions = log.doses[here][:, : data.doses.count] if data.doses else log.actions[here]

        seen, self._next = covariates[log.mask], covariates[after]
        self._range = (seen.min(axis=0), seen.max(axis=0))
        self._regressed = np.array([len(np.unique(column)) > _LEVELS for column in seen.T])
        self._regressed &= not states_repeat(data)
        self._mean_reward = self._fit_rewards(states, actions, log.rewards[here])
        self._surprise = log.rewards[here] - self._mean_reward(states, actions, self._folds)

        terms, x = self._terms(states, actions), self._inputs(states, actions)
        self._drift, self._donors = {}, {}
        changes = (self._next - covariates[here])[:, self._regressed]
        for member in self.members:
            kept = (self._folds != member) | (len(self.members) == 1)
            drift = _linear(*(part[kept & self._goes_on] for part in (terms, changes)))
            self._drift[member] = (drift, changes - drift(terms))
            self._donors[member] = self._fit_donors(x, kept, member)

    def step(
        self, member: int, covariates: Array, states: Array, actions: Rows, rng: np.random.Generator
    ) -> Moved:
        """One stage for a batch of patients, who are all at the same stage."""
        last = states[0, -1] == self._horizon - 1
        donor = self._donors[member][int(last)].draw(self._inputs(states, actions), rng)
        reward = self._mean_reward(states, actions, np.full(len(states), member))
        (drift, residuals), after = self._drift[member], self._next[donor]
        change = drift(self._terms(states, actions)) + residuals[donor]
        after[:, self._regressed] = covariates[:, self._regressed] + change
        allowed = None if self._allowed is None else self._allowed[donor]
        ended = ~self._goes_on[donor] | last
        return Moved(reward + self._surprise[donor], after.clip(*self._range), ended, allowed)

    def _codes(self, actions: Rows) -> Array:
        return actions if actions.ndim == 2 else np.eye(self._fitted.data.arms)[actions]

    def _inputs(self, states: Array, actions: Rows) -> Array:
        return np.column_stack([states, self._codes(actions)])

    def _terms(self, states: Array, actions: Rows) -> Array:
        """Those of the linear model of the next covariates."""
        codes, x = self._codes(actions), states[:, :-1]
        if codes.shape[1] * x.shape[1] > _MOST_PRODUCTS:
            return np.column_stack([x, codes])
        return np.column_stack([x, codes, (codes[:, :, None] * x[:, None]).reshape(len(x), -1)])

    def _fit_donors(self, x: Array, kept: Rows, member: int) -> list[_Donors]:
        """Those for any stage but the last, and for the last, whose ending tells nothing."""
        after = self._next.copy()
        after[:, self._regressed] = self._drift[member][1]
        after = np.column_stack([after, *([] if self._allowed is None else [self._allowed])])
        if self._goes_on.any():
            after = (after - after[self._goes_on].mean(axis=0)) * self._goes_on[:, None]
        y = np.column_stack([self._surprise, self._goes_on, after])
        y /= y.std(axis=0) + 1e-12
        y[:, :2] *= np.sqrt(after.shape[1])  # each counts as much as the whole next state
        last = self._stage == self._horizon - 1
        during, final = kept & ~last, kept & (last | ((kept & last).sum() < _FEWEST))
        seed = derive_seed(self._fitted.seed, "donors", member)
        return [
            _Donors(np.flatnonzero(rows), x, response, self._weights, seed)
            for rows, response in ((during if during.any() else kept, y), (final, y[:, 0]))
        ]

    def _fit_rewards(self, states: Array, actions: Rows, rewards: Array) -> Callable[..., Array]:
        """One model for all stages or one for each, whichever predicts held-out patients better."""
        if len(np.unique(rewards)) <= _LEVELS:
            return lambda states, actions, folds: np.zeros(len(states))
        groupings = [np.zeros(self._horizon, int)]
        if self._horizon > 1 and np.bincount(self._stage, None, self._horizon).min() >= _FEWEST:
            groupings.append(np.arange(self._horizon))
        fits = [self._by_group(groups, states, actions, rewards) for groups in groupings]
        return min(fits, key=lambda fit: np.sum((fit(states, actions, self._folds) - rewards) ** 2))

    def _by_group(
        self, groups: Rows, states: Array, actions: Rows, rewards: Array
    ) -> Callable[..., Array]:
        fitted, models = self._fitted, dict[int, Callable[..., Array]]()
        for group in np.unique(groups).tolist():
            rows = np.flatnonzero(groups[self._stage] == group)
            rows = np.random.default_rng(fitted.seed).permutation(rows)[:_MOST_ROWS]
            known, folds = (states[rows], actions[rows], rewards[rows]), self._folds[rows]
            options = {"weights": self._weights[rows], "model": fitted.outcome_model}
            options |= {"seed": fitted.seed}
            models[group] = (
                DoseOutcomes(*known, folds, **options).predict
                if fitted.data.doses
                else Outcomes(*known, fitted.data.arms, folds, **options).predict_given
            )

        def predict(states: Array, actions: Rows, folds: Rows) -> Array:
            own, found = groups[states[:, -1].astype(int)], np.zeros(len(states))
            for group in np.unique(own).tolist():
                rows = own == group
                found[rows] = models[group](states[rows], actions[rows], folds[rows])
            return found

        return predict


def _linear(x: Array, y: Array) -> Callable[[Array], Array]:
    """A ridge regression of each column of `y`."""
    if not y.size:
        return lambda new: np.zeros((len(new), y.shape[1]))
    centre, level = x.mean(axis=0), y.mean(axis=0)
    slopes = marginal_ridge(x - centre, y - level, _PENALTIES, len(x) - 1)
    return lambda new: level + (new - centre) @ slopes
