"""The fitted models that a twin is made of. They hold only tensors, and any of them can be traced.

Their inputs are one row for each patient: the treatment's indicators, the last treatment's, the
stage, the covariates, and then as many of the next covariates as have been drawn.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from stagewise.core.masks import sample
from stagewise.core.observation import one_hot
from stagewise.core.seeding import Noise
from stagewise.core.utilities.nested import map_tensors, tensors_in

WIDEST_SCORE = 3.5  # of the normal scores at which a residual's quantiles are kept


def inputs_of(arms: int, action: Tensor, last: Tensor, stage: Tensor, covariates: Tensor) -> Tensor:
    """`[n, 2 arms + 1 + p]`. A treatment of -1 is none."""
    return torch.cat([one_hot(action, arms), one_hot(last, arms), stage[:, None], covariates], 1)


class Formula(NamedTuple):
    """A linear model of K terms, each a product of F factors: an input less a knot, clamped."""

    columns: Tensor  # this and the next three are [F, K]
    knots: Tensor
    low: Tensor
    high: Tensor
    slopes: Tensor  # [K, outputs]
    level: Tensor

    def terms(self, inputs: Tensor) -> Tensor:
        """`[n, K]`."""
        found, *others = (
            (inputs.index_select(1, columns) - knots).clamp(low, high)
            for columns, knots, low, high in zip(*self[:4], strict=True)
        )
        for factor in others:
            found = found * factor
        return found

    def __call__(self, inputs: Tensor) -> Tensor:
        """`[n, outputs]`."""
        return self.terms(inputs) @ self.slopes + self.level

    def chance(self, inputs: Tensor) -> Tensor:
        """`[n]` that of the second of two classes, if the outputs are their logits."""
        return self(inputs).softmax(dim=1)[:, 1]


def residual(quantiles: Tensor, score: Tensor) -> Tensor:
    """`[n]` from normal scores, by `quantiles` at evenly spaced ones."""
    steps = len(quantiles) - 1
    place = ((score / WIDEST_SCORE + 1) / 2 * steps).clamp(0, steps)
    below = place.floor().clamp(max=steps - 1)
    ends = (quantiles.index_select(0, below.long() + step) for step in (0, 1))
    return next(ends).lerp(next(ends), place - below)


class Luck(NamedTuple):
    """`[n]` each: the draws for one covariate."""

    uniform: Tensor
    normal: Tensor


class Category(NamedTuple):
    """A covariate with a few `values`."""

    logits: Formula
    values: Tensor

    def draw(self, inputs: Tensor, old: Tensor, luck: Luck) -> tuple[Tensor, Tensor]:
        """Its next values, and their surprise, whose mean is exactly 0 given the inputs."""
        chances = self.logits(inputs).softmax(dim=1)
        chosen = one_hot(sample(chances, luck.uniform), len(self.values))
        return chosen @ self.values, (chosen - chances) @ self.values


class Number(NamedTuple):
    """A covariate that `stays` as it was, or else is a mean plus a scaled residual."""

    stays: Formula | None
    mean: Formula
    scale: Formula
    quantiles: Tensor  # of the residual, whose mean is 0
    limits: Tensor  # the least scale, the lowest and highest values, and 1 for whole numbers

    def draw(self, inputs: Tensor, old: Tensor, luck: Luck) -> tuple[Tensor, Tensor]:
        """As a `Category` does."""
        least, low, high, is_whole = self.limits
        scale = self.scale(inputs)[:, 0].maximum(least)
        surprise = scale * residual(self.quantiles, luck.normal)
        new = (self.mean(inputs)[:, 0] + surprise).clamp(low, high)
        new = new.round().where(is_whole > 0, new)
        if self.stays is None:
            return new, surprise
        moves = luck.uniform >= self.stays.chance(inputs)
        return new.where(moves, old), surprise.where(moves, 0)


Variable = Category | Number | None  # None never changes


def drawn(variables: list[Variable], inputs: Tensor, noise: Noise) -> tuple[Tensor, Tensor]:
    """`[n, p]` new covariates, each given the earlier ones, and their surprises."""
    width, surprises = len(variables), []
    draws = (noise.uniform(len(inputs), width), noise.normal(len(inputs), width))
    columns = (part.unbind(dim=1) for part in (inputs[:, -width:], *draws))
    for variable, old, *luck in zip(variables, *columns, strict=True):
        new, surprise = variable.draw(inputs, old, Luck(*luck)) if variable else (old, 0 * old)
        inputs = torch.cat([inputs, new[:, None]], dim=1)
        surprises.append(surprise)
    return inputs[:, -width:], torch.stack(surprises, dim=1)


class Course(NamedTuple):
    """How patients are treated and change in some adjoining stages. Each formula gives logits."""

    behavior: Formula
    allowed: Formula | None  # but this, which gives each treatment's chance of being allowed
    ending: Formula | None
    censoring: Formula | None
    changes: list[Variable]


class Worth(NamedTuple):
    """What the same stages are worth."""

    effects: Formula  # of each treatment
    value: Formula  # V*
    luck: Tensor  # the slopes of the reward in the surprises of the covariates
    ending_luck: Formula  # the same for the surprise of an ending
    noise: (
        Tensor  # the quantiles of the rest of a reward: before an episode's last stage, and in it
    )


class Model(NamedTuple):
    """All of a twin's numbers."""

    phases: Tensor  # [T] each stage's place in `courses` and `worths`
    first: list[Variable]
    courses: list[Course]
    worths: list[Worth]
    moments: Tensor  # [2, p] of the covariates
    trait: Tensor  # a hidden trait's correlation with the treatment, and its slope in a reward

    def packed(self) -> "Model":
        """With its thousands of tensors as views of one for each type.

        Before each step, a kernel asks each separate tensor whether it has been edited.
        """
        tensors, views = tensors_in(self), {}
        for kind in {tensor.dtype for tensor in tensors}:
            own = [tensor.flatten() for tensor in tensors if tensor.dtype == kind]
            views[kind] = iter(torch.cat(own).split(list(map(len, own))))
        return map_tensors(lambda one: next(views[one.dtype]).view(one.shape), self, once=False)
