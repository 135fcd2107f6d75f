"""What a log says about its own histories: their prognosis, and whether the past matters."""

import math

import numpy as np
import torch
from torch import Tensor

from stagewise.agents.training import Training
from stagewise.core.utilities.arrays import Array
from stagewise.offline_data.nuisance import learners
from stagewise.offline_data.nuisance.crossfit import cross_fit
from stagewise.offline_data.nuisance.models import Outcomes

_FEWEST = 20  # patients, for a stage's covariates to be modelled
_MOST_COLUMNS = 700  # of a regression on all stages; the earliest stages come first
_MOST_PATIENTS = 3000  # that it takes to tell whether the past matters
_DETERMINED = 1e-3  # standard deviations left of a covariate, below which nothing in it is new
_TOUCHED_FROM = 6  # what a squared score must exceed besides 2 log(tests), the most by chance
_MOST_DECISIONS = 100_000  # that a hidden state is looked for in
_PREDICTS_FROM = 0.001  # the share of the next covariates' error that the past must remove
# Shares of the outcome's variance that only the past explains: what counts as some, and what a log
# must rule out.
_MATTERS_FROM, _RULED_OUT = 0.01, 0.2


def prognosis(training: Training, only_curved: bool = False) -> Array:
    """`[n]` the part of the outcome that the covariates predict whatever the treatments, held out.

    With `only_curved`, it is 0 unless curves and products predict better than lines.

    Adjusting for later covariates would hide what treatments do through them, so only their
    innovations enter: what the previous stage and its treatment did not predict.
    """
    current, width = training.features.current.numpy(), training.data.covariates.shape[2]
    parts = [current[0, :, :width]]
    for stage in range(1, min(len(current), 1 + _MOST_COLUMNS // width)):
        rows = training.mask[stage].numpy()
        if rows.sum() < _FEWEST:
            break
        before, now = current[stage - 1, rows], current[stage, rows]
        past = np.column_stack([np.ones(len(now)), before, now[:, width:]])
        if 10 * before.shape[1] * training.arms < len(now):
            past = np.column_stack([past, _products(now[:, width:], before)])
        slopes = np.linalg.solve(
            past.T @ past + 1e-3 * np.eye(past.shape[1]), past.T @ now[:, :width]
        )
        parts.append(np.zeros_like(parts[0]))
        new, z = torch.from_numpy(now[:, :width] - past @ slopes), torch.from_numpy(before)
        shapes = torch.cat(
            [z.abs(), z.sign(), z.round().clamp(min=0).sign(), z.round().clamp(max=0).sign()], dim=1
        )
        # What the past determines leaves only rounding error, in which the treatment can be read.
        fresh = new.std(dim=0) > _DETERMINED
        contrasts = training.weighted_contrasts(stage - 1)[rows]
        parts[-1][rows] = new * (fresh & untouched(new, contrasts, shapes))
    x, y = np.column_stack(parts), training.outcome.numpy()
    # A curve could tell from the missing innovations who ended early, which treatments decide.
    offered = learners.regressors(boosting=False)[
        : 1 if len(training.data.lengths.unique()) > 1 else None
    ]
    model = cross_fit(offered, x, y, training.folds)
    predicted, curved = model.predict(x, training.folds), model.learner is not offered[0]
    if curved and _reads_treatment(training, predicted):
        linear = cross_fit(offered[:1], x, y, training.folds)
        predicted, curved = linear.predict(x, training.folds), False
    training.info["prognosis"] = "curved" if curved else "none" if only_curved else "linear"
    return predicted * (curved or not only_curved)


def _reads_treatment(training: Training, predicted: Array) -> bool:
    """Whether some stage's treatment moves a prediction, by score tests.

    An innovation's mean is free of the treatment, but its spread or its few possible values may
    not be. A curve can then tell the treatment from it, and would take the effect out.
    """
    centred, squares = torch.from_numpy(predicted - predicted.mean()), []
    for stage, current in enumerate(training.features.current):
        past = torch.nn.functional.pad(current.double(), (0, 1), value=1.0)
        pulls = centred[:, None] * training.weighted_contrasts(stage)
        squares.append(_squared_scores(past, pulls))
    found = torch.stack(squares)
    return bool(found.max() > 2 * math.log(found.numel()) + _TOUCHED_FROM)


def _squared_scores(shapes: Tensor, pulls: Tensor) -> Tensor:
    """`[m, p]` squared z statistics of the products of `shapes` `[n, m]` and `pulls` `[n, p]`."""
    return (shapes.T @ pulls).square() / (shapes.square().T @ pulls.square() + 1e-12)


def untouched(residuals: Tensor, centred_actions: Tensor, shapes: Tensor) -> Tensor:
    """`[p]` whether each column of `residuals` is free of the treatment, by score tests.

    A treatment may move a covariate in a way that a linear model misses. Adjusting for what is
    left would then adjust that effect away. `centred_actions` are `[n, C]`, and `shapes` `[n, m]`
    are functions of the past on which their effect might depend.
    """
    shapes, largest = (
        shapes - shapes.mean(dim=0),
        torch.zeros(residuals.shape[1], dtype=shapes.dtype),
    )
    for centred_action in centred_actions.T:
        squares = _squared_scores(shapes, residuals * centred_action[:, None])
        largest = largest.maximum(squares.amax(dim=0))
    return largest < 2 * math.log(shapes.shape[1] * centred_actions.shape[1]) + _TOUCHED_FROM


def past_matters(training: Training) -> bool:
    """Whether the total depends on more than the last stage's features and treatment.

    If it does, a value that is passed back one stage at a time loses what came before. That is
    the graver mistake, so a log too small to rule it out says yes, and not yes or no by chance.
    """
    if training.info["feedback"] == "stage" or training.data.horizon == 1:
        return False
    patients = np.arange(min(len(training.data), _MOST_PATIENTS))
    last, folds = training.data.lengths.numpy()[patients] - 1, training.folds[patients]
    if len(patients) < _FEWEST:
        return True
    x = np.zeros((len(patients), training.features.width))
    for stage in np.unique(last).tolist():
        own = training.features.at(stage).numpy()[patients[last == stage]]
        x[last == stage, : own.shape[1]] = own
    x = np.column_stack([x, last / training.data.horizon])
    given, y = training.actions.numpy()[last, patients], training.outcome.numpy()[patients]
    left = y - Outcomes(x, given, y, training.arms, folds).predict(x, folds)[patients, given]

    # A score test for each earlier stage's covariates and their products with its treatment.
    width, excess, count = training.data.covariates.shape[2], 0.0, 0
    for stage in range(int(last.max())):
        rows = patients[last > stage]
        if len(rows) < _FEWEST:
            break
        now = training.features.current[stage].numpy()[rows, :width]
        codes = training.features.current[stage + 1].numpy()[rows, width:]
        inputs = np.column_stack([now, codes])
        if 2 * now.shape[1] * training.arms < len(rows):
            inputs = np.column_stack([inputs, _products(codes, now)])
        inputs -= inputs.mean(axis=0)
        inputs, sizes, _ = np.linalg.svd(inputs, full_matrices=False)
        inputs = inputs[:, sizes > 1e-6]
        excess += float(((left[rows] @ inputs) ** 2 - left[rows] ** 2 @ inputs**2).sum())
        count += inputs.shape[1]
    noise = 2 * left.var() * np.sqrt(2 * count)
    return bool(
        excess > max(_MATTERS_FROM * len(patients), noise)
        or excess + noise > _RULED_OUT * len(patients)
    )


def hides_state(training: Training) -> bool:
    """Whether a log shows a sign of a hidden state.

    The sign is that the covariates before a stage help a linear regression to predict those after
    it, in held-out patients. They would not if the covariates were the whole state.
    """
    some = slice(_MOST_DECISIONS // training.data.horizon)
    current, width = training.features.current[:, some], training.data.covariates.shape[2]
    followed = training.mask[2:, some]
    before, now, after = (
        part[followed].numpy() for part in (current[:-2], current[1:-1], current[2:])
    )
    held = training.folds[some][followed.nonzero()[:, 1].numpy()] == 0
    if min(held.sum(), (~held).sum()) < _FEWEST:
        return False
    present, y = np.column_stack([np.ones(len(now)), now, after[:, width:]]), after[:, :width]
    errors = []
    for x in (present, np.column_stack([present, before[:, :width]])):
        slopes = np.linalg.lstsq(x[~held], y[~held], rcond=None)[0]
        errors.append(((y - x @ slopes)[held] ** 2).sum())
    return bool(errors[1] < (1 - _PREDICTS_FROM) * errors[0])


def _products(first: Array, second: Array) -> Array:
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)
