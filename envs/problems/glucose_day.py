"""A day with diabetes, outside the body: its meals and its glucose sensor, after simglucose's."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.special import ndtr

from stagewise.core.distributions import normal_quantile
from stagewise.core.seeding import Noise
from stagewise.envs.problems.glucose_body import STEP

DAY = 1440  # minutes
# Each meal's chance; the mean, spread, earliest and latest of its minute; and the mean and spread
# of its grams.
_MEALS = (
    (0.95, 420, 60, 300, 540, 45, 10),
    (0.3, 570, 30, 540, 600, 10, 5),
    (0.95, 720, 60, 600, 840, 70, 10),
    (0.3, 900, 30, 840, 960, 10, 5),
    (0.95, 1080, 60, 960, 1200, 80, 10),
    (0.3, 1290, 30, 1200, 1380, 10, 5),
)
_COUNTING_ERROR = 0.2  # the spread of the logarithm of the grams that a patient announces
_READABLE = (39, 600)  # mg/dL
_KEPT = 0.7  # every 15 minutes, the sensor's error e becomes this share of e plus a standard normal
_GAPS_PERSIST = 0.75  # the chance that a stage is as the last was; otherwise a gap is drawn anew


def meal_table() -> Tensor:
    """`[7, meals]` what `Meals.drawn` takes."""
    return torch.tensor(_MEALS, dtype=torch.float32).T.contiguous()


class Meals(NamedTuple):
    """`[n, days, meals]` each. A meal that is skipped has no grams."""

    minute: Tensor  # of its day, to the nearest step of the body
    grams: Tensor
    announced: Tensor  # the grams that the patient says it has

    @classmethod
    def drawn(
        cls, table: Tensor, patients: int, days: int, unannounced: float, noise: Noise
    ) -> Self:
        """All the meals of an episode."""
        chance, usual, spread, earliest, latest, size, size_spread = table
        shape = (patients, days, len(chance))
        low, high = (ndtr((end - usual) / spread) for end in (earliest, latest))
        minute = usual + spread * normal_quantile(low + (high - low) * noise.uniform(*shape))
        grams = (size + size_spread * noise.normal(*shape)).round().relu()
        grams = grams * (noise.uniform(*shape) < chance)
        counted = grams * (_COUNTING_ERROR * noise.normal(*shape)).exp()
        announced = counted * (noise.uniform(*shape) >= unannounced)
        return cls(STEP * (minute / STEP).round().long(), grams, announced)

    def served_at(self, now: Tensor, ahead: Tensor) -> Tensor:
        """`[n, k]` the grams that arrive so many minutes `ahead` of each patient's `now`."""
        due = self._wait(now)[:, :, None] == ahead
        return (_today(self.grams, now)[:, :, None] * due).sum(dim=1)

    def announced_within(self, now: Tensor, minutes: int) -> Tensor:
        """`[n]` the grams that are announced for the coming `minutes`."""
        wait = self._wait(now)
        return (_today(self.announced, now) * ((wait >= 0) & (wait < minutes))).sum(dim=1)

    def _wait(self, now: Tensor) -> Tensor:
        return _today(self.minute, now) - (now % DAY)[:, None]


def _today(values: Tensor, now: Tensor) -> Tensor:
    patients, days, meals = values.shape
    day = (now // DAY) % days
    return values.gather(1, day[:, None, None].expand(patients, 1, meals))[:, 0]


class Sensor(NamedTuple):
    """`[n]` each."""

    error: Tensor  # on a normal scale
    reading: Tensor  # the latest
    change: Tensor  # for each stage since the reading before
    missed: Tensor  # the stages since the latest reading

    @classmethod
    def fitted(cls, glucose: Tensor, noise: Noise) -> Self:
        """A new sensor, which has just read."""
        error = noise.normal(len(glucose))
        return cls(error, _read(glucose, error), torch.zeros_like(error), torch.zeros_like(error))

    def after_stage(self, glucose: Tensor, gaps: float, noise: Noise) -> "Sensor":
        """Thirty minutes on. `gaps` is the share of readings that are missing in the long run."""
        fresh = _KEPT * math.hypot(_KEPT, 1) * noise.normal(len(glucose))
        error = _KEPT**2 * self.error + fresh
        chance = _GAPS_PERSIST * (self.missed > 0) + (1 - _GAPS_PERSIST) * gaps
        missing = noise.uniform(len(glucose)) < chance
        reading = self.reading.where(missing, _read(glucose, error))
        change = (reading - self.reading) / (self.missed + 1)
        return Sensor(error, reading, change, (self.missed + 1) * missing)


def _read(glucose: Tensor, error: Tensor) -> Tensor:
    """The error is skewed, by Johnson's transformation."""
    return (glucose - 5.47 + 15.9574 * ((error + 0.5444) / 1.6898).sinh()).clamp(*_READABLE)
