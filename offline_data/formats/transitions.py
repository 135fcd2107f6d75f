"""Logs as the observations and transitions that RL libraries expect."""

import warnings
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from stagewise.core.devices import CPU, require_memory
from stagewise.core.observation import Observation, ObservationKind, flatten
from stagewise.core.outside_models.d3rlpy import quiet_d3rlpy
from stagewise.core.utilities.options import Feedback, check
from stagewise.offline_data.formats.arrays import Arrays, measure_key


def flat_observations(data: Arrays, kind: ObservationKind) -> Tensor:
    """`[n, T + 1, size]`. Without final covariates, each patient's last ones are repeated."""
    check("observation", kind, ObservationKind)
    size = data.layout(kind).size
    require_memory(16 * len(data.outcome) * (data.horizon + 1) * size, "Exporting this dataset")
    flats, final = list[Tensor](), data.final_covariates
    if final is None:
        final = data.covariates[data.last]
        if "scenario" in data.metadata:
            warnings.warn(
                "This log does not hold what was observed after each episode's last stage, so the "
                "export repeats the covariates before it. collect gives a log that does.",
                stacklevel=4,
            )
    for stage in range(data.horizon + 1):
        covariates = final
        if stage < data.horizon:
            covariates = data.covariates[:, stage].where(data.mask[:, stage, None], final)
        last = data.actions[:, stage - 1] if stage else data.action_set.none(len(data.outcome), CPU)
        seen = Observation(
            stage, covariates, last, data.horizon, data.arms, None, data.doses, data.compact_stage
        )
        flats.append(flatten(seen, kind, flats[-1] if flats else None))
    return torch.stack(flats, dim=1)


def action_masks(allowed: Tensor) -> Tensor:
    """`[n, T + 1, arms]`, in line with the observations. After the end, everything is allowed."""
    return torch.cat([allowed, torch.ones_like(allowed[:, :1])], dim=1)


def to_transitions(
    data: Arrays, feedback: Feedback | None, kind: ObservationKind
) -> dict[str, NDArray[Any]]:
    """One row for each decision, patient by patient."""
    observations = flat_observations(data, kind)
    arrays = {
        "observations": observations[:, :-1],
        "actions": data.actions.float() if data.doses else data.actions,
        "rewards": data.paid_rewards(feedback).float(),
        "next_observations": observations[:, 1:],
        "terminals": data.last & ~data.timeouts,
        "timeouts": data.timeouts,
    }
    arrays["episodes"], arrays["stages"] = torch.from_numpy(np.indices(data.mask.shape, np.int64))
    if data.propensities is not None:
        arrays["propensities"] = data.propensities.float()
    if data.durations is not None:
        arrays["durations"] = data.durations.float()
    arrays |= {measure_key(name): values.float() for name, values in data.measures.items()}
    if data.limit:
        arrays["costs"] = data.measures[data.limit.measure].float()
        arrays["cost_limits"] = torch.full(data.mask.shape, data.limit.bound, dtype=torch.float64)
    if data.allowed is not None:
        masks = action_masks(data.allowed)
        arrays |= {"action_masks": masks[:, :-1], "next_action_masks": masks[:, 1:]}
    return {name: values[data.mask].numpy() for name, values in arrays.items()}


def to_d3rlpy(data: Arrays, feedback: Feedback | None, kind: ObservationKind) -> Any:
    """d3rlpy makes no transition of an episode's last stage if that is a timeout."""
    arrays = to_transitions(data, feedback, kind)
    with quiet_d3rlpy() as d3rlpy:
        return d3rlpy.dataset.MDPDataset(
            observations=arrays["observations"],
            actions=arrays["actions"].reshape(len(arrays["actions"]), -1),
            rewards=arrays["rewards"][:, None],
            terminals=arrays["terminals"].astype(np.float32),
            timeouts=arrays["timeouts"].astype(np.float32),
            action_space=d3rlpy.ActionSpace["CONTINUOUS" if data.doses else "DISCRETE"],
            action_size=data.action_set.count,
        )
