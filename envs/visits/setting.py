"""The intervals and the price of visits, and the names that they add to a problem."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from stagewise.core.errors import StagewiseError
from stagewise.core.utilities.options import Count, NonNegative, converted

CLOCK = ("elapsed", "since_last_visit")  # the last two covariates, in stages
MEASURE, INTERVAL = "visits", "interval"
NEXT_IN = "; next visit in "  # in an arm's label, between its treatment and its interval


class Visits(NamedTuple):
    """The stages that may pass until the next visit, in rising order, and what each visit costs."""

    intervals: tuple[int, ...]
    price: float

    def as_table(self) -> dict[str, Any]:
        """The form that settings and files have."""
        return {"intervals": list(self.intervals), "price": self.price}


def as_visits(given: Any) -> Visits | None:
    """The checked setting. None stays None."""
    if given is None:
        return None
    is_table = isinstance(given, Mapping) and given.keys() <= set(Visits._fields)
    listed = given.get("intervals") if is_table else None
    if not isinstance(listed, list | tuple | range) or not listed:
        raise StagewiseError(
            "visits must be a list of intervals with a price, such as "
            f"{{'intervals': [1, 2, 4], 'price': 0.03}}, not {given!r}."
        )
    intervals = {converted("An interval", one, Count) for one in listed}
    price = converted("The price of a visit", given.get("price", 0.0), NonNegative)
    return Visits(tuple(sorted(intervals)), float(price))
