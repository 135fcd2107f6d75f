"""Moves away from the clone, each learned on half of the patients and judged on the others."""

import functools

import torch
from torch import Tensor

from stagewise.agents.counterfactual.decisions import COST, REWARD
from stagewise.agents.counterfactual.policy import moved, new_move
from stagewise.agents.counterfactual.replay import Replay
from stagewise.agents.ensembles import MEMBERS, frozen
from stagewise.agents.policies.layers import Tensors
from stagewise.agents.valuation import Figure
from stagewise.core.seeding import Noise

_STARTS = 64  # logged decisions, from which a gradient step replays
_JACKKNIFE = (MEMBERS - 1) ** 2 / MEMBERS  # from the members' variance to that of their mean


class Half:
    """Half of the patients, a model of them, and the move that is learned from the two."""

    def __init__(self, replay: Replay, spread: Tensor, noise: Noise) -> None:
        self._replay, self._spread, self._noise = replay, spread, noise
        self.move = new_move(replay.log.states, replay.log.doses, noise)
        self.under_clone = replay.episodes(_stay)

    def loss(self, window: int, price: float) -> Tensor:
        """Minus the priced gain over the clone, as the members' mean less their spread."""
        stages = self._replay.log.stage
        rows = (self._noise.uniform(_STARTS).to(stages.device) * len(stages)).long()
        own = self._replay(functools.partial(moved, self.move, self._spread), rows, window)
        changes = own - self._replay(_stay, rows, window)
        gains = changes[..., REWARD] - price * changes[..., COST]
        spread = (gains.var(dim=0) + 1e-10).sqrt()  # the root has no slope at 0
        return (spread - gains.mean(dim=0)).mean()

    def under(self, other: "Half") -> Tensor:
        """`[members, patients, 2]` these patients' totals under the other half's move."""
        return self._replay.episodes(functools.partial(moved, frozen(other.move), self._spread))


def judged(first: Half, second: Half, units: list[float]) -> tuple[Figure, Figure]:
    """The moves' gain in return over the clone, and their cost."""
    one, other = first.under(second), second.under(first)
    gains = [(one - first.under_clone)[..., REWARD], (other - second.under_clone)[..., REWARD]]
    costs = [one[..., COST], other[..., COST]]
    return _pooled(gains, units[REWARD]), _pooled(costs, units[COST])


def joined(first: Half, second: Half) -> Tensors:
    """Both moves as they are now, as one ensemble."""
    return {name: torch.cat([first.move[name], second.move[name]]).detach() for name in first.move}


def _stay(states: Tensor, usual: Tensor) -> Tensor:
    return usual


def _pooled(halves: list[Tensor], unit: float) -> Figure:
    """The mean of each half's `[members, patients]`, with the errors of models and patients."""
    mean = sum(float(half.mean()) for half in halves) / len(halves)
    of_models = sum(_JACKKNIFE * float(half.mean(dim=1).var()) for half in halves)
    of_patients = sum(float(half.mean(dim=0).var()) / half.shape[1] for half in halves)
    return Figure(mean / unit, (of_models + of_patients) ** 0.5 / len(halves) / unit)
