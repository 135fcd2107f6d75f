"""A sparse prior on coefficients that learns its own shape from all of them together."""

from typing import NamedTuple

import torch
from torch import Tensor

_STEP = 0.5  # damping
# The mixture's variances, as multiples of a first guess, and the weights that they start with.
_GRID = torch.tensor([1e-3, 0.1, 0.4, 1.6, 6.4, 25.6, 102.4], dtype=torch.float64)
_START = torch.tensor([0.45, 0.05, 0.1, 0.25, 0.14, 0.009, 0.001], dtype=torch.float64)
_PSEUDO_COUNTS = 10  # coefficients' worth of belief in those weights
_FIRST_ON = 0.7  # the chance that a group is on
_ROWS_OF_BELIEF = 30  # that each group is on as often as groups are in general
_LEAST_PRECISION = 0.2  # of the prior, as a share of that which the shrinkage alone implies


class Layout(NamedTuple):
    """What each of d coefficients is."""

    kind: Tensor  # [d] coefficients of one kind (such as "quadratic trend") share a distribution
    group: Tensor  # [d] coefficients of one group (a covariate) are switched off together
    scale: Tensor  # [d] a first guess at the variance


class SparsePrior:
    """Each group is off or on; if on, each coefficient is a scale mixture of centred normals.

    The mixture weights are pooled by kind and the chance of being on by group, over all rows
    (stages). `means` and `variances` are the normal prior that gives the same posterior moments.
    """

    def __init__(self, layout: Layout, rows: int, adaptive: bool = True) -> None:
        self._layout, self._adaptive = layout, adaptive
        self._grid = layout.scale[:, None] * _GRID  # [d, components]
        self._kinds = torch.nn.functional.one_hot(layout.kind).double()
        self._groups = torch.nn.functional.one_hot(layout.group).double()
        self._weights = _START.repeat(self._kinds.shape[1], 1)
        self._on = torch.full((self._groups.shape[1],), _FIRST_ON, dtype=torch.float64)
        self.variances = layout.scale.expand(rows, -1).clone()
        self.means = torch.zeros_like(self.variances)

    def inherit(self, old: "SparsePrior") -> None:
        """Take over from a prior on the first few coefficients."""
        self.variances[:, : old.variances.shape[1]] = old.variances
        self.means[:, : old.means.shape[1]] = old.means
        self._weights[: len(old._weights)] = old._weights
        self._on[: len(old._on)] = old._on

    def update(self, score: Tensor, information: Tensor) -> None:
        """Learn from the data's evidence on each coefficient, `[rows, d]`.

        Without its own prior, coefficient b has log-likelihood score b - information b^2 / 2.
        """
        if not self._adaptive:
            return
        layout, informed = self._layout, (information > 1e-9).double()
        widened = 1 + information[:, :, None] * self._grid
        log_likelihood = 0.5 * (score[:, :, None] ** 2 * self._grid / widened - widened.log())
        peak = log_likelihood.amax(dim=2, keepdim=True)
        likelihood = (log_likelihood - peak).exp()
        for _ in range(3):  # expectation maximisation, with the starting weights as pseudo-counts
            joint = likelihood * self._weights[layout.kind]
            total = joint.sum(dim=2, keepdim=True)
            shares = joint / total
            gain = ((total.log() + peak)[:, :, 0] - log_likelihood[:, :, 0]) @ self._groups
            on = (gain + self._on.logit()).sigmoid()
            active = on[:, layout.group]
            counts = self._kinds.T @ (shares * (active * informed)[:, :, None]).sum(dim=0)
            counts = counts + _PSEUDO_COUNTS * _START
            self._weights = counts / counts.sum(dim=1, keepdim=True)
            self._on = (on.sum(dim=0) + _ROWS_OF_BELIEF * on.mean() + 0.05) / (
                len(on) + _ROWS_OF_BELIEF + 0.1
            )
        shares = shares * active[:, :, None]
        shares[:, :, 0] += 1 - active
        spreads = self._grid / widened  # each component's posterior variance
        shrinkage = (shares * spreads).sum(dim=2)
        mean = score * shrinkage
        variance = shrinkage + (score**2 * (shares * spreads**2).sum(dim=2) - mean**2)
        # A posterior wider than the likelihood would need a negative precision: cap it instead.
        precision = (1 / variance - information).maximum(
            _LEAST_PRECISION * (1 / shrinkage - information)
        )
        precision = precision.maximum(1 / self._grid[:, -1])
        shift = mean * (precision + information) - score
        shift = torch.lerp(self.means / self.variances, shift, _STEP)
        self.variances = 1 / torch.lerp(1 / self.variances, precision, _STEP)
        self.means = shift * self.variances
