"""A log of doses as the transitions that actor-critic agents train on."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stagewise.agents.dosing.policies import with_clock
from stagewise.agents.dosing.training import PENALTIES, DoseTraining
from stagewise.core.seeding import derive_seed
from stagewise.offline_data.nuisance import learners

_LONG = 20  # stages, beyond which an episode counts as long
_FORESIGHT = 100  # stages, beyond which rewards are discounted
_LONG_SPAN = 10  # stages of logged reward in each target of a long episode
_SIZE = 5.0  # the mean absolute reward, against which temperatures and penalties are set
_CLIP = _SIZE / 2
_MOST_ROWS, _EPOCHS = 30_000, 30  # that the potential is fitted on, and for


def dose_transitions(training: DoseTraining, span: int | None) -> dict[str, Any]:
    """Each decision, the shaped rewards of `span` stages from it, and the observation after them.

    Discounts and censoring weights are folded into `terminals`, so the algorithm's own discount
    must be 1. What was chosen from the log goes into `training.info`.
    """
    horizon = training.data.horizon
    mask = training.mask
    by_stage = training.info["feedback"] == "stage"
    long = horizon > _LONG
    spread = long and not by_stage
    span = span or (_LONG_SPAN if long else 1 if by_stage else horizon)
    discount = 1.0 if horizon <= _FORESIGHT else 1 - 1 / _FORESIGHT
    training.info |= {
        "n_step": span,
        "discount": discount,
        "return decomposition": spread,
        "clipped rewards": long,
    }

    stages = torch.arange(horizon)
    observations = with_clock(training.features.stacked(), stages[:, None, None], horizon)
    factors = discount * training.carry * (stages[:, None] + 1 < training.data.lengths)
    returns = (_decomposed(training) if spread else training.rewards).clone()
    for stage in reversed(range(horizon - 1)):
        returns[stage] += factors[stage] * returns[stage + 1]
    # Taking out the logged policy's value is potential-based shaping, which changes no policy's
    # rank. It leaves advantages, which would otherwise be lost in the range of the values.
    returns[mask] -= _fitted(observations[mask], returns[mask], long, training._agent.seed)
    after = (stages + span).clamp(max=horizon - 1)
    carry = torch.stack([factors[stage : stage + span].prod(dim=0) for stage in range(horizon)])
    rewards = returns - carry * returns[after]
    rewards = _SIZE * rewards / (rewards[mask].abs().mean() + 1e-12)
    if long:
        # Few patients pass through each of many stages. Where their returns vary widely, a dose's
        # apparent effect is mostly noise, and clipping keeps the policy near the log there.
        rewards = rewards.clamp(-_CLIP, _CLIP)
    columns = {
        "observations": observations,
        "actions": training.actions,
        "rewards": rewards[..., None],
        "next_observations": observations[after],
        "next_actions": training.actions[after],
        "terminals": 1 - carry[..., None],
        "intervals": torch.ones_like(carry)[..., None],
    }
    return {name: values[mask].float().numpy() for name, values in columns.items()}


def _fitted(states: Tensor, returns: Tensor, flexible: bool, seed: int) -> Tensor:
    """A regression on curves and products. Long episodes give rows enough for a network."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.neural_network import MLPRegressor

    some = slice(None, None, 1 + len(states) // _MOST_ROWS)
    x, y = states.numpy()[some], returns.numpy()[some]
    if not flexible:
        curved = learners.regressors(boosting=False)[1]
        return torch.from_numpy(
            curved.fit(x.astype(float), y, np.ones(len(x)))(states.double().numpy())
        )
    network = MLPRegressor(
        hidden_layer_sizes=(64, 64),
        learning_rate_init=3e-3,
        max_iter=_EPOCHS,
        random_state=derive_seed(seed, "potential"),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # any potential is a valid one
        network.fit(x, ((y - y.mean()) / (y.std() + 1e-12)).astype(np.float32))
    return torch.from_numpy(y.mean() + y.std() * network.predict(states.numpy()).astype(float))


def _decomposed(training: DoseTraining) -> Tensor:
    """`[T, n]` stage rewards that explain the totals (return decomposition).

    A reward is taken as quadratic in each covariate and dose, with a term for an early ending. The
    totals are regressed on those terms' sums over each episode.
    """
    state = torch.cat([training.features.current[..., : -training.count], training.actions], dim=2)
    present, arrays = training.mask[..., None], training.data._arrays()
    early = (arrays.last & ~arrays.cut & (arrays.lengths < arrays.horizon)[:, None]).T[..., None]
    terms = torch.cat([state, state.square(), present, early], dim=2) * present
    sums = training.carried(terms.mT)[0].T.numpy()
    size = np.sqrt((sums**2).mean(axis=0)) + 1e-9
    totals = training.raw_outcome.numpy()[:, None] * training.outcome_scale
    return terms @ torch.from_numpy(
        learners.marginal_ridge(sums / size, totals, PENALTIES, len(sums))[:, 0] / size
    )
