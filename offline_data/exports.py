"""Logs as the observations and transitions that RL libraries expect."""

import contextlib
import io
from collections.abc import Iterator
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from stagewise.core.devices import require_memory
from stagewise.core.errors import StagewiseError, require
from stagewise.core.observation import Observation, ObservationKind, flatten, one_hot, vector_size
from stagewise.core.options import Feedback, check

if TYPE_CHECKING:
    from stagewise.offline_data.dataset import Dataset


def paid_rewards(data: "Dataset", feedback: Feedback | None) -> Tensor:
    """`[n, T]` rewards on a track: the stage rewards, or the total at each patient's last stage."""
    check("feedback", feedback, Feedback | None)
    if feedback != "total" and data.rewards is not None:
        return data.rewards
    if feedback == "stage":
        raise StagewiseError("feedback='stage' needs stage rewards, and this dataset has none.")
    return data.outcome[:, None] * one_hot(data.lengths - 1, data.horizon)


def flat_observations(data: "Dataset", kind: ObservationKind) -> Tensor:
    """`[n, T + 1, size]`. The observation after a patient's last stage repeats their covariates."""
    check("observation", kind, ObservationKind)
    size = vector_size(kind, data.covariates.shape[2], data.horizon, data.arms)
    require_memory(16 * len(data) * (data.horizon + 1) * size, "Exporting this dataset")
    flats: list[Tensor] = []
    for stage in range(data.horizon + 1):
        covariates = data.covariates[torch.arange(len(data)), (data.lengths - 1).clamp(max=stage)]
        last = data.actions[:, stage - 1] if stage else torch.full((len(data),), -1)
        seen = Observation(stage, covariates, last, data.horizon, data.arms)
        flats.append(flatten(seen, kind, flats[-1] if flats else None))
    return torch.stack(flats, dim=1)


def to_transitions(
    data: "Dataset", feedback: Feedback | None, kind: ObservationKind
) -> dict[str, NDArray[Any]]:
    """One row for each decision, patient by patient."""
    data.check_positivity()
    observations = flat_observations(data, kind)
    terminals = one_hot(data.lengths - 1, data.horizon).bool()
    arrays = {
        "observations": observations[:, :-1],
        "actions": data.actions,
        "rewards": paid_rewards(data, feedback).float(),
        "next_observations": observations[:, 1:],
        "terminals": terminals,
        "timeouts": torch.zeros_like(terminals),
    }
    return {name: values[data.mask].numpy() for name, values in arrays.items()}


@contextlib.contextmanager
def quiet_d3rlpy() -> Iterator[ModuleType]:
    """d3rlpy, without its import notice and log lines."""
    with contextlib.redirect_stderr(io.StringIO()):
        d3rlpy = require("d3rlpy", "rl")
    with contextlib.redirect_stdout(io.StringIO()):
        yield d3rlpy


def to_d3rlpy(data: "Dataset", feedback: Feedback | None, kind: ObservationKind) -> Any:
    """Episodes end in `terminals`: d3rlpy drops the last reward of one that times out."""
    arrays = to_transitions(data, feedback, kind)
    with quiet_d3rlpy() as d3rlpy:
        return d3rlpy.dataset.MDPDataset(
            observations=arrays["observations"],
            actions=arrays["actions"][:, None],
            rewards=arrays["rewards"][:, None],
            terminals=arrays["terminals"].astype(np.float32),
            action_space=d3rlpy.ActionSpace.DISCRETE,
            action_size=data.arms,
        )
