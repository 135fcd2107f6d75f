"""The race between candidates for doses, on held-out patients."""

from typing import Any

import numpy as np
from torch import Tensor

from stagewise.agents.auto.candidates import COUNTERFACTUAL, IMITATION
from stagewise.agents.auto.evidence import CAUTION, Report, stderr
from stagewise.agents.base import Agent
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.dosing.valuation import dose_gains, held_out_doses
from stagewise.core.utilities.arrays import Array


def dose_race(
    training: DoseTraining,
    agents: dict[str, Agent],
    replayed: dict[str, Any],
    report: Report,
    fold: Tensor,
) -> dict[str, float]:
    """Each candidate's gain over the log, less its share of caution.

    `agents` are refitted without each fold. `counterfactual` has judged its gain over a clone on
    held-out patients itself, and `replayed` is its `policy.info`.
    """
    regimes = {name: held_out_doses(training, one, fold.numpy()) for name, one in agents.items()}
    unit, folds = 1 / (training.outcome_scale or 1), len(fold.unique())
    gains, noise = dose_gains(training, regimes, training._agent.seed)
    logged, cautious = float(training.raw_outcome.mean()), {}
    for name, terms in gains.items():
        distances = _distances(training, regimes[name], regimes[IMITATION])
        unseen = _exposure(training, distances, noise)
        gain, error = float(terms.mean()) * unit, max(stderr(terms), unseen) * unit
        far = float(np.sqrt(np.square(distances)[training.log.mask].mean()))
        report[name] |= {"value": logged + gain, "stderr": error, "distance": far, "folds": folds}
        # The harm that a wrong choice can do grows with the distance, so the caution does too.
        cautious[name] = gain - CAUTION * max(far, 1) * error
    floor = max(cautious[IMITATION], 0)
    clone, gain, error = report[IMITATION], replayed["gain"], replayed["gain stderr"]
    both = float(np.hypot(clone["stderr"], error))
    report[COUNTERFACTUAL] |= {"value": clone["value"] + gain, "stderr": both, "folds": 2}
    return cautious | {IMITATION: floor, COUNTERFACTUAL: floor + replayed["cautious gain"]}


def _distances(training: DoseTraining, wanted: Array, usual: Array) -> Array:
    """`[n, T, d]` from the log's `usual` doses, in standard deviations of the logged ones."""
    variances = np.square(training.log.doses - usual)[training.log.mask].mean(axis=0)
    return (wanted - usual) / np.sqrt(variances.clip(min=1e-12))


def _exposure(training: DoseTraining, distances: Array, noise: Array) -> float:
    """The standard error that a regime's distances from the log should cause.

    The observed one is too small where the regime goes further than the log ever did, since a model
    then extrapolates unchecked. This is the error of a least-squares parabola, at z standard
    deviations from the middle of normal doses: z^2 from its slope, and (z^2 - 1)^2 / 2 from its
    bend, in units of the variance of a mean.
    """
    mask, squares = training.log.mask, np.square(distances)
    leverage = (squares + np.square(squares - 1) / 2).sum(axis=2)
    return float(np.sqrt((leverage * np.square(noise))[mask].sum())) / len(mask)
