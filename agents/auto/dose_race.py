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
        unseen = _exposure(training, regimes[name], regimes[IMITATION], noise)
        gain, error = float(terms.mean()) * unit, max(stderr(terms), unseen) * unit
        report[name] |= {"value": logged + gain, "stderr": error, "folds": folds}
        cautious[name] = gain - CAUTION * error
    clone, gain, error = report[IMITATION], replayed["gain"], replayed["gain stderr"]
    both = float(np.hypot(clone["stderr"], error))
    report[COUNTERFACTUAL] |= {"value": clone["value"] + gain, "stderr": both, "folds": 2}
    return cautious | {COUNTERFACTUAL: cautious[IMITATION] + gain - CAUTION * error}


def _exposure(training: DoseTraining, wanted: Array, usual: Array, noise: Array) -> float:
    """The standard error that a regime's distance from the log's `usual` doses should cause.

    The observed one is too small where the regime goes further than the log ever did, since a model
    then extrapolates unchecked. This is the error of a least-squares parabola, at z standard
    deviations from the middle of normal doses: z^2 from its slope, and (z^2 - 1)^2 / 2 from its
    bend, in units of the variance of a mean.
    """
    mask = training.log.mask
    variances = np.square(training.log.doses - usual)[mask].mean(axis=0).clip(min=1e-12)
    squares = np.square(wanted - usual) / variances
    leverage = (squares + np.square(squares - 1) / 2).sum(axis=2)
    return float(np.sqrt((leverage * np.square(noise))[mask].sum())) / len(mask)
