"""Fitting how patients begin, are treated, change and leave."""

from typing import NamedTuple

import torch
from torch import Tensor

from stagewise.core.masks import has_choice
from stagewise.envs.twins.parts import Category, Course, Formula, Number, Variable, inputs_of
from stagewise.offline_data.dataset import Dataset
from stagewise.offline_data.fitting.formulas import (
    classification,
    quantiles_of,
    range_of,
    regression,
)

FEWEST = 40  # decisions in a phase, and so patients in a fit
_FEWEST_CHANGES = 10  # of a covariate; with fewer it stays as it is
_OWN_PHASES, _LATER_PHASES = 5, (0, 1, 2, 4, 8)  # the horizon up to which each stage has its own
_MOST_VALUES = 12  # of a category
_LEAST_SCALE = 0.1  # of a residual, as a share of its mean size


class Decisions(NamedTuple):
    """A log with a row for each decision. A patient's rows adjoin, in the order of the stages."""

    patient: Tensor
    stage: Tensor
    action: Tensor
    allowed: Tensor
    before: Tensor  # the inputs without the treatment
    given: Tensor  # and with it
    covariates: Tensor
    is_last: Tensor
    is_censored: Tensor

    @classmethod
    def of(cls, data: Dataset) -> "Decisions":
        """Those of a log of arms."""
        patient, stage = data.mask.nonzero().T
        action, covariates = data.actions[data.mask], data.covariates[data.mask].float()
        known = (action.roll(1).where(stage > 0, -1), stage.float(), covariates)
        before, given = (inputs_of(data.arms, one, *known) for one in (0 * action - 1, action))
        everything = torch.ones(len(action), data.arms, dtype=torch.bool)
        allowed = everything if data.allowed is None else data.allowed[data.mask]
        is_last = stage + 1 == data.lengths[patient]
        cut = is_last & (False if data.censored is None else data.censored[patient])
        return cls(patient, stage, action, allowed, before, given, covariates, is_last, cut)


def phases_of(counts: Tensor) -> Tensor:
    """`[T]` the phase of each stage, from its decisions. Later phases pool more stages."""
    horizon, found = len(counts), torch.zeros_like(counts)
    starts = range(horizon) if horizon <= _OWN_PHASES else _LATER_PHASES
    for start in (start for start in starts if 0 < start < horizon):
        so_far = counts[:start][found[:start] == found[start - 1]].sum()
        found[start:] += bool(min(so_far, counts[start:].sum()) >= FEWEST)
    return found


def fit_first(log: Decisions) -> list[Variable]:
    """The covariates at the first stage."""
    first = log.stage == 0
    return _variables(0 * log.before[first], None, log.covariates[first], kept=0)[0]


def fit_course(log: Decisions, rows: Tensor, horizon: int) -> tuple[Course, Tensor]:
    """That of some rows, and `[rows, p]` the surprises of their next covariates."""
    arms, goes_on = log.allowed.shape[1], rows & ~log.is_last
    allowed, choosing = log.allowed[rows], rows & has_choice(log.allowed)
    choosing = choosing if choosing.any() else rows

    def hazard(event: Tensor, among: Tensor) -> Formula | None:
        if not event[among].any():
            return None
        return classification(log.given[among], event[among].long(), 2, arms)

    before, after = log.covariates[goes_on], log.covariates.roll(-1, 0)[goes_on]
    changes, found = _variables(log.given[goes_on], before, after, arms)
    surprises = torch.zeros_like(log.covariates)
    surprises[goes_on] = found
    course = Course(
        behavior=classification(log.before[choosing], log.action[choosing], arms),
        allowed=None if allowed.all() else regression(log.before[rows], allowed.float()),
        ending=hazard(log.is_last, rows & ~log.is_censored & (log.stage + 1 < horizon)),
        censoring=hazard(log.is_censored, rows),
        changes=changes,
    )
    return course, surprises[rows]


def _variables(
    inputs: Tensor, before: Tensor | None, after: Tensor, kept: int
) -> tuple[list[Variable], Tensor]:
    """A model of each covariate given the inputs and the earlier ones, and their surprises."""
    variables, surprises = list[Variable](), torch.zeros_like(after)
    for column, y in enumerate(after.T):
        x = torch.cat([inputs, after[:, :column]], dim=1)
        moves = torch.ones_like(y, dtype=torch.bool) if before is None else y != before[:, column]
        variable: Variable = None
        if moves.sum() >= _FEWEST_CHANGES:
            fit = _category if len(y.unique()) <= _MOST_VALUES else _number
            variable, surprises[:, column] = fit(x, y, moves, kept)
        variables.append(variable)
    return variables, surprises


def _category(x: Tensor, y: Tensor, moves: Tensor, kept: int) -> tuple[Variable, Tensor]:
    values, classes = y.unique(return_inverse=True)
    logits = classification(x, classes, len(values), kept)
    return Category(logits, values), y - logits(x).softmax(dim=1) @ values


def _number(x: Tensor, y: Tensor, moves: Tensor, kept: int) -> tuple[Variable, Tensor]:
    stays = None if moves.all() else classification(x, (~moves).long(), 2, kept)
    mean = regression(x[moves], y[moves], kept)
    surprise = (y - mean(x)[:, 0]).where(moves, 0)
    scale = regression(x[moves], surprise[moves].abs(), kept)
    least = (_LEAST_SCALE * surprise[moves].abs().mean()).clamp(min=1e-30)
    quantiles = quantiles_of((surprise / scale(x)[:, 0].maximum(least))[moves])
    limits = torch.stack([least, *range_of(y), y.equal(y.round()) * torch.ones(())])
    return Number(stays, mean, scale, quantiles, limits), surprise
