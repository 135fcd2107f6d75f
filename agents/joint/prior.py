"""Priors on coefficients that learn their own shape from all of them together."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

_STEP = 0.5  # damping
# The mixture's variances, as multiples of a first guess, and the weights that they start with.
_GRID = torch.tensor([1e-3, 0.1, 0.4, 1.6, 6.4, 25.6, 102.4], dtype=torch.float64)
_START = torch.tensor([0.45, 0.05, 0.1, 0.25, 0.14, 0.009, 0.001], dtype=torch.float64)
_PSEUDO_COUNTS = 10  # coefficients' worth of belief in those weights
_FIRST_ON = 0.7  # the chance that a group is on
_ROWS_OF_BELIEF = 30  # that each group is on as often as groups are in general
_LEAST_PRECISION = 0.1  # of the prior, as a share of that which the shrinkage alone implies
_LOG_MULTIPLES = torch.linspace(-5, 4, 28, dtype=torch.float64)  # of a dense prior's first guess
_GUESS_ERROR = 0.9  # the standard deviation of that logarithm


class Layout(NamedTuple):
    """What each of d coefficients is."""

    kind: Tensor  # [d] coefficients of one kind (such as "quadratic trend") share a distribution
    group: Tensor  # [d] coefficients of one group (a covariate) are switched off together
    scale: Tensor  # [d] a first guess at the variance


class DensePrior:
    """Every coefficient is a centred normal, whose variance is learned for its kind.

    `means` and `variances` are `[rows, d]`, with a row for each stage.
    """

    def __init__(self, layout: Layout, rows: int) -> None:
        self._layout = layout
        self._kinds = torch.nn.functional.one_hot(layout.kind).double()
        self.variances = layout.scale.expand(rows, -1).clone()
        self.means = torch.zeros_like(self.variances)
        self.missed = torch.zeros_like(self.variances)  # posterior variance that the two leave out

    def inherit(self, old: Self) -> None:
        """Take over from a prior on the first few coefficients."""
        self.variances[:, : old.variances.shape[1]] = old.variances
        self.means[:, : old.means.shape[1]] = old.means

    def rescale(self, factor: Tensor) -> None:
        """Follow coefficients that were multiplied by `factor`. Here they must follow the prior."""

    def update(self, score: Tensor, information: Tensor) -> None:
        """Learn from the data's evidence on each coefficient, `[rows, d]`.

        Without its own prior, coefficient b has log-likelihood score b - information b^2 / 2.
        """
        kind, scale, multiples = self._layout.kind, self._layout.scale, _LOG_MULTIPLES.exp()
        evidence = _log_likelihood(score, information, scale[:, None] * multiples).sum(dim=0)
        belief = self._kinds.T @ evidence - 0.5 * (_LOG_MULTIPLES / _GUESS_ERROR).square()
        learned = scale * (belief.softmax(dim=1) @ multiples)[kind]
        self.variances = torch.lerp(self.variances.log(), learned.log(), _STEP).exp()


class SparsePrior(DensePrior):
    """Each group is off or on; if on, each coefficient is a scale mixture of centred normals.

    The mixture weights are pooled by kind and the chance of being on by group, over all rows
    (stages). `means` and `variances` are the normal prior that gives the same posterior moments.
    """

    def __init__(self, layout: Layout, rows: int) -> None:
        super().__init__(layout, rows)
        self._grid = layout.scale[:, None] * _GRID  # [d, components]
        self._groups = torch.nn.functional.one_hot(layout.group).double()
        self._weights = _START.repeat(self._kinds.shape[1], 1)
        self._on = torch.full((self._groups.shape[1],), _FIRST_ON, dtype=torch.float64)

    def inherit(self, old: Self) -> None:
        super().inherit(old)
        self._weights[: len(old._weights)] = old._weights
        self._on[: len(old._on)] = old._on

    def rescale(self, factor: Tensor) -> None:
        self.means, self.variances = self.means * factor, self.variances * factor**2
        self.missed = self.missed * factor**2

    def update(self, score: Tensor, information: Tensor) -> None:
        layout, informed = self._layout, (information > 1e-9).double()
        log_likelihood = _log_likelihood(score, information, self._grid)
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
        spreads = self._grid / (1 + information[:, :, None] * self._grid)  # posterior variances
        shrinkage = (shares * spreads).sum(dim=2)
        mean = score * shrinkage
        variance = shrinkage + (score**2 * (shares * spreads**2).sum(dim=2) - mean**2)
        # A posterior wider than the likelihood would need a negative precision: cap it instead.
        precision = (1 / variance - information).maximum(
            _LEAST_PRECISION * (1 / shrinkage - information)
        )
        precision = precision.maximum(1 / self._grid[:, -1])
        self.missed = (variance - 1 / (precision + information)).clamp(min=0)
        shift = mean * (precision + information) - score
        shift = torch.lerp(self.means / self.variances, shift, _STEP)
        self.variances = 1 / torch.lerp(1 / self.variances, precision, _STEP)
        self.means = shift * self.variances


def _log_likelihood(score: Tensor, information: Tensor, variances: Tensor) -> Tensor:
    """`[rows, d, m]` the evidence for each of a coefficient's m prior `variances` `[d, m]`."""
    widened = 1 + information[:, :, None] * variances
    return 0.5 * (score[:, :, None] ** 2 * variances / widened - widened.log())
