"""Projecting irregularly timed measurements onto treatment visits."""

import numpy as np

from stagewise.core.parsing.values import Floats
from stagewise.offline_data.tables.cohort import Measurements


def default_bandwidth(times: Floats) -> float:
    """Half the median gap between visits; 1 if nobody has two."""
    gaps = np.diff(times, axis=1)
    return float(np.median(gaps[gaps > 0]) / 2) if (gaps > 0).any() else 1.0


def smooth(measurements: Measurements, name: str, times: Floats, bandwidth: float) -> Floats:
    """`[n, T]` Gaussian-kernel means of what was measured up to each visit; NaN if nothing was."""
    values = measurements.values[name]
    taken = ~np.isnan(values)
    patient, time, values = measurements.patient[taken], measurements.time[taken], values[taken]
    smoothed = np.full(times.shape, np.nan)
    for stage, visit in enumerate(times.T):
        ages = (visit[patient] - time) / bandwidth
        past = ages >= 0
        who, distance = patient[past], ages[past] ** 2 / 2
        nearest = np.full(len(times), np.inf)
        np.minimum.at(nearest, who, distance)
        weights = np.exp(nearest[who] - distance)  # relative to the latest, so old ones still count
        total = np.bincount(who, weights, len(times))
        sums = np.bincount(who, weights * values[past], len(times))
        np.divide(sums, total, out=smoothed[:, stage], where=total > 0)
    return smoothed
