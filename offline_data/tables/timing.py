"""When a column was measured, as far as its name and its filled cells tell."""

import itertools
import re

import numpy as np

from stagewise.core.parsing.values import Floats
from stagewise.offline_data.tables.design import Codes, Flags

_LATE = {
    "post",
    "after",
    "final",
    "followup",
    "fu",
    "discharge",
    "endpoint",
    "endline",
    "eos",
    "eot",
}
_EARLY = {
    "baseline",
    "base",
    "bl",
    "pre",
    "prior",
    "before",
    "previous",
    "prev",
    "past",
    "history",
    "since",
    "per",
    "screening",
    "menopausal",
}
_UNITS = {"day", "days", "week", "weeks", "wk", "month", "months", "mo", "mth"}
_FEWEST = 5  # patients, for a pattern of blanks to mean anything


def words(name: str) -> list[str]:
    """Those of a column's name, in lower case."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"follow[-_. ]?up", "followup", spaced))


def sounds_late(name: str) -> bool:
    """Whether a name such as `post_score` or `month12BMI` puts it after treatment began."""
    own = words(name)
    timed = any(
        pair[0] in _UNITS and pair[1].isdigit() and int(pair[1]) > 0
        for one, two in itertools.pairwise(own)
        for pair in ((one, two), (two, one))
    )
    return (timed or bool(_LATE & {*own})) and not _EARLY & {*own}


def is_constant(cells: Floats) -> bool:
    """Whether no patient has two different values."""
    return not (np.fmax.reduce(cells, axis=1) > np.fmin.reduce(cells, axis=1)).any()


def filled_from(cells: Floats, lengths: Codes) -> int:
    """The later stage that exactly the patients with a value reached, or else 0."""
    filled = ~np.isnan(cells).all(axis=1)
    if min(filled.sum(), (~filled).sum()) < _FEWEST:
        return 0
    stage = int(lengths[filled].min()) - 1
    return stage if (lengths[~filled] <= stage).all() else 0


def decides_stage(cells: Floats, lengths: Codes) -> int:
    """The later stage that one of a variable's two values reached and the other never, else 0."""
    values = np.fmax.reduce(cells, axis=1)
    groups = [lengths[values == value] for value in np.unique(values[~np.isnan(values)])[:3]]
    if len(groups) != 2 or min(map(len, groups)) < _FEWEST:
        return 0
    shorter, longer = sorted(groups, key=np.max)
    return int(shorter.max()) if shorter.max() < longer.min() else 0


def only_at_the_end(cells: Floats, lengths: Codes) -> bool:
    """Whether a long table has it on patients' last rows only, whichever stages those are."""
    filled: Flags = ~np.isnan(cells)
    last = np.arange(cells.shape[1]) == lengths[:, None] - 1
    return bool(not (filled & ~last).any() and (filled.sum(axis=0) >= _FEWEST).sum() > 1)


def only_if_treated(cells: Floats, first: Codes) -> bool:
    """Whether it is blank for everyone on some first treatment, and mostly filled for others."""
    filled = ~np.isnan(cells[:, 0])
    shares = [
        filled[first == arm].mean()
        for arm in np.unique(first[first >= 0])
        if (first == arm).sum() >= 2 * _FEWEST
    ]
    return bool(shares) and min(shares) == 0 and max(shares) > 0.8


def ends_with_follow_up(cells: Floats, follow_up: Floats) -> bool:
    """Whether it is a time that is never later than the follow-up's end, and is often that end."""
    values = np.fmax.reduce(cells, axis=1)
    return len(np.unique(values[values == follow_up])) >= _FEWEST and not (values > follow_up).any()


def lagged(cells: Floats) -> Floats:
    """Each value at the stage after its own."""
    return np.pad(cells[:, :-1], ((0, 0), (1, 0)), constant_values=np.nan)


def known_from(cells: Floats, stage: int) -> Floats:
    """Each patient's one value, at `stage` only."""
    moved = np.full_like(cells, np.nan)
    if stage < cells.shape[1]:
        moved[:, stage] = np.fmax.reduce(cells, axis=1)
    return moved
