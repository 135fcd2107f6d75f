"""Checks that what a problem's dynamics return has the shape and type that it must."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from stagewise.core.errors import StagewiseError
from stagewise.core.utilities.nested import map_tensors
from stagewise.core.utilities.options import check
from stagewise.envs.records import Censoring, Outcome


def checked_outcome(outcome: Any, patients: int) -> Outcome:
    """What a researcher's `advance` returned, with each part of the right shape and type."""
    if not isinstance(outcome, Outcome):
        raise StagewiseError(f"advance must return an Outcome, not {type(outcome).__name__}.")
    expect_shape("rewards", outcome.reward, patients)
    for name, values in outcome.measures.items():
        expect_shape(f"the measure {check('a measure name', name, str)!r}", values, patients)
    if outcome.duration is not None:
        expect_shape("durations", outcome.duration, patients)
    if outcome.censoring is not None:
        if not isinstance(outcome.censoring, Censoring):
            raise StagewiseError("An Outcome's censoring must be a Censoring.")
        for name, part in outcome.censoring._asdict().items():
            if part is not None or name == "censored":
                expect_shape(f"Censoring.{name}", part, patients)
    if outcome.ended is None:
        return outcome
    return replace(outcome, ended=expect_shape("ended", outcome.ended, patients).bool())


def expect_patients(hidden: Any, patients: int) -> None:
    """Refuse a hidden state from which some patients could not be picked."""
    arrays = list[Any]()
    map_tensors(arrays.append, hidden, Tensor | np.ndarray)
    if not arrays or not all(isinstance(a, Tensor) and a.shape[:1] == (patients,) for a in arrays):
        found = [f"{type(array).__name__} {list(array.shape)}" for array in arrays]
        raise StagewiseError(
            f"A hidden state must be made of tensors with the {patients} patients on their first "
            f"axis, not {', '.join(found) or type(hidden).__name__}."
        )


def expect_shape(what: str, value: Tensor, *shape: int) -> Tensor:
    """`value`, if it is a tensor of this shape."""
    if not isinstance(value, Tensor) or value.shape != shape:
        found = list(value.shape) if isinstance(value, Tensor) else type(value).__name__
        raise StagewiseError(f"Expected {what} as a tensor of shape {list(shape)}, not {found}.")
    return value


def expect_names(what: str, names: Sequence[Any], count: int) -> tuple[str, ...]:
    """`names` as text, if there are `count` of them."""
    if len(names) != count:
        raise StagewiseError(f"{what} must have {count} entries, not {len(names)}.")
    return tuple(map(str, names))
