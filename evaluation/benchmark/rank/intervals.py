"""95% intervals over seeds that cover even when there are only a few."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats

from stagewise.core.utilities.arrays import Array


def mean(values: Array) -> Any:
    """With Student's interval."""
    return values.mean()


def interquartile_mean(values: Array) -> Any:
    """The mean of the middle half, with Tukey and McLaughlin's interval."""
    return stats.trim_mean(values, 0.25)


def share(values: Array) -> Any:
    """The mean of numbers from 0 to 1, with Wilson's interval."""
    return values.mean()


def with_interval(values: Any, statistic: Callable[[Array], Any] = mean) -> tuple[float, ...]:
    """The statistic and the ends of its 95% interval, which are NaN for a single value."""
    statistic = share if np.asarray(values).dtype == np.bool_ else statistic
    values = np.sort(np.asarray(values, dtype=np.float64))
    if (count := len(values)) < 2:
        return (float(values[0]) if count else np.nan, np.nan, np.nan)
    centre = float(statistic(values))
    if statistic is share:
        return centre, _wilson_low(centre, count), 1 - _wilson_low(1 - centre, count)
    cut = count // 4 if statistic is interquartile_mean else 0
    kept, winsorised = count - 2 * cut, values.clip(values[cut], values[-1 - cut])
    stderr = math.sqrt(count * winsorised.var() / (kept * (kept - 1)))
    margin = float(special.stdtrit(kept - 1, 0.975)) * stderr
    return centre, centre - margin, centre + margin


def interval_columns(
    name: str, values: Any, statistic: Callable[[Array], Any] = mean
) -> dict[str, float]:
    """A statistic and the ends of its interval, under the names that tables join into one."""
    names = (name, f"{name}_low", f"{name}_high")
    return dict(zip(names, with_interval(values, statistic), strict=True))


def _wilson_low(found: float, count: int) -> float:
    """With the Poisson bound of Brown, Cai and DasGupta (2001) for one or two successes."""
    z, successes = float(special.ndtri(0.975)), found * count
    spread = z * math.sqrt(successes * (1 - found) + z**2 / 4)
    low = max(0.0, (successes + z**2 / 2 - spread) / (count + z**2))
    return (
        min(low, float(special.gammaincinv(successes, 0.05)) / count) if 0 < successes <= 2 else low
    )
