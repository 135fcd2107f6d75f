"""What the classic problems with two treatments share."""

import math

import torch
from torch import Tensor


def by_arm(untreated: Tensor, gain: Tensor) -> Tensor:
    """`[n, 2]` values, from that of treatment 0 and what treatment 1 adds."""
    return torch.stack([untreated, untreated + gain], dim=1)


def chances(treated: Tensor) -> Tensor:
    """`[n, 2]` probabilities, from that of treatment 1."""
    return torch.stack([1 - treated, treated], dim=1)


def positive_part(mean: Tensor) -> Tensor:
    """E max(Z, 0) for a normal Z with standard deviation 1."""
    below = 0.5 * (1 + (mean / math.sqrt(2)).erf())
    return mean * below + (-0.5 * mean.square()).exp() / math.sqrt(2 * math.pi)
