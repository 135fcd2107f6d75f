"""Whether the answer depends on columns whose timing the table leaves in doubt."""

import dataclasses
from collections.abc import Callable

from stagewise.core.utilities.arrays import Array
from stagewise.evaluation.analysis.comparison import OBSERVED, Comparison, value_regimes
from stagewise.evaluation.analysis.sample import Sample
from stagewise.evaluation.estimators.fitted_log import FittedLog
from stagewise.offline_data import Cohort

_BEYOND_CHANCE = 3.0  # standard errors of the move itself
_MOST_NAMED = 8


def timing_matters(
    cohort: Cohort,
    fit: Callable[[Cohort], FittedLog],
    sample: Sample,
    comparison: Comparison,
    targets: dict[str, Array],
) -> str:
    """What to say if a regime's gain moves by more than its error; otherwise empty.

    The regimes are valued again with each doubtful column read the other way. Leaving out a good
    predictor moves an estimate by chance too, so the move must also be clear of its own error.
    """
    if not cohort.doubtful or not targets:
        return ""
    variables = {name: own for name, own in (cohort.variables | cohort.doubtful).items() if own}
    ours, theirs = (
        comparison.regimes,
        value_regimes(fit(dataclasses.replace(cohort, variables=variables)), targets),
    )
    moves = []
    for name in targets:
        gains = [found[name].terms - found[OBSERVED].terms for found in (ours, theirs)]
        (before, spread), (after, other) = map(sample.mean, gains)
        chance = _BEYOND_CHANCE * sample.mean(gains[0] - gains[1])[1].stderr
        if abs(after - before) > max(min(spread.stderr, other.stderr), chance):
            moves.append((abs(after - before), before, after))
    if not moves:
        return ""
    _, before, after = max(moves)
    names = ", ".join(list(cohort.doubtful)[:_MOST_NAMED])
    if len(cohort.doubtful) > _MOST_NAMED:
        names += ", ..."
    return (
        f"The answer depends on whether {names} came before the treatment, which the table leaves "
        f"in doubt. Read the other way, one regime's gain goes from {before:z.3g} to {after:z.3g}. "
        "Settle it under known_from in layout.toml, and pass that file as --layout."
    )
