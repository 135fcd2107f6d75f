"""A log's costs as agents learn from them, and a policy's expected cost from the log alone."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import torch

from stagewise.agents.base import Agent
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.dosing.valuation import kernel_weights
from stagewise.agents.training import Training
from stagewise.agents.valuation import Figure
from stagewise.core.policy import Policy
from stagewise.core.utilities.arrays import Array
from stagewise.offline_data import Dataset
from stagewise.offline_data.nuisance.crossfit import Rows
from stagewise.offline_data.nuisance.dose_models import DoseOutcomes, block_rows, stage_blocks
from stagewise.offline_data.nuisance.models import Outcomes

_FOLDS = 2  # few, since every policy that is tried needs models of its own


class LimitWarning(UserWarning):
    """No policy was found that is thought to keep the log's limit."""


class _Fit(NamedTuple):
    """For each of some decisions: the cost to come, and how much its residual counts."""

    logged: Array  # after the logged treatment
    wanted: Array  # after the policy's
    weights: Array


def cost_training(data: Dataset, agent: Agent) -> Training:
    """The log with each stage's cost as its reward, so that censoring is corrected for alike."""
    assert data.costs is not None
    of_costs = data.replace(rewards=data.costs, outcome=data.costs.sum(dim=1))
    kind = DoseTraining if data.doses else Training
    return kind(of_costs, dataclasses.replace(agent, feedback="stage"), _FOLDS)


def estimated_cost(costs: Training, policy: Policy, data: Dataset) -> Figure:
    """Cross-fitted regressions of the cost, from the last stage backward.

    Each stage's residuals, under that stage's importance weights alone, correct its model and give
    the standard error. No weight is multiplied across stages, so the estimate stays quiet, but it
    trusts the models wherever the policy leads to other states than the log did. Over more than
    ten stages, neighbours share a model and are moved together.
    """
    if not costs.reward_scale:  # every stage costs the same, whatever is done
        return Figure(float(costs.raw_outcome.mean()), 0.0)
    if data.doses:
        target = data.doses.to_unit(policy.recommend(data)).nan_to_num().double().numpy()
    else:
        target = policy.probabilities(data).numpy()
    later, corrections = np.zeros(len(data)), torch.zeros_like(costs.rewards)
    for block in reversed(stage_blocks(int(data.lengths.max()))):
        (patient, stage), x = block_rows(costs.log, costs._history, block)
        own = torch.zeros_like(costs.rewards)
        own[block] = costs.rewards[block]
        own[block[-1]] = torch.from_numpy(costs.backup(block[-1], later))
        y = costs.carried(own).numpy()[stage, patient]
        fit = (_fit_doses if data.doses else _fit_arms)(costs, (patient, stage), x, y, target)
        # The block's first stage takes the model's value. The others add the policy's change.
        first, moves = stage == block[0], torch.zeros_like(own)
        moves.numpy()[stage, patient] = fit.wanted - fit.logged * ~first
        corrections.numpy()[stage, patient] = (fit.weights - ~first) * (y - fit.logged)
        later = costs.carried(moves)[block[0]].numpy()
    terms = (later + costs.carried(corrections)[0].numpy()) / costs.reward_scale
    return Figure(float(terms.mean()), float(terms.std()) / math.sqrt(len(terms)))


def _fit_arms(
    costs: Training, places: tuple[Rows, Rows], x: Array, y: Array, target: Array
) -> _Fit:
    given, folds, rows = costs.log.actions[places], costs.log.folds[places[0]], np.arange(len(x))
    q = Outcomes(x, given, y, costs.arms, folds, seed=costs._agent.seed).predict(x, folds)
    weights = target[places][rows, given] / costs.propensities.numpy().T[places]
    wanted = (q * target[places]).sum(axis=1)
    return _Fit(q[rows, given], wanted, weights / max(weights.mean(), 1e-12))


def _fit_doses(
    costs: Training, places: tuple[Rows, Rows], x: Array, y: Array, target: Array
) -> _Fit:
    assert isinstance(costs, DoseTraining)
    given, folds = costs.log.doses[places], costs.log.folds[places[0]]
    model = DoseOutcomes(x, given, y, folds, seed=costs._agent.seed)
    weights = kernel_weights(given, target[places], costs.inverse_densities.numpy().T[places])
    return _Fit(model.predict(x, given, folds), model.predict(x, target[places], folds), weights)
