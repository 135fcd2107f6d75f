"""The deep agents' rewards: spread over the stages, shaped, scaled and clipped."""

from typing import NamedTuple

import torch
from torch import Tensor

from stagewise.agents.decomposition import decomposed
from stagewise.agents.deep.settings import Plan, between
from stagewise.agents.dosing.policies import with_clock
from stagewise.agents.ensembles import fit_one, predict_all, shuffled_rows
from stagewise.agents.training import Training
from stagewise.core.observation import one_hot
from stagewise.core.seeding import Noise, derive_seed
from stagewise.offline_data.features import moments

_SIZE = 5.0  # the mean absolute shaped reward, against which temperatures and penalties are set
_CLIP = _SIZE / 2  # in long episodes
_STEPS = 1000  # the most that a regression takes


class Targets(NamedTuple):
    """What each decision's target is made of."""

    rewards: Tensor  # [T, n]
    discounts: Tensor  # [T, n] how much of the value at `after` counts; 0 after an ending
    after: Tensor  # [T] the stage that the rewards lead up to


def targets_of(training: Training, inputs: Tensor, plan: Plan) -> Targets:
    """`inputs` are `[T, n, width]`. `training.info` is told what was done to the rewards."""
    horizon, is_total = len(inputs), training.info["feedback"] == "total"
    stages, noise = torch.arange(horizon), Noise(derive_seed(training._agent.seed, "rewards"))
    states = with_clock(inputs, stages[:, None, None], horizon).float()
    factors = plan.gamma * training.carry * (stages[:, None] + 1 < training.data.lengths)
    after = (stages + plan.n_step).clamp(max=horizon - 1)
    carry = torch.stack([factors[t : t + plan.n_step].prod(dim=0) for t in range(horizon)])

    def advantages(rewards: Tensor) -> Tensor:
        returns = rewards.clone()
        for stage in reversed(range(horizon - 1)):
            returns[stage] += factors[stage] * returns[stage + 1]
        return _shaped(training, states, returns, plan, noise)

    spread = plan.length if is_total and plan.shaping != "none" else 0.0
    whole = plan.whole_returns
    training.info["return decomposition"] = spread > 0
    # A target is in part the whole return, and for the rest a span of rewards and then a value.
    stage_rewards = training.rewards
    if spread:
        stage_rewards = stage_rewards.lerp(_spread(training, states, noise), 1 if whole else spread)
    returns = advantages(stage_rewards)
    rewards = (1 - whole) * (returns - carry * returns[after])
    if whole:
        rewards += whole * (advantages(training.rewards) if spread else returns)
    return Targets(_sized(training, rewards, plan), (1 - whole) * carry, after)


def _fitted_share(training: Training, plan: Plan) -> float:
    """How much of the potential is a fitted value. The rest is each stage's mean."""
    return 0.0 if plan.shaping != "value" else 1.0 if training.data.doses else plan.length


def _shaped(
    training: Training, states: Tensor, returns: Tensor, plan: Plan, noise: Noise
) -> Tensor:
    """`[T, n]` returns less a potential, which changes no policy's rank.

    Taking out the logged policy's value leaves advantages, which would otherwise be lost in the
    range of the values.
    """
    if plan.shaping == "none":
        return returns
    returns = training.centred(returns)
    if share := _fitted_share(training, plan):
        rows = shuffled_rows(training.mask, noise)
        unit = float(moments(returns[rows])[1]) or 1.0
        value = fit_one(states[rows], unit * returns[rows][:, None].float(), rows[0], noise, _STEPS)
        returns[rows] -= share * predict_all(value, states[rows])[0, :, 0] / unit
    return returns


def _sized(training: Training, rewards: Tensor, plan: Plan) -> Tensor:
    """Few patients pass through each of many stages, so an apparent effect there is mostly noise.

    Clipping the rewards then keeps a policy near the log.
    """
    by_stage = plan.shaping != "none" and training.info["feedback"] == "stage"
    centred = len(rewards) ** 0.5 if by_stage else 1  # to the size that a total's shares have
    shaped = _SIZE / (float(rewards[training.mask].abs().mean()) or 1)
    factor = between(centred, shaped, _fitted_share(training, plan))
    rewards = factor * rewards
    clip = _CLIP / plan.length if plan.length else torch.inf
    clipped = float((rewards[training.mask].abs() > clip).double().mean())
    training.info |= {"reward factor": factor, "clipped rewards": clipped}
    return rewards.clamp(-clip, clip)


def _spread(training: Training, states: Tensor, noise: Noise) -> Tensor:
    """`[T, n]` stage rewards that explain the totals."""
    data, arrays = training.data, training.data._arrays()
    given = training.actions if data.doses else one_hot(training.actions, training.arms)
    early = (arrays.last & ~arrays.cut & (arrays.lengths < data.horizon)[:, None]).T
    stage, patient = rows = shuffled_rows(training.mask, noise)
    x, order = torch.cat([states, given.float()], dim=2)[rows], patient[stage == 0]
    totals = (data.outcome[order] - training.outcome_mean) * training.outcome_scale
    followed = training.carry.prod(dim=0)[order]  # the weight of a censored patient is 0
    episodes = data.lengths[order], totals.float(), followed.float()
    members = decomposed(x, early[rows], *episodes, noise, _STEPS)
    rewards = torch.zeros_like(training.rewards)
    rewards[rows] = members.mean(dim=0).double()
    return rewards
