"""What a policy sees at one stage, and its flat forms for RL libraries."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

ObservationKind = Literal["current", "history"]
_FEW = 8  # up to this many indicators, comparing is quicker than scattering


@dataclass(frozen=True, slots=True)
class Observation:
    """A batch of patients at one stage."""

    stage: int  # 0 to horizon - 1
    covariates: Tensor  # [n, p]
    last_action: Tensor  # [n] treatment indices; -1 at the first stage
    horizon: int
    arms: int
    allowed: Tensor | None = None  # [n, arms] booleans; None if every treatment is allowed

    def __len__(self) -> int:
        return self.covariates.shape[0]


def one_hot(index: Tensor, size: int) -> Tensor:
    """Float indicators on a new last axis. An index outside 0..size-1 gives all zeros."""
    if size <= _FEW or index.is_floating_point():
        return (index[..., None] == torch.arange(size, device=index.device)).float()
    index = index[..., None].long()
    inside, zeros = (
        index.clamp(0, size - 1),
        index.new_zeros(*index.shape[:-1], size, dtype=torch.float32),
    )
    return zeros.scatter_(-1, inside, (inside == index).float())


class FlatLayout(NamedTuple):
    """Where each part of a flat observation stands."""

    covariates: slice
    stage: slice  # one-hot
    treatment: slice  # the last one, one-hot
    slot: int  # the length of a stage's slot in the history: its covariates and its treatment
    size: int

    @classmethod
    def of(cls, kind: ObservationKind, covariates: int, horizon: int, arms: int) -> "FlatLayout":
        """The layout for a problem of these sizes."""
        staged, slot = covariates + horizon, covariates + arms
        size = staged + arms + horizon * slot * (kind == "history")
        return cls(
            slice(0, covariates),
            slice(covariates, staged),
            slice(staged, staged + arms),
            slot,
            size,
        )

    def slot_start(self, stage: Any) -> Any:
        """Where the history's slot of a stage begins."""
        return self.treatment.stop + stage * self.slot


def vector_size(kind: ObservationKind, covariates: int, horizon: int, arms: int) -> int:
    """The length of a flat observation."""
    return FlatLayout.of(kind, covariates, horizon, arms).size


def flatten(
    seen: Observation,
    kind: ObservationKind,
    before: Tensor | None = None,
    stages: Tensor | None = None,
) -> Tensor:
    """The flat float32 observation `[covariates, stage one-hot, last treatment one-hot]`.

    The `history` kind appends a slot for each stage, holding its covariates and the treatment
    given then. Slots of this and later stages are zero. `before` is the previous stage's flat
    observation. After the last stage (`stage == horizon`) the stage indicators are all zero.
    `stages` `[n]` stands in for `seen.stage` where patients are at different stages.
    """
    stages = torch.full_like(seen.last_action, seen.stage) if stages is None else stages
    last = one_hot(seen.last_action, seen.arms)
    now = torch.cat([seen.covariates.float(), one_hot(stages, seen.horizon), last], dim=1)
    if kind == "current":
        return now
    layout = FlatLayout.of(kind, seen.covariates.shape[1], seen.horizon, seen.arms)
    if before is None:
        return torch.nn.functional.pad(now, (0, layout.size - now.shape[1]))
    latest = torch.cat([before[:, layout.covariates], last], dim=1)
    columns = layout.slot_start(stages[:, None] - 1) + torch.arange(layout.slot, device=now.device)
    return torch.cat([now, before[:, now.shape[1] :]], dim=1).scatter_(1, columns, latest)
