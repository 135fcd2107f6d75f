"""The race between candidates for doses, on held-out patients."""

import dataclasses
from typing import Any

import numpy as np
from torch import Tensor

from stagewise.agents.auto.candidates import COUNTERFACTUAL, IMITATION
from stagewise.agents.auto.evidence import CAUTION, Report, stderr
from stagewise.agents.base import Agent
from stagewise.agents.dosing.clone import REACH
from stagewise.agents.dosing.moves import LoggedRule
from stagewise.agents.dosing.reach import Reach, Reaching
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.dosing.valuation import dose_gains, held_out_doses, leverage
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
    # The race is itself a check on held-out patients, so the candidates need none of their own.
    reach: Reach = "unlimited" if LoggedRule.of(training).is_wide(training.mask) else REACH
    regimes = {}
    for name, agent in agents.items():
        racing = dataclasses.replace(agent, reach=reach) if isinstance(agent, Reaching) else agent
        regimes[name] = held_out_doses(training, racing, fold.numpy())
    unit, folds = 1 / (training.outcome_scale or 1), len(fold.unique())
    gains, noise = dose_gains(training, regimes, training._agent.seed)
    logged, cautious = float(training.raw_outcome.mean()), {}
    for name, terms in gains.items():
        distances = _distances(training, regimes[name], regimes[IMITATION])
        # The observed error is too small where a model extrapolates unchecked.
        variances = (leverage(distances) * np.square(noise))[training.log.mask]
        unseen = float(np.sqrt(variances.sum())) / len(training.data)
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
