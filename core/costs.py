"""A limit on harm: a bound on the expected sum of one measure over an episode."""

import math
import sys
from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

from stagewise.core.errors import StagewiseError
from stagewise.core.utilities.options import Between, check

_Bound = Annotated[float, Between(-sys.float_info.max, math.inf, "a finite number")]
_ERRORS = 2  # standard errors, by which an estimated cost must exceed the bound to count as over it


class Limit(NamedTuple):
    """A bound on the expected sum of one measure over an episode. That sum is called the cost.

    Wherever a limit is taken, it may also be written as `{"drugs": 2}`.

    Attributes:
        measure: the name of the measure.
        bound: the most that a policy's cost may be, on average over patients.
    """

    measure: str
    bound: float

    def __str__(self) -> str:
        return f"{self.measure}={self.bound:g}"


def as_limit(given: Any) -> Limit | None:
    """A checked limit, from one or from a table of a measure and its bound. None stays None."""
    if given is None:
        return None
    table = as_table(given) if isinstance(given, Limit) else given
    if not isinstance(table, Mapping) or len(table) != 1:
        raise StagewiseError(
            f"A limit is one measure with its bound, such as {{'drugs': 2}}, not {given!r}."
        )
    ((measure, bound),) = table.items()
    check("A limit's measure", measure, str)
    return Limit(measure, check(f"The limit on {measure}", bound, _Bound))


def as_table(limit: Limit) -> dict[str, float]:
    """The form that settings and files have."""
    return {limit.measure: limit.bound}


def is_within(limit: Limit, cost: float, stderr: float) -> bool:
    """Whether a mean cost is within the limit, but for the chance of which patients were drawn.

    The best policy's cost is often the bound itself, so half of its samples lie above that.
    """
    return cost <= limit.bound + (_ERRORS * stderr if stderr < math.inf else 0)
