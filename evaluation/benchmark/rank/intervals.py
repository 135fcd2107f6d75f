"""95% intervals over seeds that cover even when there are only a few."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

Interval = tuple[Any, Any, Any]  # a statistic and its ends, which are NaN for a single value


def mean(values: Any) -> Interval:
    """With Student's interval, along the last axis. NaN stands for no value."""
    centre, stderr, count = moments(values)
    margin = special.stdtrit(count - 1, 0.975) * stderr
    return centre, centre - margin, centre + margin


def share(values: Any) -> Interval:
    """The same for numbers from 0 to 1, with Wilson's interval."""
    centre, _, count = moments(values)
    count = np.where(count > 1, count, np.nan)
    return centre, _wilson_low(centre, count), 1 - _wilson_low(1 - centre, count)


def interquartile_mean(values: Any) -> Interval:
    """The mean of the middle half of one sample, with Tukey and McLaughlin's interval."""
    values, count = np.sort(np.asarray(values, np.float64)), len(values)
    if count < 4:  # nothing is cut
        return mean(values)
    cut = count // 4
    middle, winsorised = values[cut:-cut], values.clip(values[cut], values[-1 - cut])
    stderr = math.sqrt(count * winsorised.var() / (len(middle) * (len(middle) - 1)))
    centre, margin = middle.mean(), special.stdtrit(len(middle) - 1, 0.975) * stderr
    return centre, centre - margin, centre + margin


def interval_columns(
    name: str, values: Any, statistic: Callable[[Any], Interval] = mean
) -> dict[str, Any]:
    """A statistic and the ends of its interval, under the names that tables join into one."""
    return dict(zip((name, f"{name}_low", f"{name}_high"), statistic(values), strict=True))


@np.errstate(invalid="ignore", divide="ignore")
def moments(values: Any) -> tuple[Any, Any, Any]:
    """Along the last axis, the mean of the values that are not NaN, its error, and their number."""
    values = np.asarray(values, np.float64)
    count = np.sum(~np.isnan(values), axis=-1)
    centre = np.nansum(values, axis=-1) / count
    squares = np.nansum((values - centre[..., None]) ** 2, axis=-1)
    return centre, np.sqrt(squares / (count * (count - 1))), count


def _wilson_low(found: Any, count: Any) -> Any:
    """With the Poisson bound of Brown, Cai and DasGupta (2001) for one or two successes."""
    z, successes = special.ndtri(0.975), found * count
    spread = z * np.sqrt(successes * (1 - found) + z**2 / 4)
    low = np.maximum(0.0, (successes + z**2 / 2 - spread) / (count + z**2))
    poisson = special.gammaincinv(successes, 0.05) / count
    return np.where((successes > 0) & (successes <= 2), np.minimum(low, poisson), low)[()]
