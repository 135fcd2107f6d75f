"""A dosing regime's value from a log, quiet enough to choose between regimes."""

from typing import Any, NamedTuple

import numpy as np

from stagewise.agents.base import fresh
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.valuation import CAUTION, stderr
from stagewise.core.adapters import as_policy
from stagewise.core.utilities.arrays import Array
from stagewise.offline_data.nuisance.dose_models import (
    DoseOutcomes,
    block_rows,
    log_kernel,
    stage_blocks,
)

_BANDWIDTH = 0.25  # the kernel's sd, where the range is 2 long


def dose_gains(
    training: DoseTraining, regimes: dict[str, Array], seed: int
) -> tuple[dict[str, Array], Array]:
    """For each regime's `[n, T, d]` doses, `[n]` terms whose mean is its gain over the log.

    It also returns `[n, T]` the noise of each decision: the spread of the returns around their fit.

    From the last stage backward, the return is regressed on the history and the dose. Each
    patient's is then moved by the fitted gain of the regime's dose over the logged one, and by the
    residuals of those whose logged dose was near the regime's. That makes each stage doubly robust,
    and no weight is multiplied across stages. Stages that share a model are moved together.
    """
    log, patients = training.log, len(training.data)
    gains = {name: np.zeros(patients) for name in regimes}
    errors = {name: np.zeros(patients) for name in regimes}
    noise = np.zeros(log.mask.shape)
    returns, weights = training.returns.numpy().T, training.inverse_densities.numpy().T
    for block in reversed(stage_blocks(int(training.data.lengths.max()))):
        (patient, stage), x = block_rows(log, training._history, block)
        given, folds, y = log.doses[patient, stage], log.folds[patient], returns[patient, stage]
        # One model serves every regime, so that they differ only by what they do.
        shared = y + np.mean(list(gains.values()), axis=0)[patient]
        model = DoseOutcomes(x, given, shared, folds, seed=seed)
        logged = model.predict(x, given, folds)
        noise[patient, stage] = (shared - logged).std()
        for name, doses in regimes.items():
            wanted, residuals = doses[patient, stage], y + gains[name][patient] - logged
            near = kernel_weights(given, wanted, weights[patient, stage])
            error = (near - 1) * (residuals - residuals.mean())
            moved = model.predict(x, wanted, folds) - logged + error.mean()
            gains[name] += np.bincount(patient, moved, patients)
            errors[name] += np.bincount(patient, error - error.mean(), patients)
    return {name: gains[name] + errors[name] for name in regimes}, noise


class Gain(NamedTuple):
    """A regime's over the log, in the log's own units, and its distance from the usual doses."""

    mean: float
    stderr: float
    distance: float  # in standard deviations of the logged doses

    @classmethod
    def of(
        cls, training: DoseTraining, wanted: Array, usual: Array, terms: Array, noise: Array
    ) -> "Gain":
        """From its `[n, T, d]` doses and the log's usual ones, and what `dose_gains` found."""
        mask, unit = training.log.mask, 1 / (training.outcome_scale or 1)
        spreads = np.square(training.log.doses - usual)[mask].mean(axis=0)
        distances = (wanted - usual) / np.sqrt(spreads.clip(min=1e-12))
        # The observed error is too small where a model extrapolates unchecked.
        variances = (leverage(distances) * np.square(noise))[mask]
        error = max(stderr(terms), float(np.sqrt(variances.sum())) / len(training.data))
        far = float(np.sqrt(np.square(distances)[mask].mean()))
        return cls(float(terms.mean()) * unit, error * unit, far)

    @property
    def cautious(self) -> float:
        """The harm that a wrong choice can do grows with the distance, so the caution does too."""
        return self.mean - CAUTION * max(self.distance, 1) * self.stderr


def kernel_weights(given: Array, wanted: Array, inverse_densities: Array) -> Array:
    """`[n]` importance weights, with a mean of 1, for the logged doses that are near a regime's."""
    near = np.exp(log_kernel(given, wanted, _BANDWIDTH)) * inverse_densities
    return near / max(near.mean(), 1e-12)


def leverage(distances: Array) -> Array:
    """The variance of a least-squares parabola at `[..., d]` distances from normal doses' middle.

    At z standard deviations it is z^2 from the slope, and (z^2 - 1)^2 / 2 from the bend, in units
    of the variance of a mean. A model that goes further than the log did is no surer than that.
    """
    squares = np.square(distances)
    return (squares + np.square(squares - 1) / 2).sum(axis=-1)


def held_out_doses(training: DoseTraining, agent: Any, fold: Any) -> Array:
    """`[n, T, d]` each patient's doses from -1 to 1, by `agent` fitted on the other folds."""
    data, chosen = training.with_densities, np.zeros_like(training.log.doses)
    assert data.doses
    for held in np.unique(fold):
        policy = as_policy(fresh(agent).fit(data.subset(fold != held)))
        chosen[fold == held] = (
            data.doses.to_unit(policy.recommend(data.subset(fold == held))).nan_to_num().numpy()
        )
    return chosen
