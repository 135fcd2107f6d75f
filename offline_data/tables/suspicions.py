"""Signs that a table means something that its layout does not say."""

import math
from collections.abc import Iterator

import numpy as np

from stagewise.core.parsing.raw import fold
from stagewise.core.parsing.values import Floats
from stagewise.core.utilities.notes import Note, Topic
from stagewise.offline_data.tables import placement, timing
from stagewise.offline_data.tables.columns import Columns, only, split_flag
from stagewise.offline_data.tables.design import Codes
from stagewise.offline_data.tables.layout import Layout
from stagewise.offline_data.tables.outcomes import Outcome, is_event_flag, one_value
from stagewise.offline_data.tables.visits import Visits

# Words only ever add to the table's own evidence, or prompt a question.
_STATUS = {"status", "event", "cens", "censor", "censored", "delta", "dead", "death", "died"}
_TIME = {"time", "futime", "days", "weeks", "months", "years", "surv", "survival", "os", "pfs"}
_HARM = {"died", "dead", "death", "deaths", "mortality", "relapse", "relapsed", "recurrence"}
_HARM |= {"adverse", "failure", "failed", "readmitted", "readmission", "toxicity", "complication"}
_BENEFIT = {"survived", "alive", "survival", "cured", "remission", "recovered", "success"}
_UNDOING = {"free", "no", "not", "without", "to", "until", *_TIME}
_WEIGHT = {"weight", "weights", "wt", "wts", "wgt", "pweight", "pw", "sw"}
_SAMPLING = {"sampling", "sample", "survey", "svy", "design", "pweight", "wgt"}
_DIFFERENT_TIMES = 8  # values, for an outcome to be taken for a time
_CLEAR = 4.0  # standard errors
_FEW_LEVELS = 4


def refuse_unstated_censoring(
    visits: Visits, layout: Layout, columns: Columns, outcome: Outcome, first: Codes
) -> None:
    """Stop if the outcome looks like a time, and another column like its status."""
    times = outcome.values[~np.isnan(outcome.values)]
    if layout.uncensored or len(np.unique(times)) < _DIFFERENT_TIMES or times.min() < 0:
        return
    order, column = list(visits.table.columns), only(columns.outcome)
    from_zero = times.min() < 0.2 * np.median(times)
    called_time = bool(_TIME & {*timing.words(column)})
    last_treatment = max(order.index(name) for name in columns.treatment if name)
    vouched = {*map(fold, [*(layout.covariates or ()), *layout.known_from])}
    for name, cells in _other_columns(visits, columns, vouched):
        flags = np.fmax.reduce(cells, axis=1)
        counts = np.unique(flags[~np.isnan(flags)], return_counts=True)[1]
        ends = visits.long and is_event_flag(cells, outcome.lengths)
        if not 1 < len(counts) <= 3 or not (ends or timing.is_constant(cells)):
            continue
        place = order.index(name) - order.index(column)
        beside, trailing = abs(place) == 1, order.index(name) > last_treatment
        signs = [beside, beside and trailing and place > 0, called_time and beside, ends, ends]
        signs.append(beside and (trailing or place > 0) and _tracks(flags, outcome.values, first))
        signs += [bool(_STATUS & {*timing.words(name)})] * (1 + called_time)
        if (from_zero or called_time) and sum(signs) >= 2:
            raise visits.table.error(
                f"the outcome {column!r} looks like a time, and {name!r} like its status. The mean "
                f"of censored times would mislead. Add --event {name} (event=) if it flags the "
                f"event, or --censored {name} if it flags who was still without it. If no {column} "
                "is censored, add --uncensored."
            )


def _other_columns(
    visits: Visits, columns: Columns, left_out: set[str]
) -> Iterator[tuple[str, Floats]]:
    """Each column without a part to play, as `[n, T]` codes in the order of its values."""
    for name, series in visits.table.columns.items():
        if name not in columns.taken and fold(name) not in left_out:
            codes = series.factorize(sort=True)[0]
            yield name, visits.arrange([np.where(codes < 0, np.nan, codes)])


def _tracks(flags: Floats, times: Floats, first: Codes) -> bool:
    """Whether, within the arms, the commonest status goes with longer or with shorter times."""
    from scipy.stats import rankdata

    known, total, variance = ~np.isnan(flags + times), 0.0, 1e-12
    usual = np.bincount(flags[known].astype(int)).argmax()
    for arm in np.unique(first[known]):
        rows = known & (first == arm)
        ranks, own = rankdata(times[rows]) / rows.sum(), 1.0 * (flags[rows] == usual)
        total += (ranks - ranks.mean()) @ own
        variance += rows.sum() * ranks.var() * own.var()
    return abs(total) > _CLEAR * math.sqrt(variance)


