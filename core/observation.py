"""What a policy sees at one stage, and its flat forms for RL libraries."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

ObservationKind = Literal["current", "history"]


@dataclass(frozen=True, slots=True)
class Observation:
    """A batch of patients at one stage."""

    stage: int  # 0 to horizon - 1
    covariates: Tensor  # [n, p]
    last_action: Tensor  # [n] treatment indices; -1 at the first stage
    horizon: int
    arms: int

    def __len__(self) -> int:
        return self.covariates.shape[0]


def one_hot(index: Tensor, size: int) -> Tensor:
    """Float indicators on a new last axis. An index outside 0..size-1 gives all zeros."""
    return (index[..., None] == torch.arange(size, device=index.device)).float()


def vector_size(kind: ObservationKind, covariates: int, horizon: int, arms: int) -> int:
    """The length of a flat observation."""
    return covariates + horizon + arms + (horizon * (covariates + arms) if kind == "history" else 0)


def flatten(seen: Observation, kind: ObservationKind, before: Tensor | None = None) -> Tensor:
    """The flat float32 observation `[covariates, stage one-hot, last treatment one-hot]`.

    The `history` kind appends a slot for each stage, holding its covariates and the treatment
    given then. Slots of this and later stages are zero. `before` is the previous stage's flat
    observation. After the last stage (`stage == horizon`) the stage indicators are all zero.
    """
    last = one_hot(seen.last_action, seen.arms)
    stage = one_hot(torch.full_like(seen.last_action, seen.stage), seen.horizon)
    now = torch.cat([seen.covariates.float(), stage, last], dim=1)
    if kind == "current":
        return now
    covariates = seen.covariates.shape[1]
    slot = covariates + seen.arms
    if before is None:
        return torch.cat([now, now.new_zeros(len(seen), seen.horizon * slot)], dim=1)
    past = before[:, now.shape[1] :].clone()
    latest = torch.cat([before[:, :covariates], last], dim=1)
    past[:, (seen.stage - 1) * slot : seen.stage * slot] = latest
    return torch.cat([now, past], dim=1)
