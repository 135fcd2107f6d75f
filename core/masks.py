"""Allowed treatments: booleans with the arms on the last axis, or None if all are allowed."""

import math

import torch
from torch import Tensor


def uniform_over(allowed: Tensor) -> Tensor:
    """Probabilities that are equal among the allowed treatments."""
    return allowed / allowed.sum(dim=-1, keepdim=True).clamp(min=1)


def as_given(probabilities: Tensor, allowed: Tensor | None) -> Tensor:
    """What patients receive: a forbidden pick is replaced by an allowed treatment at random."""
    if allowed is None:
        return probabilities
    forbidden = (probabilities * ~allowed).sum(dim=-1, keepdim=True)
    return (probabilities + forbidden / allowed.sum(dim=-1, keepdim=True).clamp(min=1)) * allowed


def only_allowed(scores: Tensor, allowed: Tensor | None) -> Tensor:
    """`scores`, with minus infinity for the forbidden treatments."""
    return scores if allowed is None else scores.masked_fill(~allowed, -math.inf)


def has_choice(allowed: Tensor) -> Tensor:
    """Where a decision is really made, because more than one treatment is allowed."""
    return allowed.sum(dim=-1) > 1


def pick(by_arm: Tensor, action: Tensor) -> Tensor:
    """The entries of `[..., arms]` that belong to the treatments `[...]`."""
    return by_arm.gather(-1, action[..., None])[..., 0]


def sample(weights: Tensor, uniform: Tensor) -> Tensor:
    """A treatment for each row of `weights` `[n, arms]`, from one uniform draw each."""
    cumulative = weights.cumsum(dim=1)
    return torch.le(cumulative[:, :-1], (uniform * cumulative[:, -1])[:, None]).sum(dim=1)


def is_distribution(probabilities: Tensor) -> Tensor:
    """`[n]` whether each row is a distribution."""
    return (probabilities.amin(dim=1) >= 0) & ((probabilities.sum(dim=1) - 1).abs() < 1e-4)
