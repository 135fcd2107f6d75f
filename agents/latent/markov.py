"""A hidden Markov model whose transitions and outcomes depend on the treatment.

In each of its states the covariates are normal, around a level of that state, a shift for the last
treatment and a linear function of the last covariates. A state and a treatment give the chance that
the episode ends, the reward's mean with and without an ending, and the next state.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import linear

from stagewise.agents.latent.sequences import Schedule, Sequences, train
from stagewise.agents.policies.layers import Tensors
from stagewise.core.distributions import normal_quantile
from stagewise.core.seeding import Noise, derive_seed

_STAYS = 0.7  # the chance of staying in a state, at the start of training
_LEAST_SD = 0.25  # of a reward, in units of all rewards' spread, so that no one of them dominates
_FAR = 20.0  # the log-likelihood that any one observation can take from a state
_JITTER = 0.1  # the sd of the noise on covariates in training, which keeps every variance above 0
# On the squares of each state's and treatment's departures, against a sum over decisions.
_RIDGES = {
    "whitening.own": 30.0,
    "transition.own": 1.0,
    "ending.own": 0.02,
    "reward.own": 3.0,
    "shift": 1.0,
    "lag": 30.0,
}


class Markov(NamedTuple):
    """The model's tables, for K states, A arms and p covariates."""

    start: Tensor  # [K] chances
    transition: Tensor  # [K, A K] chances
    whitening: Tensor  # [K p, p]
    centre: Tensor  # [K p] the whitened means
    level: Tensor  # [K] the log determinants
    shift: Tensor  # [A + 1, p]; the first row is for the first stage
    lag: Tensor  # [p, p]
    ending: Tensor  # [A, K] log-odds
    reward: Tensor  # [A, 2, K] means, without and with an ending
    reward_slope: Tensor  # [p]
    reward_sd: Tensor  # [2]

    def log_density(self, readings: Tensor, before: Tensor, last: Tensor) -> Tensor:
        """`[..., K]` of the covariates in each state, but for a constant."""
        residuals = readings - _rows(self.shift, last + 1) - before @ self.lag
        white = linear(residuals, self.whitening, -self.centre).unflatten(-1, (len(self.level), -1))
        return self.level - torch.linalg.vector_norm(white, dim=-1).square() / 2

    def outcome(self, readings: Tensor, given: Tensor, reward: Tensor | None) -> Tensor:
        """`[..., 2, K]` the likelihood of going on and of ending, each with this reward."""
        found = torch.stack([-self.ending, self.ending], dim=1).sigmoid()
        if reward is None:
            return _rows(found, given)
        sd, own = self.reward_sd[:, None], (reward - readings @ self.reward_slope)[..., None, None]
        missed = (own / sd - _rows(self.reward / sd, given)).square()
        return _rows(found / sd, given) * (missed.clamp(max=2 * _FAR) / -2).exp()

    def moved(self, belief: Tensor, given: Tensor) -> Tensor:
        """`[n, K]` the belief about the next state."""
        by_arm = (belief @ self.transition).view(len(belief), -1, belief.shape[1])
        return by_arm.gather(1, given[:, None, None].expand(-1, 1, belief.shape[1]))[:, 0]


def _rows(table: Tensor, index: Tensor) -> Tensor:
    return table.index_select(0, index.flatten()).unflatten(0, index.shape)


def _tables(free: Tensors) -> Markov:
    """The tables that unconstrained parameters stand for."""
    raw = free["whitening.common"] + free["whitening.own"]  # [K, p, p]
    logs = raw.diagonal(dim1=1, dim2=2)
    whitening = raw.triu(1) + torch.diag_embed(logs.exp())
    return Markov(
        start=free["start"].softmax(dim=0),
        transition=(free["transition.common"] + free["transition.own"]).softmax(dim=2).flatten(1),
        whitening=whitening.mT.flatten(0, 1),
        centre=(free["means"][:, None] @ whitening).flatten(),
        level=logs.sum(dim=1),
        shift=free["shift"],
        lag=free["lag"],
        ending=free["ending.common"] + 2 * free["ending.own"],
        reward=free["reward.common"] + free["reward.own"],
        reward_slope=free["reward.slope"],
        reward_sd=_LEAST_SD + free["reward.spread"].exp(),
    )


def fit_markov(
    sequences: Sequences, arms: int, states: int, with_rewards: bool, schedule: Schedule
) -> tuple[Markov, int]:
    """Maximise the likelihood of the covariates, the endings and, if given, the stage rewards.

    `sequences.inputs` are the shares of the log below and above each covariate's value. A value
    that many patients share is spread over its ranks, or a state could take it as exact.
    """

    def loss(free: Tensors, batch: Sequences, noise: Noise) -> Tensor:
        model, (below, above) = _tables(free), batch.inputs.chunk(2, dim=2)
        spread = normal_quantile(below.lerp(1 - above, noise.uniform(*below.shape)))
        readings = spread + _JITTER * noise.normal(*below.shape)
        before = torch.cat([torch.zeros_like(readings[:1]), batch.readings[:-1]])
        last = torch.cat([torch.full_like(batch.actions[:1], -1), batch.actions[:-1]])
        rewards = batch.rewards if with_rewards else None
        unseen = 1 - batch.at_risk  # then either may have happened
        possible = torch.stack([1 - batch.ended, batch.ended + unseen], dim=2)[..., None]
        outcome = (model.outcome(batch.readings, batch.actions, rewards) * possible).sum(dim=2)
        logs = model.log_density(readings, before, last)
        logs = logs.addcmul((outcome + 1e-20).log(), batch.weights[..., None])
        largest = logs.detach().amax(dim=2)
        likelihoods = (logs - largest[..., None]).clamp(min=-_FAR).exp()
        prior, totals = model.start, []
        for chances, given in zip(likelihoods, batch.actions, strict=True):
            totals.append((joint := prior * chances).sum(dim=1))
            prior = model.moved(joint / totals[-1][:, None], given)
        return -((torch.stack(totals).log() + largest) * batch.mask).sum()

    def penalty(free: Tensors) -> Tensor:
        return torch.stack([size * free[k].square().sum() for k, size in _RIDGES.items()]).sum()

    free, steps = train(
        _start(sequences, arms, states, schedule), loss, penalty, sequences, schedule
    )
    return _tables(free), steps


def _start(sequences: Sequences, arms: int, states: int, schedule: Schedule) -> Tensors:
    """States that begin at the covariates of decisions drawn at random, moved towards the mean."""
    readings = sequences.readings[sequences.mask > 0]
    draws = Noise(derive_seed(schedule.seed, "states")).uniform(states)
    width, risk = readings.shape[1], sequences.risk
    stays = math.log(_STAYS / (1 - _STAYS) * max(states - 1, 1))
    paid = [
        (sequences.rewards * among).sum() / among.sum().clamp(min=1)
        for among in (sequences.weights * (1 - sequences.ended), sequences.ended)
    ]
    return {
        "start": torch.zeros(states),
        "means": 0.5 * readings[(draws * len(readings)).long()],
        "whitening.common": torch.zeros(width, width),
        "whitening.own": torch.zeros(states, width, width),
        "transition.common": stays * torch.eye(states)[:, None],
        "transition.own": torch.zeros(states, arms, states),
        "shift": torch.zeros(arms + 1, width),
        "lag": torch.zeros(width, width),
        "ending.common": risk.logit(),
        "ending.own": torch.zeros(arms, states),
        "reward.common": torch.stack(paid)[:, None],
        "reward.own": torch.zeros(arms, 2, states),
        "reward.slope": torch.zeros(width),
        "reward.spread": torch.full((2,), -1.0),
    }
