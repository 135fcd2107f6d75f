"""A table's propensity columns as the chance of the treatment that each patient received."""

import numpy as np

from stagewise.core.parsing.raw import fold
from stagewise.core.parsing.values import Floats
from stagewise.offline_data.tables.design import NO_DECISION, Codes, Flags
from stagewise.offline_data.tables.visits import Visits

RECEIVED = "received"
_FITS_BELOW = 14.0  # a chi-square on two degrees of freedom exceeds it once in a thousand
_CLEARLY = 6.0  # by which another reading must fit better than that of the chance received
_IMMATERIAL = 0.02  # a mean difference between two readings


def read(
    visits: Visits,
    columns: list[list[str | None]],
    actions: Codes,
    labels: list[str],
    decided: Flags,
    meaning: str | None,
) -> tuple[Floats, str]:
    """`[n, T]` chances, 1 without a decision, and how the columns were read.

    `columns` has one variable, or one for each arm.
    """
    arms = [label for label in labels if label != NO_DECISION]
    values = np.stack([visits.numbers(own) for own in columns], axis=2)
    for own, cells in zip(columns, values.transpose(2, 0, 1), strict=True):
        wrong = decided & ~((cells >= 0) & (cells <= 1) | (np.isnan(cells) & (len(columns) > 1)))
        visits.reject(wrong, own, "the propensity {} must be above 0 and at most 1")
    if len(columns) > 1:
        values, said = (
            np.nan_to_num(values[:, :, _by_arm(visits, columns, arms)]),
            "its arm's chance",
        )
        uneven = decided & (np.abs(values.sum(axis=2) - 1) > 0.02)
        visits.reject(uneven, columns[0], "the propensities from {} on do not add up to 1")
        chances = np.take_along_axis(values, actions.clip(0, len(arms) - 1)[..., None], axis=2)[
            :, :, 0
        ]
    else:
        chances, said = values[:, :, 0].copy(), ""
        readings = (
            [
                _reading(
                    visits, columns[0], chances[:, t], actions[:, t], arms, decided[:, t], meaning
                )
                for t in range(actions.shape[1])
            ]
            if len(arms) > 2
            else [_reading(visits, columns[0], chances, actions, arms, decided, meaning)]
            * actions.shape[1]
        )
        for t, arm in enumerate(readings):
            if arm is not None:
                chances[:, t] = np.where(actions[:, t] == arm, chances[:, t], 1 - chances[:, t])
        said = ", then ".join(
            dict.fromkeys(
                "the chance of " + ("the treatment received" if arm is None else arms[arm])
                for arm in readings
            )
        )
    visits.reject(
        decided & (chances == 0), columns[0], "the propensity {} must be above 0 and at most 1"
    )
    return np.where(decided, chances, 1), said


def _by_arm(visits: Visits, columns: list[list[str | None]], arms: list[str]) -> list[int]:
    """Which column is each arm's: by the labels in their names, or else as they were listed."""
    if len(columns) != len(arms):
        raise visits.table.error(f"give one propensity column, or one for each of {arms}.")
    names = [fold(next(filter(None, own), "")) for own in columns]
    found = [[index for index, name in enumerate(names) if fold(arm) in name] for arm in arms]
    named = [indices[0] for indices in found if len(indices) == 1]
    return named if len(set(named)) == len(arms) else list(range(len(arms)))


def _reading(
    visits: Visits,
    columns: list[str | None],
    values: Floats,
    actions: Codes,
    arms: list[str],
    decided: Flags,
    meaning: str | None,
) -> int | None:
    """The arm whose chance `values` are; None for that of the treatment received."""
    values, given = values[decided], actions[decided]
    pair = np.unique(given).tolist()
    if meaning is not None and meaning != RECEIVED:
        named = [
            arm for arm, label in enumerate(arms) if fold(label) in map(fold, meaning.split(","))
        ]
        if len(own := [arm for arm in named if arm in pair]) != 1 or len(pair) > 2:
            raise visits.table.error(
                f"the propensity must be of {RECEIVED!r}, or of one of two treatments in {arms}, "
                f"not {meaning!r}."
            )
        return own[0]
    if meaning or len(pair) != 2 or np.abs(2 * values - 1).mean() < _IMMATERIAL:
        return None
    second = given == pair[1]
    misfits = {None: _misfit(np.where(second, values, 1 - values), second)}
    misfits |= {pair[1]: _misfit(values, second), pair[0]: _misfit(1 - values, second)}
    best, runner_up = sorted(misfits, key=lambda reading: misfits[reading])[:2]
    if misfits[best] < _FITS_BELOW and (
        best is None or misfits[runner_up] > misfits[best] + _CLEARLY
    ):
        return best
    raise visits.table.error(
        f"cannot tell whether {next(filter(None, columns))!r} is the chance of the treatment "
        f"received or of one treatment. Say which with --propensity-of (propensity_of=): "
        f"{RECEIVED}, {arms[pair[0]]} or {arms[pair[1]]}."
    )


def _misfit(chances: Floats, happened: Flags) -> float:
    """A score test of calibration, in level and in slope."""
    terms = np.column_stack([np.ones(len(chances)), chances - chances.mean()])
    scores = terms.T @ (happened - chances)
    information = (terms.T * (chances * (1 - chances))) @ terms + 1e-9 * np.eye(2)
    return float(scores @ np.linalg.solve(information, scores))
