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


def narrowed(scores: Tensor, allowed: Tensor | None) -> Tensor:
    """`only_allowed`; but where that leaves no score, the allowed treatments are all alike."""
    if allowed is None:
        return scores
    kept = only_allowed(scores, allowed)
    return kept.masked_fill(allowed & kept.isneginf().all(dim=-1, keepdim=True), 0)


def within(allowed: Tensor | None, preferred: Tensor | None) -> Tensor | None:
    """The allowed treatments that are also `preferred`; where there is none, all allowed ones."""
    if preferred is None:
        return allowed
    allowed = torch.ones_like(preferred) if allowed is None else allowed
    return allowed & (preferred | ~(allowed & preferred).any(dim=-1, keepdim=True))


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
