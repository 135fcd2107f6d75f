"""A model of one stage, and the value of the log's policy, as ensembles."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from stagewise.agents.counterfactual.decisions import REWARD, Decisions
from stagewise.agents.counterfactual.policy import cloned, standard
from stagewise.agents.decomposition import decomposed
from stagewise.agents.ensembles import MEMBERS, fitted, new_networks, predict
from stagewise.agents.policies.layers import Tensors
from stagewise.core.seeding import Noise

_LOG_SPREADS = (-4.0, 1.0)  # the range of a predicted spread's logarithm, in standard units


class Regression(NamedTuple):
    """An ensemble that predicts some numbers in their own units."""

    networks: Tensors
    centre: Tensor
    spread: Tensor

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
        return cls(fitted(start, loss, edges, noise, steps=steps, judged_by=error), centre, spread)

    def __call__(self, x: Tensor) -> Tensor:
        """`[members, b, k]` from `[members, b, inputs]`."""
        return self.centre + self.spread * predict(self.networks, x)[..., : len(self.centre)]


def inputs_of(clone: Tensors, states: Tensor, doses: Tensor, usual: Tensor) -> Tensor:
    """A narrow log's doses are nearly a function of the state, so their residuals are given too."""
    residuals = (doses - usual) / clone["residual_spread"]
    return torch.cat([states, standard(clone, doses), residuals], dim=-1)


def logged_inputs(clone: Tensors, log: Decisions) -> Tensor:
    """`inputs_of` the logged decisions."""
    return inputs_of(clone, log.states, log.doses, cloned(clone, log.states))


class Model(NamedTuple):
    """Each part has one member for each quarter of the patients, which that member left out."""

    change: Regression  # of the covariates
    payment: Regression  # the reward and the cost, and whether the episode ends
    value: Regression  # the reward and the cost to come, under the log's policy
    least: Tensor  # that was paid at a stage
    most: Tensor

    @classmethod
    def fit(cls, log: Decisions, clone: Tensors, totals: bool, noise: Noise, steps: int) -> Self:
        """With `totals`, a reward is known only as its episode's sum."""
        x, edges = logged_inputs(clone, log), log.edges(MEMBERS)
        paid, ends = log.paid.repeat(MEMBERS, 1, 1), log.ends[:, None].to(x)
        if totals:
            paid[..., REWARD] = _rewards(log, torch.cat([x, ends], dim=1), noise, steps)
        outcomes = torch.cat([paid, ends.expand(MEMBERS, -1, -1)], dim=2)
        even = torch.ones_like(log.weights)
        return cls(
            change=Regression.fit(x, log.changes, log.weights * log.goes_on, edges, noise, steps),
            payment=Regression.fit(x, outcomes, log.weights, edges, noise, steps),
            value=Regression.fit(log.states, log.to_come(paid), even, edges, noise, steps),
            least=paid.amin(dim=(0, 1)),
            most=paid.amax(dim=(0, 1)),
        )


def _rewards(log: Decisions, x: Tensor, noise: Noise, steps: int) -> Tensor:
    """`[members, rows]`. Patients who were followed to the end stand for the censored ones."""
    lasts = ~log.goes_on
    weights = log.to_come(lasts[:, None].to(x))[log.firsts, 0]
    return decomposed(x, log.stage[lasts] + 1, log.paid[lasts, REWARD], weights, noise, steps)
