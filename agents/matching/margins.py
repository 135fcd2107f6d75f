"""From a rule's outputs to how far it prefers each logged treatment."""

import copy
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from stagewise.agents.training import Training
from stagewise.core.observation import one_hot

_NEVER = -1e4  # a score that softmax treats as minus infinity, without NaN gradients


class Margins:
    """A rule has one output with two arms, f, and otherwise one for each arm.

    Its margin is the log-odds of the logged treatment among the available ones. With two arms that
    is the paper's A f. Without a decision it is 0.
    """

    def __init__(self, training: Training, place: Callable[[Tensor], Tensor]) -> None:
        self._binary = training.arms == 2
        self._signs = place(training.signs if self._binary else training.decided)
        self._barred = place(_NEVER * ~training.available)
        self._given = place(one_hot(training.actions, training.arms))

    def of(self, patients: Tensor) -> Self:
        """The same for some of the patients."""
        clone, parts = copy.copy(self), (self._signs, self._barred, self._given)
        clone._signs, clone._barred, clone._given = (x.index_select(1, patients) for x in parts)
        return clone

    def __call__(self, outputs: Tensor) -> Tensor:
        """`[T, n]` from `[T, n, outputs]`."""
        if self._binary:
            return self._signs * outputs[:, :, 0]
        others = (outputs + self._barred + _NEVER * self._given).logsumexp(dim=2)
        return self._signs * ((outputs * self._given).sum(dim=2) - others)

    def probabilities(self, outputs: Tensor) -> Tensor:
        """`[T, n, arms]`: the rule, made smooth."""
        if self._binary:
            treated = (outputs[:, :, 0] + self._barred[:, :, 1] - self._barred[:, :, 0]).sigmoid()
            return torch.stack([1 - treated, treated], dim=2)
        return (outputs + self._barred).softmax(dim=2)
