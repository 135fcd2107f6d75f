"""What a policy remembers along a log. It is part of the state of any model that values it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from stagewise.core.policy import Policy, guarded, logged_observations
from stagewise.core.utilities.arrays import Array
from stagewise.offline_data import Dataset

_MOST_COLUMNS = 32


class Memories(NamedTuple):
    """A policy's memory after each decision, as standardised numbers."""

    by_log: list[Array]  # each [n, T, m]
    whole: bool  # False if it has more than these numbers say


def memories_of(policy: Policy, logs: list[Dataset]) -> Memories:
    """Under a limit, the cost so far counts too, since a policy is shown it."""
    stages = [list(_along(policy, data)) for data in logs]
    everywhere = [stage for own in stages for stage in own]
    width = max(columns.shape[1] for columns, _ in everywhere)
    found = [
        np.stack(
            [np.pad(columns, ((0, 0), (0, width - columns.shape[1]))) for columns, _ in own], 1
        )
        for own in stages
    ]
    rows = found[0][logs[0].mask.numpy()]
    varies = rows.max(axis=0) > rows.min(axis=0)
    centre, spread = rows[:, varies].mean(axis=0), rows[:, varies].std(axis=0)
    found = [(own[..., varies] - centre) / spread for own in found]
    return Memories(found, all(whole for _, whole in everywhere))


def _along(policy: Policy, data: Dataset) -> Iterator[tuple[Array, bool]]:
    """At each stage, `[n, m]` numbers, and whether they are all of the memory."""
    acting, memory = guarded(policy), None
    for seen in logged_observations(policy, data):
        with torch.no_grad():
            _, memory = acting.act(seen, memory)
        parts = [_by_patient(part, len(data)) for part in _parts([seen.cost_so_far, memory])]
        known = [part for part in parts if part is not None]
        columns = np.nan_to_num(
            np.column_stack([np.zeros((len(data), 0)), *known]), posinf=0, neginf=0
        )
        whole = len(known) == len(parts) and columns.shape[1] <= _MOST_COLUMNS
        yield columns[:, :_MOST_COLUMNS], whole


def _parts(memory: Any) -> Iterator[Any]:
    """Whatever in a memory may differ between patients. A lone number or text cannot."""
    if isinstance(memory, Tensor | np.ndarray):
        if memory.ndim:
            yield memory
    elif isinstance(memory, dict):
        yield from _parts(list(memory.values()))
    elif isinstance(memory, list) and memory and all(map(np.isscalar, memory)):
        yield np.array(memory)
    elif isinstance(memory, list | tuple):
        for item in memory:
            yield from _parts(item)
    elif not (memory is None or np.isscalar(memory)):
        yield memory


def _by_patient(part: Any, patients: int) -> Array | None:
    """`[n, k]`, or None unless it is numbers with an axis for the patients."""
    cells = part.detach().cpu().double().numpy() if isinstance(part, Tensor) else part
    if not isinstance(cells, np.ndarray) or cells.dtype.kind not in "biuf":
        return None
    if patients not in cells.shape:
        return None
    return np.moveaxis(cells, cells.shape.index(patients), 0).reshape(patients, -1)
