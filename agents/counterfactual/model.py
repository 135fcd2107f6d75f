"""A model of one stage, and the value of the log's policy, as ensembles."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from stagewise.agents.counterfactual.decisions import REWARD, Decisions
from stagewise.agents.counterfactual.regressions import Chance, Regression
from stagewise.agents.decomposition import decomposed
from stagewise.agents.dosing.clone import Clone
from stagewise.agents.ensembles import MEMBERS, patient_edges
from stagewise.core.seeding import Noise


def inputs_of(clone: Clone, states: Tensor, doses: Tensor, usual: Tensor) -> Tensor:
    """A narrow log's doses are nearly a function of the state, so their residuals are given too."""
    return torch.cat([states, clone.standard(doses), (doses - usual) / clone.spread], dim=-1)


def logged_inputs(clone: Clone, log: Decisions) -> Tensor:
    """`inputs_of` the logged decisions."""
    return inputs_of(clone, log.states, log.doses, clone(log.states))


class Model(NamedTuple):
    """Each part has one member for each quarter of the patients, which that member left out."""

    change: Regression  # of the covariates
    ending: Chance
    payment: Regression  # the reward and the cost of a stage that the episode survives
    last_payment: Tensor  # [members, 1, 2] their means at one that it does not
    value: Regression  # the reward and the cost to come, under the log's policy

    @classmethod
    def fit(cls, log: Decisions, clone: Clone, totals: bool, noise: Noise, steps: int) -> Self:
        """With `totals`, a reward is known only as its episode's sum."""
        x, edges = logged_inputs(clone, log), patient_edges(log.stage, MEMBERS)
        paid, ends = log.paid.repeat(MEMBERS, 1, 1), log.ends.to(x)
        if totals:
            paid[..., REWARD] = _rewards(log, x, noise, steps)
        even, ended = torch.ones_like(log.weights), log.weights * ends
        return cls(
            change=Regression.fit(x, log.changes, log.weights * log.goes_on, edges, noise, steps),
            ending=Chance.fit(x, ends, log.weights, edges, noise, steps),
            payment=Regression.fit(x, paid, log.weights - ended, edges, noise, steps),
            last_payment=(ended @ paid)[:, None] / ended.sum().clamp(min=1e-12),
            value=Regression.fit(log.states, log.to_come(paid), even, edges, noise, steps),
        )


def _rewards(log: Decisions, x: Tensor, noise: Noise, steps: int) -> Tensor:
    """`[members, rows]`. Patients who were followed to the end stand for the censored ones."""
    lasts = ~log.goes_on
    weights = log.to_come(lasts[:, None].to(x))[log.firsts, 0]
    lengths, totals = log.stage[lasts] + 1, log.paid[lasts, REWARD]
    return decomposed(x, log.ends, lengths, totals, weights, noise, steps)
