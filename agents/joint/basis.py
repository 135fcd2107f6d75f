"""A generic additive basis: for each covariate, a quadratic spline and soft thresholds."""

import torch
from torch import Tensor

QUANTILES = (0.5, 0.25, 0.75)  # where the thresholds are
SIZE = 3 + len(QUANTILES)
_KNOT = 0.7  # the spline's knots, in standard deviations either side of the mean
_LIMIT = 4.0  # beyond this the curved terms level off, so that no outlier leads a fit
_STEEPNESS = 15.0  # of a threshold: it rises over about a quarter of a standard deviation
_NOVEL_FROM = 0.03  # the standard deviation that a curve must have beyond the earlier ones


def curves(standard: Tensor, knots: Tensor) -> Tensor:
    """`[SIZE, p, n]` functions of standardised covariates `[n, p]`, given their quantiles `[p, 3]`.

    They are the line, the bend, the difference of the spline's two tail pieces, and the thresholds.
    """
    x = standard.T
    bounded = x.clamp(-_LIMIT, _LIMIT)
    beyond = bounded - bounded.clamp(-_KNOT, _KNOT)
    steps = (_STEEPNESS * (x - knots.T[:, :, None])).tanh()
    return torch.cat([torch.stack([x, bounded.square(), beyond * beyond.abs()]), steps])


def pair_products(current: Tensor, pairs: Tensor) -> Tensor:
    """`[n, pairs]` products of the features that the rows of `pairs` name."""
    return current[:, pairs].clamp(-_LIMIT, _LIMIT).prod(dim=2)


def fit_basis(standard: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Quantiles `[p, 3]`, and the means and scales `[p, SIZE]` that standardise `curves`.

    A curve that the earlier ones already span gets scale 0: a binary covariate keeps only its line.
    """
    if not len(standard):
        standard = standard.new_zeros(1, standard.shape[1])
    knots = standard.quantile(torch.tensor(QUANTILES, dtype=standard.dtype), dim=0).T
    values = curves(standard, knots).permute(1, 0, 2)
    mean = values.mean(dim=2)
    centred = values - mean[:, :, None]
    gram = centred @ centred.mT / len(standard)
    novelty = torch.linalg.cholesky(gram + 1e-8 * torch.eye(SIZE)).diagonal(dim1=1, dim2=2)
    return knots, mean, torch.where(novelty > _NOVEL_FROM, gram.diagonal(dim1=1, dim2=2).rsqrt(), 0)
