"""What a policy sees at one stage, and its flat forms for RL libraries."""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from stagewise.core.costs import Limit
from stagewise.core.doses import Doses
from stagewise.core.errors import StagewiseError
from stagewise.core.utilities.options import check

ObservationKind = Literal["current", "history"]
COMPACT_FROM = 100  # stages, from which a dosing problem's flat stage is one number
_FEW = 8  # up to this many indicators, comparing is quicker than scattering


@dataclass(frozen=True, slots=True)
class Observation:
    """A batch of patients at one stage.

    Attributes:
        stage: the stage's number, from 0 to `horizon - 1`.
        covariates: `[n, p]` what is observed of each patient.
        last_action: `[n]` treatment indices, -1 at the first stage; or `[n, d]` doses, 0 at first.
        horizon: the most stages in an episode.
        arms: the number of treatments; 0 if the actions are doses.
        allowed: `[n, arms]` booleans; None if every treatment is allowed.
        doses: their ranges, if the actions are doses.
        compact_stage: whether flat observations give the stage as one number, `stage / horizon`.
        last_reward: `[n]` the previous stage's reward, 0 at the first stage. It is None unless the
            policy sets `sees_rewards`.
        limit: the `Limit` of the problem or the log, if it has one.
        cost_so_far: with a limit, `[n]` the sum of its measure over the earlier stages.
    """

    stage: int
    covariates: Tensor
    last_action: Tensor
    horizon: int
    arms: int
    allowed: Tensor | None = None
    doses: Doses | None = None
    compact_stage: bool = False
    last_reward: Tensor | None = field(default=None, kw_only=True)
    limit: Limit | None = field(default=None, kw_only=True)
    cost_so_far: Tensor | None = field(default=None, kw_only=True)

    def __len__(self) -> int:
        return self.covariates.shape[0]

    def flat(self, kind: ObservationKind = "current", before: Tensor | None = None) -> Tensor:
        """`[n, size]` the float32 rows that the environments and `Dataset.to_transitions` give.

        Args:
            kind: `current` is the covariates, the stage and the last treatment. `history` adds
                every earlier stage's covariates and treatment.
            before: for `history`, what this returned at the previous stage. Keep it as the policy's
                `memory`.
        """
        if check("kind", kind, ObservationKind) == "history" and self.stage and before is None:
            raise StagewiseError(
                "After the first stage, a flat history needs the previous one as before=."
            )
        return flatten(self, kind, before)


@dataclass(frozen=True, slots=True, kw_only=True)
class WrappedObservation(Observation):
    """What a policy is shown of an environment that is stepped through its wrappers."""

    raw: Tensor  # the outermost wrapper's observations, which a model of flat ones is given
    kind: ObservationKind | None  # their layout; None if a wrapper gave them another shape
    wrappers: frozenset[str]  # the names of their classes

    def shows(self, kind: ObservationKind) -> bool:
        """Whether `raw` stands for the flat observations of this kind."""
        return self.kind in (None, kind)

    def flat(self, kind: ObservationKind = "current", before: Tensor | None = None) -> Tensor:
        return self.raw.float() if self.shows(kind) else Observation.flat(self, kind, before)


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
    stage: slice  # one-hot, or one number
    treatment: slice  # the last one: one-hot, or its doses
    slot: int  # the length of a stage's slot in the history: its covariates and its treatment
    size: int

    @classmethod
    def of(
        cls, kind: ObservationKind, covariates: int, horizon: int, codes: int, compact: bool = False
    ) -> "FlatLayout":
        """The layout for a problem of these sizes. `codes` counts its arms or its doses."""
        staged, slot = covariates + (1 if compact else horizon), covariates + codes
        size = staged + codes + horizon * slot * (kind == "history")
        return cls(
            slice(0, covariates),
            slice(covariates, staged),
            slice(staged, staged + codes),
            slot,
            size,
        )

    @classmethod
    def like(cls, kind: ObservationKind, seen: Observation) -> "FlatLayout":
        """The layout for the problem that `seen` is of."""
        codes = seen.arms if seen.doses is None else seen.doses.count
        return cls.of(kind, seen.covariates.shape[1], seen.horizon, codes, seen.compact_stage)

    def slot_start(self, stage: Any) -> Any:
        """Where the history's slot of a stage begins."""
        return self.treatment.stop + stage * self.slot


def flatten(seen: Observation, kind: ObservationKind, before: Tensor | None = None) -> Tensor:
    """The flat float32 observation `[covariates, stage one-hot, last treatment one-hot]`.

    Doses stand there as they are, and a compact stage as `stage / horizon`.

    The `history` kind appends a slot for each stage, holding its covariates and the treatment
    given then. Slots of this and later stages are zero. `before` is the previous stage's flat
    observation. After the last stage (`stage == horizon`) the stage indicators are all zero.
    """
    stages = torch.full((len(seen),), seen.stage, device=seen.covariates.device)
    clock = (
        (stages[:, None] / seen.horizon).float()
        if seen.compact_stage
        else one_hot(stages, seen.horizon)
    )
    last = one_hot(seen.last_action, seen.arms) if seen.doses is None else seen.last_action.float()
    now = torch.cat([seen.covariates.float(), clock, last], dim=1)
    if kind == "current":
        return now
    layout = FlatLayout.like(kind, seen)
    if before is None:
        return torch.nn.functional.pad(now, (0, layout.size - now.shape[1]))
    latest = torch.cat([before[:, layout.covariates], last], dim=1)
    columns = layout.slot_start(stages[:, None] - 1) + torch.arange(layout.slot, device=now.device)
    return torch.cat([now, before[:, now.shape[1] :]], dim=1).scatter_(1, columns, latest)
