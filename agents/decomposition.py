"""Stage rewards that add up to the logged totals (return decomposition)."""

import torch
from torch import Tensor

from stagewise.agents.ensembles import (
    MEMBERS,
    even_edges,
    fitted,
    new_networks,
    predict,
    predict_all,
)
from stagewise.agents.policies.layers import Tensors
from stagewise.core.seeding import Noise

_DECISIONS = 128  # in a minibatch, about
_EPISODES = 8  # in a minibatch, at least


def decomposed(
    x: Tensor,
    ends: Tensor,
    lengths: Tensor,
    totals: Tensor,
    weights: Tensor,
    noise: Noise,
    steps: int,
) -> Tensor:
    """`[members, rows]` rewards whose sum over an episode predicts its total, up to a constant.

    A reward is a network's function of a row of `x`, so a treatment's effect may depend on the
    patient. The rows are the decisions, episode after episode, and `ends` marks those that ended
    one early. `lengths`, `totals` and `weights` have an entry for each episode.
    """
    level, left = _by_length(lengths.to(x), totals, weights)
    firsts, usual = lengths.cumsum(dim=0) - lengths, lengths.to(x).mean()
    x = torch.cat([x, usual * ends[:, None]], dim=1)  # an ending may be worth a whole episode
    stages = torch.arange(int(lengths.max()), device=x.device)

    def loss(networks: Tensors, episodes: Tensor) -> Tensor:
        happened = stages < lengths[episodes, None]
        rows = (firsts[episodes, None] + stages) * happened
        rewards = predict(networks, x[rows.flatten(1)]).view(rows.shape) / usual
        return ((rewards * happened).sum(dim=2) - left[episodes]).square() * weights[episodes]

    networks = fitted(
        new_networks(MEMBERS, x.shape[1], 1, noise, x),
        loss,
        even_edges(len(lengths), MEMBERS, x.device),
        noise,
        steps=steps,
        batch=max(_EPISODES, _DECISIONS // len(stages)),
    )
    return level + predict_all(networks, x)[..., 0] / usual


def _by_length(lengths: Tensor, totals: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """What one more stage is worth on average, and what that line leaves of `totals`."""
    shares = weights / weights.sum().clamp(min=1e-12)
    lengths, totals = lengths - shares @ lengths, totals - shares @ totals
    slope = shares @ (lengths * totals) / (shares @ lengths.square()).clamp(min=1e-6)
    return slope, totals - slope * lengths
