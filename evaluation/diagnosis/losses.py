"""Where among a policy's decisions its loss lies.

A part of them *stands out* if it has a quarter of the loss, and loses over twice as much for each
decision as the rest. It is chosen on half of the patients and tested on the others, so no number of
stages or covariates makes one stand out by chance.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stagewise.core.utilities.arrays import Array

Flags = NDArray[np.bool_]
SURE = 3.0  # standard errors
_TIMES, _LEAST_SHARE = 2.0, 0.25
_CUTS = 40  # quantiles of a covariate at which a subgroup may begin
_WORTH_A_CONDITION = 0.05  # of the loss, which a second condition must add to a subgroup's excess


class Mean(NamedTuple):
    """A mean over patients."""

    value: float
    stderr: float

    @classmethod
    def of(cls, values: Any) -> "Mean":
        """From each patient's figure."""
        count = len(values)
        spread = float(np.std(values, ddof=1)) if count > 1 else math.inf
        return cls(float(np.mean(values)), spread / math.sqrt(count))

    def is_above(self, bound: float = 0.0) -> bool:
        """Whether it clearly is."""
        return self.value - SURE * self.stderr > bound

    def __neg__(self) -> "Mean":
        return Mean(-self.value, self.stderr)

    def __str__(self) -> str:
        return f"{self.value:z.3g} ± {self.stderr:.2g}"


class Condition(NamedTuple):
    """One side of a threshold on a covariate."""

    covariate: str
    is_above: bool
    threshold: float
    excess: float  # its share of the loss, less the share that its decisions' stages explain

    def holds(self, decisions: Any) -> Flags:
        """For each row."""
        return (decisions[self.covariate].to_numpy() > self.threshold) == self.is_above

    def __str__(self) -> str:
        return f"{self.covariate} {'>' if self.is_above else '≤'} {self.threshold:zg}"


def loss_column(decisions: Any) -> str:
    """The regret, or where that is split the part of it that the policy could have avoided."""
    return "avoidable_regret" if "avoidable_regret" in decisions else "regret"


class Losses:
    """Those of `Diagnosis.decisions`."""

    def __init__(self, decisions: Any) -> None:
        self._decisions, self.loss = decisions, decisions[loss_column(decisions)].to_numpy()
        self._patient, self._stage = (decisions[name].to_numpy() for name in ("patient", "stage"))
        self._chooses = self._patient % 2 == 0
        self.mean = Mean.of(np.bincount(self._patient, self.loss))
        # What each decision would lose if only its stage mattered.
        sums, counts = np.bincount(self._stage, self.loss), np.bincount(self._stage)
        self._by_stage = (sums / counts.clip(min=1)).clip(min=0)[self._stage]

    def share(self, rows: Flags) -> float:
        """Of the whole loss."""
        return float(np.clip(self.loss[rows].sum() / self.loss.sum(), 0, 1))

    def stands_out(self, rows: Flags, within_stages: bool = False) -> bool:
        """On the patients who had no part in choosing it."""
        if not (self.mean.is_above() and self.share(rows) >= _LEAST_SHARE):
            return False
        weights = self._by_stage if within_stages else np.ones_like(self.loss)
        inside, outside = (self._rate(part & ~self._chooses, weights) for part in (rows, ~rows))
        gap, errors = inside[0] - _TIMES * outside[0], inside[1] - _TIMES * outside[1]
        return Mean(gap, float(np.linalg.norm(errors))).is_above()

    def _rate(self, rows: Flags, weights: Array) -> tuple[float, Array]:
        """The loss for each unit of weight, and each patient's part in its error."""
        total = float(weights[rows].sum()) or math.inf
        rate = float(self.loss[rows].sum()) / total
        return rate, np.bincount(self._patient, (self.loss - rate * weights) * rows) / total

    def worst_stages(self) -> list[int]:
        """Those that lose more than the average decision does, if they stand out."""
        stage, loss = self._stage[self._chooses], self.loss[self._chooses]
        worst = np.flatnonzero(np.bincount(stage, loss - loss.mean()) > 0)
        rows = np.isin(self._stage, worst)
        return worst.tolist() if not rows.all() and self.stands_out(rows) else []

    def conditions(self, covariates: Sequence[str], among: Flags | None = None) -> list[Condition]:
        """Each covariate's with the most excess, from the most to the least."""
        chooses = self._chooses if among is None else self._chooses & among
        total = abs(float(self.loss[self._chooses].sum())) or 1.0
        excess = ((self.loss - self._by_stage) / total)[chooses]
        found = []
        for name in covariates if chooses.any() else ():
            values = self._decisions[name].to_numpy()[chooses]
            if not len(cuts := _cuts(values)):
                continue
            below = np.bincount(np.searchsorted(cuts, values), excess, len(cuts) + 1).cumsum()[:-1]
            sides = np.stack([below, excess.sum() - below])
            side, cut = np.unravel_index(sides.argmax(), sides.shape)
            found.append(Condition(name, bool(side), float(cuts[cut]), float(sides.max())))
        return sorted(found, key=lambda condition: -condition.excess)

    def worst_subgroup(self, covariates: Sequence[str]) -> list[Condition]:
        """One or two conditions, if their patients stand out among those of the same stages."""
        if not (found := self.conditions(covariates)[:1]):
            return []
        second = self.conditions(covariates, found[0].holds(self._decisions))[:1]
        found += [one for one in second if one.excess > found[0].excess + _WORTH_A_CONDITION]
        return found if self.stands_out(self.rows_of(found), within_stages=True) else []

    def rows_of(self, conditions: list[Condition]) -> Flags:
        """Where they all hold."""
        return np.logical_and.reduce([one.holds(self._decisions) for one in conditions])


def _cuts(values: Array) -> Array:
    """Thresholds with few digits, each of which has some values on both sides."""
    quantiles = np.quantile(values, np.linspace(0, 1, _CUTS + 1))
    digits = 1 - math.floor(math.log10(float(values.std()) or 1))
    cuts = np.unique(quantiles.round(digits))
    return cuts[(cuts >= values.min()) & (cuts < values.max())]
