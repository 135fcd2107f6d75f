"""Moves away from the clone, each learned on half of the patients and judged on the others."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from stagewise.agents.counterfactual.decisions import COST, REWARD
from stagewise.agents.counterfactual.policy import moved, new_move
from stagewise.agents.counterfactual.replay import Replay
from stagewise.agents.dosing.clone import REACH, Clone, overreach
from stagewise.agents.ensembles import MEMBERS, frozen
from stagewise.agents.policies.layers import Tensors
from stagewise.agents.valuation import Figure
from stagewise.core.seeding import Noise

_STARTS = 64  # logged decisions, from which a gradient step replays
_JACKKNIFE = (MEMBERS - 1) ** 2 / MEMBERS  # from the members' variance to that of their mean


class Half:
    """Half of the patients, a model of them, and the move that is learned from the two."""

    def __init__(self, replay: Replay, clone: Clone, noise: Noise) -> None:
        self._replay, self._spread, self._noise = replay, clone.spread, noise
        self._usual = clone(replay.log.states)
        self.move = new_move(replay.log.states, replay.log.doses, noise)
        self.under_clone = replay.episodes(_stay)

    def loss(self, window: int, price: float) -> Tensor:
        """Minus the priced gain over the clone, as the members' mean less their spread."""
        stages = self._replay.log.stage
        rows = (self._noise.uniform(_STARTS).to(stages.device) * len(stages)).long()
        own = self._replay(functools.partial(moved, self.move, REACH, self._spread), rows, window)
        changes = own - self._replay(_stay, rows, window)
        gains = changes[..., REWARD] - price * changes[..., COST]
        spread = (gains.var(dim=0) + 1e-10).sqrt()  # the root has no slope at 0
        return (spread - gains.mean(dim=0)).mean()

    def under(self, moves: Tensors, reach: float) -> Tensor:
        """`[members, patients, 2]` these patients' totals under some moves."""
        return self._replay.episodes(functools.partial(moved, frozen(moves), reach, self._spread))

    def squared_moves(self, moves: Tensors, reach: float) -> float:
        """Their sum over these patients' logged decisions, in the log's spread."""
        doses = moved(frozen(moves), reach, self._spread, self._replay.log.states, self._usual)
        return float(((doses - self._usual) / self._spread).square().sum())


class Halves(NamedTuple):
    """Both of them. `units` are those of `units_of`."""

    first: Half
    second: Half
    units: list[float]

    def joined(self) -> Tensors:
        """Both moves as they are now, as one ensemble."""
        one, other = self.first.move, self.second.move
        return {name: torch.cat([one[name], other[name]]).detach() for name in one}

    def judged(self, reach: float) -> tuple[Figure, Figure]:
        """The moves' gain in return over the clone and their cost, each on the other's patients."""
        first, second = self.first, self.second
        one, other = first.under(second.move, reach), second.under(first.move, reach)
        gain = self._pooled(REWARD, one - first.under_clone, other - second.under_clone)
        return gain, self._pooled(COST, one, other)

    def joined_cost(self, reach: float) -> Figure:
        """That of the policy which would be returned. Half of its move has seen each patient."""
        moves = self.joined()
        return self._pooled(COST, self.first.under(moves, reach), self.second.under(moves, reach))

    def overreach(self, reach: float) -> float:
        """That of the joined moves."""
        moves, halves = self.joined(), (self.first, self.second)
        patients = sum(half.under_clone.shape[1] for half in halves)
        return overreach(
            sum(half.squared_moves(moves, reach) for half in halves) / patients, patients
        )

    def _pooled(self, column: int, *totals: Tensor) -> Figure:
        """The mean of each half's totals, with the errors of models and patients."""
        halves = [total[..., column] / self.units[column] for total in totals]
        mean = sum(float(half.mean()) for half in halves) / len(halves)
        of_models = sum(_JACKKNIFE * float(half.mean(dim=1).var()) for half in halves)
        of_patients = sum(float(half.mean(dim=0).var()) / half.shape[1] for half in halves)
        return Figure(mean, (of_models + of_patients) ** 0.5 / len(halves))


def _stay(states: Tensor, usual: Tensor) -> Tensor:
    return usual
