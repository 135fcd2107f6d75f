"""A log of doses as the transitions that actor-critic agents train on."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from stagewise.agents.dosing.policies import with_clock
from stagewise.agents.dosing.training import PENALTIES, DoseTraining
from stagewise.offline_data.nuisance import learners

_LONG = 20  # stages, beyond which a total is spread over its stages
_FORESIGHT = 50  # stages, beyond which rewards are discounted
_LONG_SPAN = 3  # stages of logged reward in each target of a long episode
_MOST_ROWS = 20_000  # that the potential is fitted on


def dose_transitions(training: DoseTraining, span: int | None) -> dict[str, Any]:
    """Each decision, the shaped rewards of `span` stages from it, and the observation after them.

    Discounts and censoring weights are folded into `terminals`, so the algorithm's own discount
    must be 1. What was chosen from the log goes into `training.info`.
    """
    horizon, mask, by_stage = (
        training.data.horizon,
        training.mask,
        training.info["feedback"] == "stage",
    )
    spread = horizon > _LONG and not by_stage
    span = span or (_LONG_SPAN if horizon > _LONG else 1 if by_stage else horizon)
    discount = 1.0 if horizon <= _FORESIGHT else 1 - 1 / _FORESIGHT
    training.info |= {"n_step": span, "discount": discount, "return decomposition": spread}

    stages = torch.arange(horizon)
    observations = with_clock(training.features.stacked(), stages[:, None, None], horizon)
    factors = discount * training.carry * (stages[:, None] + 1 < training.data.lengths)
    returns = (_decomposed(training) if spread else training.rewards).clone()
    for stage in reversed(range(horizon - 1)):
        returns[stage] += factors[stage] * returns[stage + 1]
    # Taking out the logged policy's value is potential-based shaping, which changes no policy's
    # rank. It leaves advantages, which would otherwise be lost in the range of the values.
    returns[mask] -= _fitted(observations[mask], returns[mask])
    after = (stages + span).clamp(max=horizon - 1)
    carry = torch.stack([factors[stage : stage + span].prod(dim=0) for stage in range(horizon)])
    rewards = returns - carry * returns[after]
    columns = {
        "observations": observations,
        "actions": training.actions,
        "rewards": (rewards / (rewards[mask].abs().mean() + 1e-12))[..., None],
        "next_observations": observations[after],
        "next_actions": training.actions[after],
        "terminals": 1 - carry[..., None],
        "intervals": torch.ones_like(carry)[..., None],
    }
    return {name: values[mask].float().numpy() for name, values in columns.items()}


def _fitted(states: Tensor, returns: Tensor) -> Tensor:
    x, some = states.double().numpy(), slice(None, None, 1 + len(states) // _MOST_ROWS)
    curved = learners.regressors(boosting=False)[1]
    return torch.from_numpy(curved.fit(x[some], returns.numpy()[some], np.ones(len(x[some])))(x))


def _decomposed(training: DoseTraining) -> Tensor:
    """`[T, n]` stage rewards that explain the totals (return decomposition).

    A reward is taken as quadratic in each covariate and dose, with a term for an early ending. The
    totals are regressed on those terms' sums over each episode.
    """
    covariates = training.data.covariates
    mean, sd = torch.std_mean(covariates[training.data.mask], dim=0)[::-1]
    state = torch.cat(
        [((covariates - mean) / (sd + 1e-9)).transpose(0, 1), training.actions], dim=2
    )
    present, arrays = training.mask[..., None], training.data._arrays()
    early = (arrays.last & ~arrays.cut & (arrays.lengths < arrays.horizon)[:, None]).T[..., None]
    terms = torch.cat([state, state.square(), present, early], dim=2) * present
    sums = training.carried(terms.mT)[0].T.numpy()
    size = np.sqrt((sums**2).mean(axis=0)) + 1e-9
    totals = training.raw_outcome.numpy()[:, None] * training.outcome_scale
    return terms @ torch.from_numpy(
        learners.marginal_ridge(sums / size, totals, PENALTIES, len(sums))[:, 0] / size
    )
