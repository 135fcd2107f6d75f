"""Which products of two features an index takes on. A pair is a row of two column numbers."""

import math

import torch
from torch import Tensor

NO_PAIRS = torch.zeros(0, 2, dtype=torch.long)
_MOST = 24  # for each contrast, from one screening
_BEYOND_CHANCE = 5  # what a sure pair's squared score exceeds besides 2 log(pairs)
_PROMISING = 4.5  # the squared score from which a sparse prior may judge a pair for itself
# Such pairs cost precision where there are no products. None is taken if the scores as a whole give
# these odds against this share of pairs being real, with squared scores of this mean.
_ODDS_AGAINST, _REAL_SHARE, _REAL_SQUARE = 20, 0.01, 8.0
_LIMIT = 3  # standard deviations, beyond which a covariate cannot lead the screening


def screen_pairs(current: Tensor, scores: Tensor, sure: bool) -> Tensor:
    """Products of `current` `[T, n, q]` that a score test finds at some stage, or over all stages.

    `scores` are `[C, T, n]`. Chance alone hardly ever gives a `sure` pair, and gives a few others.
    """
    bounded, found = current.clamp(-_LIMIT, _LIMIT), [NO_PAIRS]
    pairs = all_pairs(current.shape[2])
    least = 2 * math.log(len(pairs)) + _BEYOND_CHANCE if sure else _PROMISING
    for own in scores:
        sums = bounded.mT @ (bounded * own[:, :, None])
        variances = bounded.square().mT @ (bounded * own[:, :, None]).square() + 1e-12
        sums, variances = (part[:, pairs[:, 0], pairs[:, 1]] for part in (sums, variances))
        by_stage, pooled = (
            sums.square() / variances,
            sums.sum(dim=0).square() / variances.sum(dim=0),
        )
        if not sure and _all_chance(by_stage):
            continue
        evidence = pooled.maximum(by_stage.amax(dim=0) - 2 * math.log(len(own)))
        order = evidence.argsort(descending=True, stable=True)[:_MOST]
        found.append(pairs[order[evidence[order] > least]])
    return torch.cat(found).unique(dim=0)


def _all_chance(squares: Tensor) -> bool:
    ratios = (squares * (1 - 1 / _REAL_SQUARE) / 2).exp() / math.sqrt(_REAL_SQUARE)
    return bool((_REAL_SHARE * (ratios - 1)).log1p().sum() < -math.log(_ODDS_AGAINST))


def all_pairs(columns: int) -> Tensor:
    """Every pair of different columns."""
    return torch.triu_indices(columns, columns, offset=1).T


def without(pairs: Tensor, known: Tensor) -> Tensor:
    """Those of `pairs` that are not `known`."""
    return pairs[~(pairs[:, None] == known).all(dim=2).any(dim=1)]
