"""How a table's patients were sampled: their weights, and the clusters that they came in."""

import math
from typing import NamedTuple

import numpy as np

from stagewise.core.utilities.arrays import Array
from stagewise.evaluation.estimators.estimator import effective_size, relative
from stagewise.evaluation.estimators.intervals import Spread
from stagewise.offline_data import Cohort
from stagewise.offline_data.nuisance.crossfit import Rows

_MOSTLY = 0.5  # the share of outcomes at one value, from which the others count as events


class Valued(NamedTuple):
    """A regime on a sample. Both are `[n]`."""

    terms: Array  # doubly robust ones, whose mean is its value
    log_weights: Array  # of the importance weights


class Sample(NamedTuple):
    """Patients' sampling weights, cluster numbers, and outcomes, which are NaN if not seen."""

    weights: Array
    clusters: Rows
    outcome: Array

    @classmethod
    def of(cls, cohort: Cohort, outcome: Array) -> "Sample":
        """Without weights each patient counts alike, and without clusters each is their own."""
        return cls(
            np.ones(len(cohort)) if cohort.weights is None else cohort.weights,
            np.arange(len(cohort)) if cohort.clusters is None else cohort.clusters,
            outcome,
        )

    def figures(self, regime: Valued, rows: Rows | slice = slice(None)) -> dict[str, float]:
        """A regime's `snipw` and `dr` on some patients, and how many of them followed it."""
        weights = self.weights[rows]
        logs = regime.log_weights[rows] + np.log(weights)
        own = relative(logs)
        return {
            "snipw": own @ np.nan_to_num(self.outcome[rows]) / own.sum() if own.any() else math.nan,
            "dr": self._possible(float(np.average(regime.terms[rows], weights=weights))),
            "effective_size": effective_size(logs),
            "matched": float(np.isfinite(logs).sum()),
        }

    def in_range(self, regime: Valued) -> Valued:
        """With its terms shifted so that a risk lies from 0 to 1, which is nearer the truth."""
        value = float(np.average(regime.terms, weights=self.weights))
        return regime._replace(terms=regime.terms + (self._possible(value) - value))

    def _possible(self, value: float, low: float = 0, high: float = 1) -> float:
        is_risk = np.isin(self.outcome[~np.isnan(self.outcome)], (0, 1)).all()
        return float(np.clip(value, low, high)) if is_risk and math.isfinite(value) else value

    def effective_clusters(self, regime: Valued) -> float:
        """The effective number of clusters among a regime's patients."""
        with np.errstate(divide="ignore"):
            sums = np.bincount(self.clusters, relative(regime.log_weights) * self.weights)
            return effective_size(np.log(sums))

    def mean(self, terms: Array) -> tuple[float, Spread]:
        """A weighted mean, whose error takes each cluster as one observation."""
        shares = self.weights / self.weights.sum()
        value, clusters = float(shares @ terms), np.unique(self.clusters, return_inverse=True)[1]
        return value, Spread.of(np.bincount(clusters, shares * (terms - value)).astype(float))

    def difference(
        self,
        first: Valued,
        second: Valued,
        level: float,
        inflation: float = 1.0,
        baseline: bool = False,
    ) -> tuple[float, float, float]:
        """The first's value less the second's, and the ends of its interval.

        Of risks, it is at most 1 either way. If the second is the `baseline`, it also takes that
        risk to another one.
        """
        from scipy.stats import norm

        value, spread = self.mean(first.terms - second.terms)
        spread = spread._replace(stderr=inflation * spread.stderr)
        low, high = spread.interval(value, level)
        for sign, (own, other) in ((1, (first, second)), (-1, (second, first))):
            shift = sign * self._unseen(own, other, spread.stderr, float(norm.ppf((1 + level) / 2)))
            low, high = min(low, value + shift), max(high, value + shift)
        base = self.mean(second.terms)[0]
        room = (-base, 1 - base) if baseline else (-1, 1)
        value, low, high = (self._possible(end, *room) for end in (value, low, high))
        return value, low, high

    def _unseen(self, regime: Valued, other: Valued, stderr: float, z: float) -> float:
        """How far, and which way, a regime's value may be off because events were few.

        Patients without an event show no variance, which the true value would have. As in Wilson's
        interval, the end is the value from which the estimate is `z` of that value's own errors.
        """
        seen = self.outcome[~np.isnan(self.outcome)]
        low, high = seen.min(), seen.max()
        if low == high or np.unique(seen, return_counts=True)[1].max() < _MOSTLY * len(seen):
            return 0.0
        two_point = seen.var() / ((seen.mean() - low) * (high - seen.mean()))
        own, others = (np.exp(one.log_weights.clip(max=300)) for one in (regime, other))
        excess = self.weights / self.weights.sum() * (own - others).clip(min=0)
        if not (mass := float(excess.sum())):  # of the patients who count more under this regime
            return 0.0
        growth = z**2 * two_point * float(excess @ excess) / mass**2
        room = low + high - 2 * float(np.clip(self.mean(regime.terms)[0], low, high))
        half = growth * mass * abs(room) / 2
        reach = (half + math.sqrt(half**2 + (1 + growth) * (z * stderr) ** 2)) / (1 + growth)
        return math.copysign(reach, room)
