"""A log as the formats take it."""

from typing import Any, NamedTuple

from torch import Tensor

from stagewise.core.actions import Actions, Arms
from stagewise.core.costs import Limit, as_table
from stagewise.core.doses import Doses
from stagewise.core.errors import StagewiseError
from stagewise.core.observation import FlatLayout, ObservationKind, one_hot
from stagewise.core.utilities.options import Feedback, check


class Arrays(NamedTuple):
    """The contents of a `Dataset`, under the same names."""

    covariates: Tensor
    actions: Tensor
    outcome: Tensor
    propensities: Tensor | None
    rewards: Tensor | None
    allowed: Tensor | None
    lengths: Tensor
    mask: Tensor
    horizon: int
    arms: int
    labels: tuple[str, ...]
    covariate_names: tuple[str, ...]
    ids: tuple[str, ...] | None
    metadata: dict[str, Any]
    censored: Tensor | None
    durations: Tensor | None
    measures: dict[str, Tensor]
    doses: Doses | None
    compact_stage: bool
    limit: Limit | None
    final_covariates: Tensor | None
    truncated: Tensor | None
    positions: Tensor | None

    @property
    def action_set(self) -> Actions:
        """What the actions are."""
        return self.doses or Arms(self.arms)

    @property
    def propensity_key(self) -> str:
        """What files call the propensities."""
        return "density" if self.doses else "propensity"

    def layout(self, kind: ObservationKind) -> FlatLayout:
        """That of the flat observations."""
        sizes = (self.covariates.shape[2], self.horizon, self.action_set.count)
        return FlatLayout.of(kind, *sizes, self.compact_stage)

    def describe(self) -> dict[str, Any]:
        """The names and metadata, as JSON values."""
        found = {name: getattr(self, name) for name in ("labels", "covariate_names", "metadata")}
        if self.doses or self.compact_stage:
            found |= {"doses": self.doses and vars(self.doses), "compact_stage": self.compact_stage}
        if self.limit:
            found["limit"] = as_table(self.limit)
        return found

    def paid_rewards(self, feedback: Feedback | None) -> Tensor:
        """`[n, T]` on a track: the stage rewards, or the total at each patient's last stage."""
        check("feedback", feedback, Feedback | None)
        if feedback != "total" and self.rewards is not None:
            return self.rewards
        if feedback == "stage":
            raise StagewiseError("feedback='stage' needs stage rewards, and this dataset has none.")
        return self.outcome[:, None] * self.last

    @property
    def last(self) -> Tensor:
        """`[n, T]` booleans that mark each patient's last stage."""
        return one_hot(self.lengths - 1, self.horizon).bool()

    @property
    def cut(self) -> Tensor:
        """`[n, T]` booleans that mark the stage in which a patient was censored."""
        return self.last & (False if self.censored is None else self.censored[:, None])

    @property
    def timeouts(self) -> Tensor:
        """`[n, T]` booleans that mark the last stage of a censored or truncated record."""
        return self.cut | self.last & (False if self.truncated is None else self.truncated[:, None])


def measure_key(name: str) -> str:
    """What a measure is called among a file's columns or an export's arrays."""
    return f"measure_{name}"