def other_statuses(visits: Visits, layout: Layout, columns: Columns, outcome: Outcome) -> list[str]:
    """A note, if the status has several values that count as censoring."""
    if not layout.event or layout.competing:
        return []
    name, counting = split_flag(visits.table, layout.event)
    if len(visits.labels(columns.event)[1]) <= (len(counting) or 1) + 1:
        return []
    said = f"Every other value of {name} counts as censoring."
    return [f"{said} {_if_competing('one', f'{name}=VALUE', outcome)}"]


def _if_competing(subject: str, flag: str, outcome: Outcome) -> str:
    return (
        f"If {subject} is a competing event, the estimates are for a world without it. For the "
        f"risk in its presence, pass --competing {flag}{' --risk' if outcome.is_timed else ''}."
    )


def unstated_competing(
    visits: Visits, layout: Layout, columns: Columns, outcome: Outcome
) -> list[str]:
    """Cautions of columns that flag censored patients, and nobody who had the event."""
    if outcome.happened is None or outcome.censored is None:
        return []
    if layout.competing or layout.early_ends != "auto":
        return []
    found, happened = [], outcome.happened
    for name, cells in _other_columns(visits, columns, set()):
        flagged = (cells == 1).any(axis=1)
        if (cells > 1).any() or (flagged & happened).any() or (flagged | happened).all():
            continue
        unlikely = flagged.sum() * math.log1p(-happened.mean()) < placement.BY_CHANCE
        if (flagged & outcome.censored).any() and (
            unlikely or is_event_flag(cells, outcome.lengths)
        ):
            found.append(
                f"{name} marks patients who did not have the event, and they count as censored. "
                f"{_if_competing('that', name, outcome)} If they were lost to follow-up, pass "
                "--early-ends censored."
            )
    return found


def unstated_design(visits: Visits, layout: Layout, columns: Columns, actions: Codes) -> list[str]:
    """Cautions of columns that look like clusters, or like sampling weights."""
    found = list[str]()
    for name, cells in _other_columns(visits, columns, set()):
        values, varies = one_value(cells)
        if varies.any():
            continue
        grouping = not layout.cluster and placement.groups_treatment(values, actions[:, 0])
        if grouping and not _numbers_paths(visits, columns, name, values, actions):
            said = (
                f"The treatment is the same for all patients with one value of {name}. If that "
                f"names their clinic or another cluster, they are not independent, and the "
                f"intervals are too narrow: pass --cluster {name}."
            )
            found.append(Note(said, Topic.DESIGN))
        if not layout.weights and _is_weight(visits, name):
            said = (
                f"{name} looks like a sampling weight, and was not applied. The values are those "
                f"of this sample: for the population's, pass --weights {name}."
            )
            found.append(Note(said, Topic.DESIGN))
    return found


def _numbers_paths(
    visits: Visits, columns: Columns, name: str, groups: Floats, actions: Codes
) -> bool:
    """Whether a column's groups are just the combinations of treatments and of a few categories."""
    import pandas as pd

    others = (cells for _, cells in _other_columns(visits, columns, {fold(name)}))
    few = [cells for cells in others if not (cells >= _FEW_LEVELS).any()]
    parts = pd.DataFrame(np.nan_to_num(np.column_stack([actions, *few]), nan=-1)).groupby(groups)
    shared = parts.first().loc[:, parts.nunique().max() == 1]
    return not shared.duplicated().any()


def _is_weight(visits: Visits, name: str) -> bool:
    """No body weight varies so much, and no measurement averages exactly 1."""
    import pandas as pd

    values = pd.to_numeric(visits.table.columns[name], errors="coerce").to_numpy(float, na_value=0)
    if not (values > 0).all() or not values.std():
        return False
    words = {*timing.words(name)}
    if _WEIGHT & words or fold(name).startswith(("wt", "wgt")):
        return bool(_SAMPLING & words or values.std() > 0.5 * values.mean())
    return bool(abs(values.mean() - 1) < 1e-5 and len(np.unique(values)) > 3)


def direction(layout: Layout, outcome: Outcome) -> tuple[str, bool]:
    """Which way counted as better, and whether the outcome's name suggests the other."""
    better = "lower" if outcome.minimize else "higher"
    said = f"A {better} {outcome.measure.removeprefix('the ')} counted as better."
    words = {*timing.words(layout.outcome or "")}
    opposed = _BENEFIT if outcome.minimize else _HARM
    stated = layout.maximize or layout.success or outcome.happened is not None
    return said, bool(opposed & words and not _UNDOING & words and not stated)
