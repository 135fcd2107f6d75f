"""A log of doses as moves away from its own rule."""

import functools
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from stagewise.agents.dosing.clone import REACH, Band, Clone
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.ensembles import shuffled_rows
from stagewise.agents.policies.critic import Critic
from stagewise.agents.policies.layers import with_clock
from stagewise.agents.training import P
from stagewise.core.seeding import Noise, derive_seed
from stagewise.offline_data import Dataset
from stagewise.offline_data.features import Features, Scaling

_CLONE_STEPS = 2000


def cloned(training: DoseTraining, inputs: Tensor, kept: Clone | None = None) -> tuple[Clone, Band]:
    """A clone on `[T, n, width]` inputs, unless one is `kept`; and its band at each decision."""
    horizon, noise = len(inputs), Noise(derive_seed(training._agent.seed, "clone"))
    rows = shuffled_rows(training.mask, noise)
    states = with_clock(inputs, torch.arange(horizon)[:, None, None], horizon)[rows].float()
    doses, usual = training.actions[rows].float(), torch.zeros(training.actions.shape)
    unfitted = Clone.unfitted(doses, training.data.covariates.shape[2], horizon)
    clone = kept or unfitted.fit(states, doses, rows[0], noise, _CLONE_STEPS)
    usual[rows] = clone(states)
    training.info["spread around the clone"] = training.in_doses(clone.spread)
    return clone, Band(usual, clone.spread)


class LoggedRule(NamedTuple):
    """A log's clone, the units that it reads, and its `[T, n, d]` band."""

    clone: Clone
    scaling: Scaling
    band: Band

    @classmethod
    def of(cls, training: DoseTraining) -> Self:
        """On the current covariates and the last dose."""
        scaling = Scaling.fit(training.data, pooled=True)
        clone, band = cloned(training, Features(training.data, scaling).current)
        return cls(clone, scaling, band)

    def is_wide(self, mask: Tensor) -> bool:
        """Whether the band is the whole range at most of the decisions in `[T, n]`."""
        return self.band._replace(usual=self.band.usual[mask]).is_wide()

    def among(self, patients: Tensor) -> Self:
        """The same rule, for some of the log's patients."""
        return self._replace(band=self.band._replace(usual=self.band.usual[:, patients]))


class MoveTraining(DoseTraining):
    """`actions` are moves, and `propensities` their densities. The policies hold the clone."""

    def __init__(self, data: Dataset, agent: Any, rule: LoggedRule, reach: float = REACH) -> None:
        self.scaling = rule.scaling
        super().__init__(data, agent)
        self._band, self._reach, self.bounds = rule.band, reach, rule.clone.tensors
        self.actions = rule.band.moves(self.actions).clamp(-1, 1) * self.mask[..., None]

    @functools.cached_property
    def propensities(self) -> Tensor:
        widths = self._band.extent()[1].prod(dim=2)
        return self._densities() * widths.where(self.mask, 1)

    def policy(
        self, kind: type[P], tensors: dict[str, Tensor], critic: Critic | None = None, **config: Any
    ) -> P:
        return super().policy(kind, tensors, critic, reach=self._reach, **config)
