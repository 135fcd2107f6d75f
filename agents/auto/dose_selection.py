"""Comparing the candidates for doses on held-out patients."""

import dataclasses
from typing import Any

import numpy as np
from torch import Tensor

from stagewise.agents.auto.candidates import COUNTERFACTUAL, IMITATION
from stagewise.agents.auto.evidence import Report
from stagewise.agents.base import Agent
from stagewise.agents.dosing.clone import REACH
from stagewise.agents.dosing.moves import LoggedRule
from stagewise.agents.dosing.reach import Reach, Reaching
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.dosing.valuation import Gain, dose_gains, held_out_doses


def cautious_gains(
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
    # This is itself a check on held-out patients, so the candidates need none of their own.
    reach: Reach = "unlimited" if LoggedRule.of(training).is_wide(training.mask) else REACH
    regimes = {}
    for name, agent in agents.items():
        racing = dataclasses.replace(agent, reach=reach) if isinstance(agent, Reaching) else agent
        regimes[name] = held_out_doses(training, racing, fold.numpy())
    gains, noise = dose_gains(training, regimes, training._agent.seed)
    logged, cautious = float(training.raw_outcome.mean()), {}
    for name, terms in gains.items():
        gain = Gain.of(training, regimes[name], regimes[IMITATION], terms, noise)
        report[name] |= {"value": logged + gain.mean, "stderr": gain.stderr}
        report[name] |= {"distance": gain.distance, "folds": len(fold.unique())}
        cautious[name] = gain.cautious
    floor = max(cautious[IMITATION], 0)
    clone, moved, error = report[IMITATION], replayed["gain"], replayed["gain stderr"]
    both = float(np.hypot(clone["stderr"], error))
    report[COUNTERFACTUAL] |= {"value": clone["value"] + moved, "stderr": both, "folds": 2}
    return cautious | {IMITATION: floor, COUNTERFACTUAL: floor + replayed["cautious gain"]}
