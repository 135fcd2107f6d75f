"""The range of the returns, which no policy's value can leave."""

import numpy as np

from stagewise.evaluation.estimators.estimator import PointEstimate
from stagewise.offline_data.nuisance.log import Log


def return_range(log: Log) -> tuple[float, float]:
    """The least and the most that a log's rewards can add up to.

    An episode either ends at a stage, with a reward that some ending had there, or goes on. This is
    the range of the logged returns if all rewards come at the end. Otherwise it is wider, since a
    good policy may collect in one episode what the log shows only in several.
    """
    ends = (log.mask & ~log.goes_on) & ~log.censored
    later = np.zeros(0)
    for stage in reversed(range(log.mask.shape[1])):
        rewards = log.rewards[:, stage]
        passing = (rewards[log.goes_on[:, stage], None] + (later if len(later) else 0)).ravel()
        found = np.concatenate([rewards[ends[:, stage]], passing])
        later = np.array([found.min(), found.max()]) if len(found) else found
    return (float(later[0]), float(later[1])) if len(later) else (-np.inf, np.inf)


def within_range(point: PointEstimate, log: Log, level: float) -> PointEstimate:
    """`point` and its interval, moved into the range of the returns."""
    low, high = return_range(log)
    ends = point.interval or point.spread.interval(point.value, level)
    value, first, last = np.clip([point.value, *ends], low, high).tolist()
    if np.isclose(value, point.value):
        return point._replace(value=value, interval=(first, last))
    # An estimate that no policy could have says little, so the interval does not narrow with it.
    margin = max(point.value - ends[0], ends[1] - point.value, abs(value - point.value))
    note = f"The estimate was {point.value:.3g}, and was moved into the range of the returns."
    interval = (max(low, value - margin), min(high, value + margin))
    return point._replace(value=value, interval=interval, notes=(*point.notes, note))
