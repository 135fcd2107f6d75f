"""Covariates that give away what happened later, and figures that the table contradicts."""

import shlex
from typing import NamedTuple

import numpy as np

from stagewise.core.errors import StagewiseError
from stagewise.core.parsing.raw import fold
from stagewise.core.utilities.arrays import Array
from stagewise.evaluation.analysis.comparison import OBSERVED, Comparison
from stagewise.evaluation.analysis.prepared import Prepared
from stagewise.offline_data import Cohort

_UNEXPLAINED = 0.02  # the share of its variance that is left of something given away
_FEWEST = 10  # patients without its commonest value, for that to be no chance
_FAR = 0.25  # standard deviations of the outcome


class Leak(NamedTuple):
    """Columns of the table, and what they give away."""

    columns: list[str]
    what: str


def refuse_leaks(cohort: Cohort, prepared: Prepared) -> None:
    """Stop if the first stage's covariates tell each patient's outcome or end."""
    if leak := find_leak(cohort, prepared):
        raise StagewiseError(
            f"{leak.what} can be read off {', '.join(leak.columns)}, so that was probably not "
            f"known before the treatment. {_remedy(leak.columns)}"
        )


def find_leak(cohort: Cohort, prepared: Prepared) -> Leak | None:
    """One column of any shape, or a sum of several. The user may vouch for any."""
    columns = {k: v for k, v in _baseline(cohort, prepared).items() if not _is_vouched(cohort, k)}
    outcome, data = prepared.sample.outcome, prepared.data
    seen = ~np.isnan(outcome)
    targets = [("The outcome", outcome)]
    if data.censored is not None or data.durations is not None:  # elsewhere, ends may be by design
        at_once = (data.lengths == 1).numpy()
        ends = (data.follow_up.numpy(), ~seen, at_once, at_once * np.nan_to_num(outcome))
        targets += [("How or when a record ends", 1.0 * end) for end in ends]
    for what, target in targets:
        if found := [name for name, x in columns.items() if _left(x, target) < _UNEXPLAINED]:
            return Leak(found, what)

    def is_sum_of(names: list[str]) -> bool:
        x = np.column_stack([np.ones(seen.sum()), *(columns[name][seen] for name in names)])
        coefficients, _, rank, _ = np.linalg.lstsq(x, y := outcome[seen])
        freedom, left = len(y) - rank, np.sum((y - x @ coefficients) ** 2)
        return bool(freedom >= _FEWEST and left / freedom < _UNEXPLAINED * y.var())

    if not is_sum_of(needed := list(columns)):
        return None
    for name in columns:
        needed = rest if is_sum_of(rest := [other for other in needed if other != name]) else needed
    return Leak(needed, "The outcome") if needed else None


def reconciled(cohort: Cohort, prepared: Prepared, comparison: Comparison) -> str:
    """Stop if the observed care is valued far from the table's figure, or else say how they differ.

    Only the weighting for patients who were lost may part the two.
    """
    if cohort.account is None:
        return ""
    sample, plain = prepared.sample, cohort.account.figure
    value, spread = sample.mean(comparison.regimes[OBSERVED].terms)
    value, unseen = prepared.preparation.reverse(value), np.isnan(sample.outcome)
    if np.isclose(value, plain, atol=(chance := spread.stderr * (2 if unseen.any() else 1e-3))):
        return ""
    said = f"The observed care is valued at {value:z.4g}, where the table gives {plain:z.4g}."
    gap, outcomes = abs(value - plain) - chance, prepared.data.outcome.numpy()
    if gap > np.average(unseen, weights=sample.weights) * np.ptp(outcomes):
        raise StagewiseError(
            f"{said} Patients who were lost cannot explain that, so the table was misread. Name "
            "each stage's columns in a layout file."
        )
    columns = _baseline(cohort.everyone or cohort, prepared)
    if gap > _FAR * np.nanstd(sample.outcome) and columns:
        suspect = min(columns, key=lambda name: _left(columns[name], 1.0 * unseen))
        if not _is_vouched(cohort, suspect):
            raise StagewiseError(
                f"{said} That is the weighting for patients who were lost, and {suspect} tells "
                f"best who they were. {_remedy([suspect])}"
            )
    return (
        f"{said} The difference is the weighting for patients who were lost, which is right only "
        "if the covariates and treatments explain who they were."
    )


def _baseline(cohort: Cohort, prepared: Prepared) -> dict[str, Array]:
    """By the table's name for it, a covariate's numbers at the first stage, and their gaps."""
    found: dict[str, list[Array]] = {}
    values, gaps = prepared.data.covariates[:, 0].double().numpy(), prepared.gaps[:, 0]
    for index, name in enumerate(prepared.data.covariate_names):
        owners = (own for own in cohort.variables if name.startswith(f"{own}="))  # of a level
        column = name if name in cohort.variables else next(owners, name)
        found.setdefault(column, []).extend([values[:, index], gaps[:, index]])
    return {name: np.column_stack(parts) for name, parts in found.items()}


def _left(x: Array, target: Array) -> float:
    """The share of the target's variance that a small tree on `x` leaves."""
    from sklearn.tree import DecisionTreeRegressor

    x, y = x[~np.isnan(target)], target[~np.isnan(target)]
    if len(y) - np.unique(y, return_counts=True)[1].max(initial=0) < _FEWEST:
        return 1.0
    tree = DecisionTreeRegressor(max_leaf_nodes=16, min_samples_leaf=5, random_state=0)
    return 1 - float(tree.fit(x, y).score(x, y))


def _is_vouched(cohort: Cohort, name: str) -> bool:
    stated = {fold(column): str(stage) for column, stage in cohort.layout.known_from.items()}
    return stated.get(fold(name)) == "1"


def _remedy(columns: list[str]) -> str:
    never, first = (shlex.quote(",".join(f"{c}={when}" for c in columns)) for when in ("never", 1))
    return (
        f"To leave it out, pass --known-from {never} (known_from=). If it really was known at the "
        f"start, pass --known-from {first}."
    )
