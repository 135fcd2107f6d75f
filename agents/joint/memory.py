"""Which earlier covariates and treatments the effects depend on, for `history="full"`."""

import math

import torch
from torch import Tensor

from stagewise.agents.training import Training

NONE = -1  # a slot that a stage does not use
_MOST = 8  # earlier columns that a stage may take on
_EVIDENCE = 3.0  # what a squared score must exceed besides 2 log(candidates), the most by chance
_FEWEST = 30  # decisions at a stage


def screen_history(training: Training, residual: Tensor) -> Tensor:
    """`[T, m]` columns of each stage's full history that modify its effect, by score tests.

    `residual` `[n]` is what a fit on the current covariates left. A column may qualify at one
    stage, or over all stages as a fixed lag or as a fixed earlier stage.
    """
    stages, _, width = training.features.current.shape
    # By stage, lag, column, then the column itself or its size, then arm.
    sums = torch.zeros(stages, stages, width, 2, training.arms, dtype=torch.float64)
    variances = torch.zeros_like(sums)
    for stage in range(1, stages):
        if (rows := training.decided[stage]).sum() < _FEWEST:
            continue
        history = training.features.at(stage)[rows]
        now = torch.nn.functional.pad(history[:, :width], (0, 1), value=1)
        past = torch.stack([history[:, width:], history[:, width:].abs()], dim=2).flatten(1)
        past = past - now @ (torch.linalg.pinv(now, rtol=1e-6) @ past)
        past = past * (past.std(dim=0) > 0.05)  # what the present already holds tells nothing new
        pulls = training.innovations[stage, rows] * residual[rows, None]
        sums[stage, 1 : stage + 1] = (past.T @ pulls).view(stage, width, 2, -1)
        variances[stage, 1 : stage + 1] = (past.T.square() @ pulls.square()).view(
            stage, width, 2, -1
        )

    def evidence(total: Tensor, variance: Tensor) -> Tensor:
        tests = int((variance > 0).sum()) / (2 if training.arms == 2 else 1)
        strongest = (total.square() / (variance + 1e-12)).amax(dim=(-2, -1))
        return strongest - 2 * math.log(max(tests, 2)) - _EVIDENCE

    # Stage t's lag l is the earlier stage t - l, and the other way round.
    rows = torch.arange(stages)[:, None]
    mirrored = (rows - rows.T) % stages
    found = evidence(sums, variances).maximum(evidence(sums.sum(dim=0), variances.sum(dim=0)))
    by_origin = evidence(*(part[rows, mirrored].sum(dim=0) for part in (sums, variances)))
    found = found.maximum(by_origin[mirrored]) * (variances.sum(dim=(3, 4)) > 0)
    strength, columns = found.flatten(1).topk(min(_MOST, stages * width), dim=1)
    return columns.where(strength > 0, NONE)[:, : int((strength > 0).sum(dim=1).max())]


def remembered(history: Tensor, columns: Tensor, covariates: int, width: int) -> Tensor:
    """One stage's covariates, then the earlier `columns` of its `history`, then the treatment."""
    earlier = history.index_select(1, columns.clamp(min=0)) * (columns != NONE)
    return torch.cat([history[:, :covariates], earlier, history[:, covariates:width]], dim=1)
