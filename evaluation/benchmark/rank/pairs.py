"""Two entrants, compared on the same problems, logs and test patients."""

import itertools
import math
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from stagewise.evaluation.benchmark.rank.intervals import interval_columns, share
from stagewise.evaluation.benchmark.rank.ranking import Ranking, by_seed

LEVEL = 0.05  # of a test


def p_value(differences: Any) -> float:
    """Of the two-sided t-test that paired differences have a mean of 0; NaN for a single one."""
    if len(differences) < 2:
        return math.nan
    if np.allclose(differences, np.mean(differences), rtol=1e-9, atol=0):  # no spread to test by
        return float(not np.any(differences))
    return float(stats.ttest_1samp(differences, 0).pvalue)


def is_clear(leads: Any) -> bool:
    """Whether the paired t-test finds that some differences are above 0."""
    return bool(np.mean(leads) > 0 and p_value(leads) < LEVEL)


def paired(ranking: Ranking, first: str, second: str) -> dict[str, Any]:
    """How far the first entrant's aggregate is better than the second's, and how surely."""
    leads = (ranking.criterion.sign * (ranking.counted[first] - ranking.counted[second])).round(9)
    differences = by_seed(leads)
    return (
        {ranking.criterion.entrant: first, "against": second, "seeds": len(ranking.seeds)}
        | interval_columns("difference", differences)
        | {"p_value": p_value(differences)}
        | interval_columns("improvement", (np.sign(leads) + 1) / 2, share)
    )


def all_pairs(ranking: Ranking, first: Collection[str] = ()) -> pd.DataFrame:
    """Every two entrants that have all their runs. The better leads, unless one is `first`."""
    criterion = ranking.criterion
    aggregates = ranking.table.set_index(criterion.entrant)[criterion.column].dropna()
    best_first = aggregates.sort_values(ascending=not criterion.higher_is_better, kind="stable")
    order = sorted(best_first.index, key=lambda label: label not in first)
    return pd.DataFrame(paired(ranking, *pair) for pair in itertools.combinations(order, 2))
