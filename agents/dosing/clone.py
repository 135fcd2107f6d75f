"""The doses that a log's policy gives on average, and how far the log strays from them."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from stagewise.agents.ensembles import fit_one, predict_all
from stagewise.agents.policies.fitted import prefixed
from stagewise.agents.policies.layers import Tensors
from stagewise.core.seeding import Noise

REACH = 3.0  # how far a policy may move from the clone, in the log's spread around it
_LEAST_SPREAD = 1e-4  # of doses from -1 to 1, so that a dose which never varies can be scaled
_PHASES = 8  # the most parts of an episode that get a rule of their own
_PHASE_SIZE = 3  # of a phase's indicator, so that it is not lost among standardised inputs


class Band(NamedTuple):
    """The doses that a log supports in some states: those within reach of its usual ones.

    A *move* is a dose on the scale where the band is from -1 to 1. Where a log's doses vary over
    all of their range, so does the band, and a move is the dose itself.
    """

    usual: Tensor  # [..., d]
    spread: Tensor  # [d]

    def extent(self) -> tuple[Tensor, Tensor]:
        """Its middle and its half-width."""
        low = (self.usual - REACH * self.spread).clamp(min=-1)
        high = (self.usual + REACH * self.spread).clamp(max=1)
        return (low + high) / 2, (high - low) / 2

    def is_wide(self) -> bool:
        """Whether it is the whole range in most of the states."""
        return bool((self.extent()[1] >= 1).all(dim=-1).float().mean() > 0.5)

    def moves(self, doses: Tensor) -> Tensor:
        """Those that give these doses."""
        middle, half_width = self.extent()
        return (doses - middle) / half_width

    def doses(self, moves: Tensor, reach: float = REACH) -> Tensor:
        """Those of some moves, at most `reach` times the spread from the usual ones."""
        middle, half_width = self.extent()
        furthest = reach * self.spread
        return (middle + half_width * moves).clamp(self.usual - furthest, self.usual + furthest)


def overreach(squared_moves: float, patients: int) -> float:
    """Above 1, a policy is so far from the log's that not one logged episode could be its own.

    `squared_moves` is D, an episode's sum of squared distances from the clone, in the log's spread.
    The episode's importance weight then has a variance of D + D^2 / 2 or more. This is the distance
    as a multiple of the one at which that variance equals the number of patients.
    """
    return math.sqrt(squared_moves / (math.sqrt(1 + 2 * patients) - 1))


class Clone(NamedTuple):
    """A network from states to doses from -1 to 1.

    A state begins with so many standardised `covariates`, and ends in the clock.
    """

    tensors: Tensors
    covariates: int
    horizon: int

    @classmethod
    def unfitted(cls, doses: Tensor, covariates: int, horizon: int) -> Self:
        """One that knows only the mean and the spread of `[rows, d]` doses."""
        spread = doses.std(dim=0, correction=0).clamp(min=_LEAST_SPREAD)
        return cls({"dose_mean": doses.mean(dim=0), "dose_spread": spread}, covariates, horizon)

    def fit(self, states: Tensor, doses: Tensor, stages: Tensor, noise: Noise, steps: int) -> Self:
        """A copy that is fitted to `shuffled_rows` of a log."""
        network = fit_one(self._inputs(states), self.standard(doses), stages, noise, steps)
        clone = self._replace(tensors=self.tensors | prefixed("clone.", network))
        spread = (doses - clone(states)).square().mean(dim=0).sqrt()
        clone.tensors["residual_spread"] = spread.clamp(min=_LEAST_SPREAD)
        return clone

    @property
    def spread(self) -> Tensor:
        """`[d]` the standard deviation of the logged doses around the clone's."""
        return self.tensors["residual_spread"]

    def standard(self, doses: Tensor) -> Tensor:
        """Doses in units of their spread over the whole log."""
        return (doses - self.tensors["dose_mean"]) / self.tensors["dose_spread"]

    def __call__(self, states: Tensor) -> Tensor:
        predicted = predict_all(self.tensors, self._inputs(states), "clone.")[0]
        return (self.tensors["dose_mean"] + self.tensors["dose_spread"] * predicted).clamp(-1, 1)

    def band(self, states: Tensor) -> Band:
        """The doses within reach of the clone's."""
        return Band(self(states), self.spread)

    @property
    def width(self) -> int:
        """The number of a state's inputs, less the clock."""
        phases = min(self.horizon, _PHASES)
        return self.tensors["clone.linear"].shape[1] - phases * (1 + self.covariates) - 1

    def _inputs(self, states: Tensor) -> Tensor:
        """A network would be slow to learn from the clock alone that each stage has its own rule.

        So it is also given each stage's share in some phases, and their products with covariates.
        """
        count = min(self.horizon, _PHASES)
        place = (states[..., -1:] + 1) / 2 * self.horizon * (count - 1) / max(self.horizon - 1, 1)
        phases = (1 - (place - torch.arange(count, device=states.device)).abs()).relu()
        products = phases[..., None] * states[..., None, : self.covariates]
        return torch.cat([states, _PHASE_SIZE * phases, products.flatten(-2)], dim=-1)
