"""Telling equal rows of numbers apart quickly."""

import numpy as np
import torch
from torch import Tensor


def multipliers(columns: int) -> Tensor:
    """Odd 63-bit numbers for `row_keys`. Keys are comparable only under the same ones."""
    return torch.from_numpy(2 * np.random.default_rng(0).integers(2**62, size=columns) + 1)


def row_keys(rows: Tensor, by: Tensor) -> Tensor:
    """A 64-bit hash of each row's float32 values; 0 for a row of zeros."""
    bits = (rows.float() + 0).contiguous().view(torch.int32)  # adding 0 turns -0 into 0
    return (bits * by).sum(dim=1)


def distinct(rows: Tensor) -> tuple[Tensor, Tensor]:
    """One position for each different row, and which of those each row equals. A GPU must wait."""
    keys = row_keys(rows, multipliers(rows.shape[1]).to(rows.device))
    if keys.is_cpu:  # where NumPy sorts faster
        _, first, which = np.unique(keys.numpy(), return_index=True, return_inverse=True)
        return torch.from_numpy(first), torch.from_numpy(which)
    found, places = keys.unique(return_inverse=True)
    positions = torch.arange(len(rows), device=rows.device)
    return torch.empty_like(found).scatter_(0, places, positions), places
