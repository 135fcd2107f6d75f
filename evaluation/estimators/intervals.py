"""Intervals for a mean of terms that a few large weights may dominate."""

import math
from typing import NamedTuple

import numpy as np

from stagewise.core.utilities.arrays import Array


class Spread(NamedTuple):
    """How an estimate varies from sample to sample."""

    stderr: float
    freedom: float
    skew: float = 0.0

    @classmethod
    def of(cls, influence: Array) -> "Spread":
        """From what each patient adds to the estimate's error.

        The degrees of freedom are Satterthwaite's, so they are few when few patients matter.
        """
        if not (largest := float(np.abs(influence).max())):
            return cls(0.0, len(influence) - 1.0)
        parts, count = influence / largest, len(influence)
        second, third, fourth = (float((parts**power).sum()) for power in (2, 3, 4))
        freedom = 2 * second**2 / max(fourth - second**2 / count, 1e-12)
        stderr = largest * math.sqrt(second * count / max(count - 1, 1))
        return cls(stderr, max(1.0, min(count - 1.0, freedom)), third / second**1.5)

    def interval(self, value: float, level: float) -> tuple[float, float]:
        """Student's, with the end on the long tail's side moved out as Cornish and Fisher give."""
        from scipy.stats import norm, t

        margin = float(t.ppf((1 + level) / 2, self.freedom)) * self.stderr
        shift = self.stderr * self.skew * (2 * float(norm.ppf((1 + level) / 2)) ** 2 + 1) / 6
        return value - margin + min(shift, 0), value + margin + max(shift, 0)
