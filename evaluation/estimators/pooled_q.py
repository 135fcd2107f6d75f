"""Fitted-Q evaluation (FQE) with one model for all stages.

Source: Le, Voloshin and Yue (2019), "Batch Policy Learning under Constraints". The regressor is the
extra-trees of Ernst, Geurts and Wehenkel (2005), with the stage as one more input.
"""

from typing import Any

import numpy as np

from stagewise.core.seeding import derive_seed
from stagewise.core.utilities.arrays import Array
from stagewise.evaluation.estimators.estimator import Estimand, PointEstimate, bootstrapped
from stagewise.evaluation.estimators.forest import Forest, resampling_weights
from stagewise.offline_data.nuisance.crossfit import Rows
from stagewise.offline_data.nuisance.log import Log

_TREES = (5, 5, 16)  # the forest is grown anew on the targets that the one before gave
_LEAF = 5
_PASSES = 5  # the most backups for each stage of the horizon; leaves may join several stages
_TOLERANCE = 1e-4  # of the rewards' spread


class _Decisions:
    """A log's decisions, patient by patient, as the forest sees them under a policy."""

    def __init__(self, log: Log, states: Array, target: Array, window: int, seed: int) -> None:
        self.log, (self.patient, self.stage) = log, log.mask.nonzero()
        agreed = np.pad(log.agreement(target).cumsum(axis=1), ((0, 0), (1, 0)))
        followed = agreed[:, :-1] - agreed[:, (np.arange(len(agreed.T) - 1) + 1 - window).clip(0)]
        parts = (states, log.memory, followed)
        self._states = np.column_stack([part[log.mask] for part in parts]).astype(np.float32)
        self._target, self._doses = target[log.mask], log.doses[log.mask]
        self._offsets = np.random.default_rng(seed).random(len(self.stage))
        self.logged = self._inputs(log.actions[log.mask])

    def _inputs(self, actions: Rows) -> Array:
        """With how likely the policy is to give an arm, or how far a dose is from the policy's."""
        if self._doses.shape[1]:
            logged, wanted = np.split(self._doses, 2, axis=1)
            doses = np.where(actions[:, None], wanted, logged)
            own = [doses, np.abs(doses - wanted)]
        else:
            chance = np.take_along_axis(self._target, actions[:, None], axis=1)
            own = [actions[:, None] == np.arange(self._target.shape[1]), chance]
        return np.concatenate([self._states, *own], axis=1, dtype=np.float32)

    def under_policy(self, forest: Forest) -> Any:
        """The membership of the policy's actions. The trees share out its probabilities evenly."""
        edges, leaves = self._target.cumsum(axis=1)[:, :-1], []
        for tree in range(len(forest)):
            draws = (self._offsets + tree / len(forest)) % 1
            leaves.append(forest.leaf(tree, self._inputs((draws[:, None] >= edges).sum(axis=1))))
        return forest.membership(np.stack(leaves, axis=1))


def fqe(estimand: Estimand) -> PointEstimate:
    """The mean of the first stage's Q, with the error of a bootstrap that keeps the splits."""
    fitted = estimand.fitted_log
    seed, window = derive_seed(fitted.seed, "fqe"), fitted.q_window
    source = own = _Decisions(
        fitted.source, fitted.states(fitted.train), estimand.source_target, window, seed
    )
    weights = starts = resampling_weights(len(fitted.source.mask), seed)
    if fitted.train is not None:
        own = _Decisions(fitted.log, fitted.states(), estimand.target, window, seed)
        starts = resampling_weights(len(fitted.data), derive_seed(seed, "starts"))
    log = source.log
    known, weights = ~log.censored[log.mask], weights[source.patient] * log.weights[log.mask, None]
    targets = log.rewards[:, ::-1].cumsum(axis=1)[:, ::-1][log.mask, None]
    for number, trees in enumerate(_TREES if log.goes_on.any() else _TREES[-1:]):
        x, y = source.logged[known], targets[known, 0]
        forest = Forest(x, y, trees, _LEAF, derive_seed(seed, number))
        policy, columns = source.under_policy(forest), None if trees == _TREES[-1] else 1
        logged = forest.membership(forest.leaves(source.logged))
        values, targets = _fixed_point(log, logged, policy, weights[:, :columns])
    first = (policy if own is source else own.under_policy(forest))[own.stage == 0] @ values
    return bootstrapped((starts * first).sum(axis=0) / starts.sum(axis=0))


def _fixed_point(log: Log, logged: Any, policy: Any, weights: Array) -> tuple[Array, Array]:
    """The leaves' values and each decision's Bellman target, for each column of `weights`."""
    rewards, goes_on = log.rewards[log.mask, None], np.flatnonzero(log.goes_on[log.mask])
    gather, after = logged.T.tocsr(), policy[goes_on + 1]
    sizes, targets = (gather @ weights).clip(min=1e-300), rewards.repeat(weights.shape[1], axis=1)
    for _ in range(_PASSES * log.mask.shape[1]):
        values, before = gather @ (weights * targets) / sizes, targets[goes_on]
        targets[goes_on] = rewards[goes_on] + after @ values
        if np.abs(targets[goes_on] - before).sum() <= _TOLERANCE * rewards.std() * before.size:
            break
    return values, targets
