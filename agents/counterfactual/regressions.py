"""Ensembles that predict some numbers, or the chance of an event."""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from stagewise.agents.ensembles import MEMBERS, fitted, new_networks, predict
from stagewise.agents.policies.layers import Tensors
from stagewise.core.seeding import Noise

_LOG_SPREADS = (-4.0, 1.0)  # the range of a predicted spread's logarithm, in standard units


class Regression(NamedTuple):
    """An ensemble that predicts some numbers, within the range that they had."""

    networks: Tensors
    centre: Tensor
    spread: Tensor
    least: Tensor
    most: Tensor

    @classmethod
    def fit(
        cls, x: Tensor, y: Tensor, weights: Tensor, edges: Tensor, noise: Noise, steps: int
    ) -> Self:
        """`y` is `[rows, k]`, or each member's own `[members, rows, k]`.

        The loss is a Gaussian likelihood in which each term is weighted by its predicted spread
        (Seitzer et al., 2022), so that neither the noisy rows nor the quiet ones take over.
        """
        y, shares = y.expand(MEMBERS, *y.shape[-2:]), weights / weights.sum().clamp(min=1e-12)
        centre = shares @ y.mean(dim=0)
        spread = (shares @ (y - centre).square().mean(dim=0)).sqrt()
        least, most = y.amin(dim=(0, 1)), y.amax(dim=(0, 1))
        y, count = (y - centre) / spread.clamp(min=1e-6), len(centre)

        def misses(networks: Tensors, rows: Tensor) -> tuple[Tensor, Tensor]:
            means, logs = predict(networks, x[rows]).chunk(2, dim=2)
            wanted = y.gather(1, rows[..., None].expand(-1, -1, count))
            return (means - wanted).square(), logs.clamp(*_LOG_SPREADS)

        def loss(networks: Tensors, rows: Tensor) -> Tensor:
            squares, logs = misses(networks, rows)
            terms = (squares * (-2 * logs).exp() / 2 + logs) * logs.detach().exp()
            return terms.mean(dim=2) * weights[rows]

        def error(networks: Tensors, rows: Tensor) -> Tensor:
            return misses(networks, rows)[0].mean(dim=2) * weights[rows]

        start = new_networks(MEMBERS, x.shape[1], 2 * count, noise, x)
        networks = fitted(start, loss, edges, noise, steps=steps, judged_by=error)
        return cls(networks, centre, spread, least, most)

    def __call__(self, x: Tensor) -> Tensor:
        """`[members, b, k]` from `[members, b, inputs]`."""
        standard = predict(self.networks, x)[..., : len(self.centre)]
        return (self.centre + self.spread * standard).clamp(self.least, self.most)


class Chance(NamedTuple):
    """An ensemble of logistic regressions. It has no networks if the event never happened."""

    networks: Tensors | None
    level: Tensor  # the event's log odds over all rows

    @classmethod
    def fit(
        cls, x: Tensor, events: Tensor, weights: Tensor, edges: Tensor, noise: Noise, steps: int
    ) -> Self:
        """`events` are `[rows]`, each 0 or 1."""
        level = (weights @ events / weights.sum().clamp(min=1e-12)).logit(eps=1e-6)
        if not events.any():
            return cls(None, level)

        def loss(networks: Tensors, rows: Tensor) -> Tensor:
            odds = level + predict(networks, x[rows])[..., 0]
            return binary_cross_entropy_with_logits(
                odds, events[rows], weights[rows], reduction="none"
            )

        start = new_networks(MEMBERS, x.shape[1], 1, noise, x)
        return cls(fitted(start, loss, edges, noise, steps=steps), level)

    def __call__(self, x: Tensor) -> Tensor:
        """`[members, b, 1]` from `[members, b, inputs]`."""
        if self.networks is None:
            return torch.zeros_like(x[..., :1])
        return (self.level + predict(self.networks, x)).sigmoid()
