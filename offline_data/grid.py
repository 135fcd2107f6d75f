"""A log of irregular visits, put on a regular grid as hospital records often are."""

from typing import Any

import torch
from torch import Tensor

from stagewise.core.errors import StagewiseError
from stagewise.core.sizes import check_sizes
from stagewise.core.utilities.options import Positive, converted
from stagewise.envs.visits.setting import CLOCK, NEXT_IN
from stagewise.offline_data.dataset import Dataset

_ROUNDING = 1e-9  # of a step, within which a time counts as on the grid


def regular_grid(data: Dataset, step: float = 1) -> Dataset:
    """The log as if every patient had been seen at each multiple of `step`.

    Each row carries the latest visit's covariates and treatment forward. Rewards and measures go
    to the row in which they became known, so every total stays. There are no propensities, since
    most rows were no decision. In a log of chosen visits the clock then reads as the grid's, and
    every action has the interval `step`, so what is learned can act in the same problem.

    Args:
        data: a log with `durations`.
        step: the time between two rows, in the units of the durations.
    """
    if not isinstance(data, Dataset) or data.durations is None:
        raise StagewiseError("regular_grid takes a Dataset with durations, which tell the times.")
    step = converted("step", step, Positive)
    ends = data.durations.cumsum(dim=1) / step
    lengths = (ends[:, -1] - _ROUNDING).ceil().clamp(min=1).long()
    has_visits = data.covariate_names[-len(CLOCK) :] == CLOCK
    check_sizes(horizon=(horizon := max(int(lengths.max()), data.horizon * has_visits)))
    times = torch.arange(horizon).double().repeat(len(data), 1)
    latest = torch.searchsorted(ends, times + _ROUNDING).minimum(data.lengths[:, None] - 1)
    known_in = ((ends - _ROUNDING).ceil().long() - 1).clamp(min=0)

    def carried(cells: Tensor | None) -> Any:
        return None if cells is None else cells[torch.arange(len(data))[:, None], latest]

    def summed(cells: Tensor | None) -> Any:
        return None if cells is None else torch.zeros_like(times).scatter_add(1, known_in, cells)

    changes = {name: carried(getattr(data, name)) for name in ("covariates", "actions", "allowed")}
    if has_visits:
        changes["covariates"][..., -len(CLOCK) :] = step * torch.stack([times, times.sign()], 2)
        changes |= _at_interval(data, changes["actions"], changes["allowed"], step)
    return data.replace(
        **changes,
        lengths=lengths,
        propensities=None,
        rewards=summed(data.rewards),
        measures={name: summed(cells) for name, cells in data.measures.items()},
        durations=step * (ends[:, -1:] - times).clamp(0, 1),
        limit=data.limit,
        truncated=data.truncated,
    )


def _at_interval(data: Dataset, actions: Tensor, allowed: Any, step: float) -> dict[str, Tensor]:
    """The same treatments at one interval. No arm of another interval is allowed."""
    if data.doses and data.doses.low[-1] <= step <= data.doses.high[-1]:
        return {"actions": actions.index_fill(2, torch.tensor(data.doses.count - 1), step)}
    wanted = [f"{label.rpartition(NEXT_IN)[0]}{NEXT_IN}{step:g}" for label in data.labels]
    if not set(wanted) <= set(data.labels):
        raise StagewiseError(f"step must be one of the log's intervals, and {step:g} is not.")
    arms = torch.tensor([data.labels.index(label) for label in wanted])
    kept = (arms == torch.arange(data.arms)).expand(*actions.shape, -1)
    return {"actions": arms[actions], "allowed": kept if allowed is None else kept & allowed}
