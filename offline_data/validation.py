"""Turning what a user gives a `Dataset` into checked tensors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from stagewise.core.doses import Doses
from stagewise.core.errors import StagewiseError
from stagewise.core.sizes import LARGEST
from stagewise.core.utilities.options import Count, check

Values = ArrayLike | Tensor


def as_tensor(name: str, values: Values, shape: tuple[int, ...] | None) -> Tensor:
    """A contiguous floating-point copy."""
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        values = (
            values if values.dtype in (torch.float32, torch.bool) else values.double()
        ).numpy()
    try:
        single = getattr(values, "dtype", None) in (np.float32, np.bool_)
        array = np.array(values, dtype=np.float32 if single else np.float64, order="C")
    except (ValueError, TypeError) as error:
        raise StagewiseError(f"{name} must be a rectangular array of numbers: {error}") from error
    if shape is not None:
        require_shape(name, array, shape)
    return torch.from_numpy(array)


def require_shape(name: str, values: Any, shape: tuple[int, ...]) -> None:
    """Refuse an array of another shape."""
    if values.shape != shape:
        raise StagewiseError(
            f"{name} has shape {list(values.shape)}, but the covariates call for {list(shape)}."
        )


def require_cells(
    name: str, values: Tensor, fits: Tensor, wanted: str = "finite, not NaN or infinite"
) -> None:
    """Refuse `values` unless every cell `fits`, naming the first that does not."""
    if not fits.all():
        where = (~fits).nonzero()[0].tolist()
        raise StagewiseError(
            f"{name} must be {wanted}, but {name}{where} is {values[tuple(where)].item():g}."
        )


def count_arms(actions: Tensor, arms: int | None, labels: Sequence[str] | None) -> int:
    """As stated, or as many as there are labels, or else as the actions show."""
    if arms is None:
        arms = max(2, int(actions.max()) + 1) if labels is None else len(labels)
    if not 2 <= check("arms", arms, Count) <= LARGEST["arms"]:
        raise StagewiseError(
            f"There must be 2 to {LARGEST['arms']} arms, counted from 0, not {arms}."
        )
    return int(arms)


def checked_doses(actions: Values, doses: Doses, mask: Tensor) -> Tensor:
    """`[n, T, d]` doses within their ranges, and 0 in padding. One dose may come as `[n, T]`."""
    if not isinstance(doses, Doses):
        raise StagewiseError(f"doses must be a Doses, such as Doses(0, 1), not {doses!r}.")
    given = as_tensor("actions", actions, None)
    given = given[..., None] if given.ndim == 2 and doses.count == 1 else given
    require_shape("actions", given, (*mask.shape, doses.count))
    given[~mask] = 0
    inside = (doses.clip(given.float()) == given.float()) | ~mask[..., None]
    require_cells("actions", given, inside, f"within the range ({doses})")
    return given


def as_flags(name: str, values: Values, patients: int) -> Tensor:
    """`[n]` booleans."""
    flags = as_tensor(name, values, (patients,))
    require_cells(name, flags, (flags == 0) | (flags == 1), "true or false")
    return flags.bool()


def as_positions(chosen: Any, patients: int) -> Tensor:
    """The rows that NumPy would take from an array of so many patients."""
    if isinstance(chosen, Tensor):
        chosen = chosen.numpy(force=True)
    elif isinstance(chosen, tuple):  # scikit-learn asks for `log[rows, ...]`
        chosen = chosen[0] if chosen and chosen[-1] is ... else list(chosen)
    try:
        rows = np.atleast_1d(np.arange(patients)[chosen])
    except (IndexError, TypeError, ValueError) as error:
        raise StagewiseError(
            f"Choose among the {patients} patients by position: {error}."
        ) from None
    if rows.ndim > 1 or not len(rows):
        raise StagewiseError(f"Choose one or more patients, not an array of shape {rows.shape}.")
    return torch.from_numpy(rows.copy())
