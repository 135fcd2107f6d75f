"""A recurrent latent model: an LSTM whose state predicts what a treatment leads to."""

import math

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from stagewise.agents.latent.sequences import Schedule, Sequences, train
from stagewise.agents.policies.layers import Tensors, init_lstm, lstm
from stagewise.core.observation import one_hot
from stagewise.core.seeding import Noise, derive_seed

_RIDGE = 3.0  # on the squared weights, against a sum over decisions
# The covariates are many and the outcomes few, so the covariates' sum is scaled to this many.
_READINGS = 2.0


def fit_recurrent(
    sequences: Sequences, arms: int, hidden: int, schedule: Schedule
) -> tuple[Tensors, int]:
    """Maximise the likelihood of each stage's reward, its ending and the next covariates.

    `arms` is 0 for doses. It returns the tensors, and the gradient steps that they had.
    """
    noise, readings = Noise(derive_seed(schedule.seed, "recurrent")), sequences.readings.shape[2]
    terms = _terms(sequences.actions[:1, :1], arms).shape[2]
    risk = sequences.risk
    start = init_lstm(sequences.inputs.shape[2], hidden, noise) | {
        "outcomes.weight": torch.zeros(hidden, 2 * terms),
        "outcomes.common": torch.zeros(hidden, 2),
        "outcomes.bias": torch.zeros(2 * terms),
        "outcomes.level": torch.tensor([0, math.log(risk / (1 - risk))]),
        "next.weight": torch.zeros(hidden + readings + terms, readings),
    }

    def loss(tensors: Tensors, batch: Sequences, noise: Noise) -> Tensor:
        states, given = lstm(tensors, batch.inputs), _terms(batch.actions, arms)
        reward, ending = outcomes(tensors, states, given).unbind(dim=2)
        ended = binary_cross_entropy_with_logits(ending, batch.ended, reduction="none")
        own = (reward - batch.rewards).square() / 2 + ended * batch.at_risk
        after = torch.cat([states, batch.readings, given], dim=2)[:-1] @ tensors["next.weight"]
        missed = (after - batch.readings[1:]).square().mean(dim=2) * batch.mask[1:]
        return (own * batch.weights).sum() + _READINGS / 2 * missed.sum()

    def penalty(tensors: Tensors) -> Tensor:
        weights = [value for name, value in tensors.items() if name.endswith("weight")]
        return _RIDGE * torch.stack([value.square().sum() for value in weights]).sum()

    return train(start, loss, penalty, sequences, schedule)


def outcomes(tensors: Tensors, states: Tensor, given: Tensor | None = None) -> Tensor:
    """`[..., 2]` the reward and the log-odds of an ending. Without `given`, `[..., 2, arms]`."""
    by_term = (states @ tensors["outcomes.weight"] + tensors["outcomes.bias"]).unflatten(
        -1, (2, -1)
    )
    common = states @ tensors["outcomes.common"] + tensors["outcomes.level"]
    if given is None:
        return common[..., None] + by_term
    return common + (by_term * given[..., None, :]).sum(dim=-1)


def _terms(actions: Tensor, arms: int) -> Tensor:
    """`[T, n, terms]` the treatments' indicators, or the doses and their squares."""
    return one_hot(actions, arms) if arms else torch.cat([actions, actions**2], dim=2).float()
