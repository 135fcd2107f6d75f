"""Two entrants, compared on the same problems, logs and test patients."""

import itertools
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from stagewise.evaluation.benchmark.rank.intervals import interval_columns, moments, share
from stagewise.evaluation.benchmark.rank.ranking import Ranking, by_seed

LEVEL = 0.05  # of a test


@np.errstate(invalid="ignore", divide="ignore")
def p_value(differences: Any) -> Any:
    """Of the two-sided t-test that paired differences have a mean of 0; NaN for a single one.

    They lie along the last axis, and NaN stands for none.
    """
    centre, stderr, count = moments(differences)
    size = np.where(centre == 0, 0, abs(centre) / stderr)
    return 2 * special.stdtr(count - 1, -size)


def is_clear(leads: Any) -> bool:
    """Whether the paired t-test finds that some differences are above 0."""
    return bool(np.mean(leads) > 0 and p_value(leads) < LEVEL)


def paired(ranking: Ranking, pairs: Iterable[tuple[str, str]]) -> pd.DataFrame:
    """For each pair: how far the first's aggregate is better than the second's, and how surely."""
    criterion, counted = ranking.criterion, ranking.counted
    table = pd.DataFrame(list(pairs), columns=[criterion.entrant, "against"])
    first, second = (counted[list(table[side])].to_numpy() for side in table)
    leads = pd.DataFrame((criterion.sign * (first - second)).round(9), counted.index)
    differences = by_seed(leads)
    return table.assign(
        seeds=len(ranking.seeds),
        **interval_columns("difference", differences),
        p_value=p_value(differences),
        **interval_columns("improvement", (np.sign(leads.T) + 1) / 2, share),
    )


def all_pairs(ranking: Ranking, first: Collection[str] = ()) -> pd.DataFrame:
    """Every two entrants that have all their runs. The better leads, unless one is `first`."""
    criterion = ranking.criterion
    aggregates = ranking.table.set_index(criterion.entrant)[criterion.column].dropna()
    best_first = aggregates.sort_values(ascending=not criterion.higher_is_better, kind="stable")
    order = sorted(best_first.index, key=lambda label: label not in first)
    return paired(ranking, itertools.combinations(order, 2))
