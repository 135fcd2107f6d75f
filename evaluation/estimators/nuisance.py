"""The models behind off-policy estimates: the behaviour policy, and the target policy's Q."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from stagewise.core.policy import Policy
from stagewise.offline_data import Dataset
from stagewise.offline_data.features import Features, Scaling

Array = NDArray[np.float64]
Rows = NDArray[Any]


class Log(NamedTuple):
    """Logged patients beside what the target policy would have done. Arrays are `[n, T, ...]`."""

    current: Array  # standardised covariates and previous treatment
    actions: Rows
    mask: Rows
    rewards: Array  # the total at the last stage, if stage rewards were not logged
    target: Array  # [n, T, arms] the policy's probabilities

    @classmethod
    def of(cls, policy: Policy, data: Dataset, scaling: Scaling) -> "Log":
        """Replay `policy` on `data`."""
        current = Features(data, scaling).current.transpose(0, 1)
        tensors = (
            data.actions,
            data.mask,
            data._arrays().paid_rewards(None),
            policy.probabilities(data),
        )
        return cls(current.numpy(), *(tensor.numpy() for tensor in tensors))

    def take(self, rows: Rows) -> "Log":
        """Some of the patients."""
        return Log(*(array[rows] for array in self))

    def logged(self, by_arm: Array) -> Array:
        """The entries of `[n, T, arms]` that belong to the logged actions."""
        return np.take_along_axis(by_arm, self.actions[:, :, None], axis=2)[:, :, 0]

    @property
    def agreement(self) -> Array:
        """The policy's probability of each logged action; 1 in padding."""
        return np.where(self.mask, self.logged(self.target), 1.0)


def fit_propensities(train: Log, test: Log, model: Any) -> Array:
    """`[n, T]` probabilities of `test`'s logged actions, by models of `train`."""
    chances = np.ones_like(test.target)
    for stage, rows in enumerate(train.mask.T):
        x, given = train.current[rows, stage], train.actions[rows, stage]
        x, given, new = map(torch.from_numpy, (x, given, test.current[:, stage]))
        chances[:, stage] = estimate_propensities(x, given, chances.shape[2], new, model).numpy()
    return np.where(test.mask, test.logged(chances), 1.0)


def fit_q(train: Log, test: Log, full_history: bool, model: Any) -> Array:
    """`[n, T, arms]` Q of the target policy for `test`, by backward regression on `train`.

    Besides the history, the regressions are told what the policy would do, so that even a linear
    one can learn what following it is worth.
    """
    values, later = np.zeros_like(test.target), np.zeros(len(train.mask))
    for stage in reversed(range(values.shape[1])):
        (x, marks), (new, _) = (_inputs(log, stage, full_history) for log in (train, test))
        response, present = train.rewards[:, stage] + later, train.mask[:, stage]
        later = np.zeros_like(later)
        for arm in range(values.shape[2] if present.any() else 0):
            rows = present & (train.actions[:, stage] == arm)
            rows = rows if rows.any() else present
            predict = _regress(x[rows], response[rows], marks, model)
            later += train.target[:, stage, arm] * predict(x)
            values[:, stage, arm] = predict(new) * test.mask[:, stage]
    return values


def _inputs(log: Log, stage: int, full_history: bool) -> tuple[Array, int]:
    """Regressors, and how many of the first ones describe the policy."""
    first = 0 if full_history else stage
    marks = np.column_stack([log.target[:, stage, 1:], log.agreement[:, first:stage]])
    history = log.current[:, first : stage + 1].reshape(len(marks), -1)
    return np.column_stack([marks, history]), marks.shape[1]


def _regress(x: Array, y: Array, marks: int, model: Any) -> Callable[[Array], Array]:
    if model is not None:
        from sklearn.base import clone

        return clone(model).fit(x, y).predict
    # Ridge. Shrinking the policy's columns would pull the estimate toward the behaviour's value.
    penalty = np.where(np.arange(x.shape[1]) < marks, 0.1, x.shape[1])
    centre, level = x.mean(axis=0), y.mean()
    x = x - centre
    slopes = np.linalg.solve(x.T @ x + np.diag(penalty), x.T @ (y - level))
    return lambda new: level + (new - centre) @ slopes
