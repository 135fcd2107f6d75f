"""The deep agents' rewards: spread over the stages, shaped, scaled and clipped."""

from typing import NamedTuple

import torch
from torch import Tensor

from stagewise.agents.decomposition import decomposed
from stagewise.agents.deep.settings import Plan, between
from stagewise.agents.ensembles import fit_one, predict_all, shuffled_rows
from stagewise.agents.policies.critic import POTENTIAL, Critic
from stagewise.agents.policies.fitted import prefixed
from stagewise.agents.policies.layers import Tensors, with_clock
from stagewise.agents.training import Training
from stagewise.core.observation import one_hot
from stagewise.core.seeding import Noise, derive_seed
from stagewise.offline_data.features import moments

_SIZE = 5.0  # the mean absolute shaped reward, against which temperatures and penalties are set
_CLIP = _SIZE / 2  # in long episodes
_STEPS = 1000  # the most that a regression takes


class Potential(NamedTuple):
    """What is taken from the returns, which changes no policy's rank.

    Taking out the logged policy's value leaves advantages, which would otherwise be lost in the
    range of the values.
    """

    means: Tensor  # [T]
    network: Tensors  # of what is left, if any is fitted
    weight: float = 0.0  # of that network's output

    def taken_from(self, returns: Tensor, states: Tensor, mask: Tensor) -> Tensor:
        """`[T, n]` the advantages."""
        advantages = (returns - self.means[:, None]) * mask
        if self.network:
            advantages[mask] -= self.weight * predict_all(self.network, states[mask])[0, :, 0]
        return advantages


class Shaping(NamedTuple):
    """What was done to a log's rewards, so that it can be undone, or done to further patients."""

    of_stages: Potential
    of_totals: Potential | None  # where targets hold the whole return beside its spread shares
    factor: float
    past: Tensor  # [T] the mean of the shares that were spread over the earlier stages

    def critic(self, training: Training, plan: Plan, networks: Tensors) -> Critic | None:
        """That of Q-functions which were trained on these rewards."""
        potential, unit = self.of_totals or self.of_stages, 1 / (training.reward_scale or 1)
        return training.critic(
            networks | prefixed(POTENTIAL, potential.network),
            levels=potential.means + (0 if self.of_totals else self.past),
            unit=unit / self.factor,
            potential_unit=unit * potential.weight,
            # A total was centred first, so its discount only draws Q toward the log's mean.
            gamma=plan.gamma if training.info["feedback"] == "stage" else 1.0,
        )


class Targets(NamedTuple):
    """What each decision's target is made of."""

    rewards: Tensor  # [T, n]
    discounts: Tensor  # [T, n] how much of the value at `after` counts; 0 after an ending
    after: Tensor  # [T] the stage that the rewards lead up to
    shaping: Shaping


def targets_of(training: Training, inputs: Tensor, plan: Plan, kept: Shaping | None) -> Targets:
    """`inputs` are `[T, n, width]`. `training.info` is told what was done to the rewards.

    The shaping is fitted to the log, unless an earlier fit's is to be `kept`.
    """
    horizon, is_total = len(inputs), training.info["feedback"] == "total"
    stages, noise = torch.arange(horizon), Noise(derive_seed(training._agent.seed, "rewards"))
    states = with_clock(inputs, stages[:, None, None], horizon).float()
    factors = plan.gamma * training.carry * (stages[:, None] + 1 < training.data.lengths)
    after = (stages + plan.n_step).clamp(max=horizon - 1)
    carry = torch.stack([factors[t : t + plan.n_step].prod(dim=0) for t in range(horizon)])

    def advantages(rewards: Tensor, potential: Potential | None) -> tuple[Tensor, Potential]:
        returns = rewards.clone()
        for stage in reversed(range(horizon - 1)):
            returns[stage] += factors[stage] * returns[stage + 1]
        potential = potential or _potential(training, states, returns, plan, noise)
        return potential.taken_from(returns, states, training.mask), potential

    spread = plan.length if is_total and plan.shaping != "none" else 0.0
    whole = plan.whole_returns
    training.info["return decomposition"] = spread > 0
    # A target is in part the whole return, and for the rest a span of rewards and then a value.
    stage_rewards, past = training.rewards, torch.zeros(horizon)
    if spread:
        stage_rewards = stage_rewards.lerp(_spread(training, states, noise), 1 if whole else spread)
        past = training.means(stage_rewards.cumsum(dim=0) - stage_rewards)
    returns, of_stages = advantages(stage_rewards, kept.of_stages if kept else None)
    totals, of_totals = returns, None
    if whole and spread:
        totals, of_totals = advantages(training.rewards, kept.of_totals if kept else None)
    rewards = (1 - whole) * (returns - carry * returns[after]) + whole * totals
    factor = kept.factor if kept else _factor(training, rewards, plan)
    training.info["reward factor"] = factor
    return Targets(
        rewards=_clipped(training, factor * rewards, plan),
        discounts=(1 - whole) * carry,
        after=after,
        shaping=Shaping(of_stages, of_totals, factor, past),
    )


def _fitted_share(training: Training, plan: Plan) -> float:
    """How much of the potential is a fitted value. The rest is each stage's mean."""
    return 0.0 if plan.shaping != "value" else 1.0 if training.data.doses else plan.length


def _potential(
    training: Training, states: Tensor, returns: Tensor, plan: Plan, noise: Noise
) -> Potential:
    if plan.shaping == "none":
        return Potential(torch.zeros(len(returns)), {})
    if not (share := _fitted_share(training, plan)):
        return Potential(training.means(returns), {})
    rows = shuffled_rows(training.mask, noise)
    left = training.centred(returns)[rows]
    unit = float(moments(left)[1]) or 1.0
    value = fit_one(states[rows], unit * left[:, None].float(), rows[0], noise, _STEPS)
    return Potential(training.means(returns), value, share / unit)


def _factor(training: Training, rewards: Tensor, plan: Plan) -> float:
    by_stage = plan.shaping != "none" and training.info["feedback"] == "stage"
    centred = len(rewards) ** 0.5 if by_stage else 1  # to the size that a total's shares have
    shaped = _SIZE / (float(rewards[training.mask].abs().mean()) or 1)
    return between(centred, shaped, _fitted_share(training, plan))


def _clipped(training: Training, rewards: Tensor, plan: Plan) -> Tensor:
    """Few patients pass through each of many stages, so an apparent effect there is mostly noise.

    Clipping the rewards then keeps a policy near the log.
    """
    clip = _CLIP / plan.length if plan.length else torch.inf
    training.info["clipped rewards"] = float((rewards[training.mask].abs() > clip).double().mean())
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
