"""An action at a visit: a treatment and an interval, as one arm or as one more dose."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from stagewise.core.distributions import OneMoreDose, TruncatedNormal, as_dose_choice
from stagewise.core.doses import Doses
from stagewise.core.observation import Observation, one_hot
from stagewise.envs.visits.setting import INTERVAL

_TRIAGE = 1.5  # the log odds of the longest interval, for each standard deviation of the outlook
_EXPLORES = 0.1  # the share of intervals that are drawn evenly, which keeps positivity
_SCATTER = 0.3  # the standard deviation of a dosing log's intervals, as a share of their range


@dataclass(frozen=True)
class ArmsAndIntervals:
    """An arm for each treatment and interval. The interval changes fastest."""

    intervals: Tensor

    def split(self, action: Tensor) -> tuple[Tensor, Tensor]:
        """The treatments, and `[n]` the intervals."""
        count = len(self.intervals)
        return action // count, self.intervals.index_select(0, action % count)

    def joined(self, treatment: Tensor, place: int) -> Tensor:
        """The actions of these treatments, all at one of the intervals."""
        return treatment * len(self.intervals) + place

    def triaged(self, choice: Tensor, outlook: Tensor, state: Observation) -> Tensor:
        """A choice of treatments, with intervals that are longer for a better outlook."""
        count = len(self.intervals)
        chances = choice if choice.ndim == 2 else one_hot(choice, state.arms)
        leanings = torch.linspace(-_TRIAGE, _TRIAGE, count, device=outlook.device)
        timing = (1 - _EXPLORES) * (outlook[:, None] * leanings).softmax(dim=1) + _EXPLORES / count
        return (chances[:, :, None] * timing[:, None]).flatten(1)


@dataclass(frozen=True)
class DosesAndInterval:
    """The interval is the last dose, and is rounded to the nearest that is offered."""

    intervals: Tensor
    span: Doses

    @classmethod
    def of(cls, intervals: Tensor) -> "DosesAndInterval":
        """A single interval gets a range around itself."""
        margin = 0.5 * (len(intervals) == 1)
        return cls(intervals, Doses(intervals[0] - margin, intervals[-1] + margin, INTERVAL))

    def split(self, action: Tensor) -> tuple[Tensor, Tensor]:
        """The doses, and `[n]` the intervals."""
        nearest = (action[:, -1:] - self.intervals).abs().argmin(dim=1)
        return action[:, :-1], self.intervals.index_select(0, nearest)

    def joined(self, treatment: Tensor, place: int) -> Tensor:
        """The actions of these doses, all at one of the intervals."""
        return torch.cat([treatment, self.intervals[place].expand_as(treatment[:, :1])], dim=1)

    def triaged(self, choice: Any, outlook: Tensor, state: Observation) -> Any:
        """A choice of doses, with an interval that is longer for a better outlook."""
        assert state.doses
        usual = self.span.from_unit((_TRIAGE * outlook[:, None]).tanh())
        if isinstance(choice := as_dose_choice(choice, state.doses, len(state)), Tensor):
            return torch.cat([choice, usual], dim=1)
        return OneMoreDose(choice, TruncatedNormal(usual, _SCATTER * self.span.volume, self.span))
