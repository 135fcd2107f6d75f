"""Logged courses of treatment."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from stagewise.core.errors import PositivityWarning, StagewiseError
from stagewise.core.files import PathLike
from stagewise.core.observation import ObservationKind
from stagewise.core.options import Count, Feedback, check
from stagewise.offline_data import exports, minari_format, parquet

if TYPE_CHECKING:
    from stagewise.offline_data.tables.preparation import Preparation

Values = ArrayLike | Tensor


class Dataset:
    """n patients followed for up to T stages. Arrays are copied, checked and kept as CPU tensors.

    Args:
        covariates: `[n, T, p]`, each stage's measured before its treatment.
        actions: `[n, T]` treatment indices, from 0 to `arms - 1`.
        outcome: `[n]` totals; larger is better.
        propensities: `[n, T]` probability of the logged action. Estimated when absent.
        rewards: `[n, T]` stage rewards, which add up to the outcome.
        lengths: `[n]` stages that each patient had. Later cells are padding and may hold anything.
        arms: number of treatments. By default that of `labels`, else at least 2.
        labels: the treatments' names.
        covariate_names: the covariates' names.
        ids: the patients' names.
        metadata: JSON values that say where the data came from.
        preparation: what turned a raw table into these covariates; policies keep it.
    """

    def __init__(
        self,
        covariates: Values,
        actions: Values,
        outcome: Values,
        *,
        propensities: Values | None = None,
        rewards: Values | None = None,
        lengths: Values | None = None,
        arms: int | None = None,
        labels: Sequence[str] | None = None,
        covariate_names: Sequence[str] | None = None,
        ids: Sequence[str] | None = None,
        metadata: dict[str, Any] | None = None,
        preparation: "Preparation | None" = None,
    ) -> None:
        self.covariates = _tensor("covariates", covariates, None)
        if self.covariates.ndim != 3 or 0 in self.covariates.shape:
            raise StagewiseError(
                "covariates must have shape [patients, stages, covariates] with none of them 0, "
                f"not {list(self.covariates.shape)}."
            )
        patients, horizon, width = self.covariates.shape
        counts = torch.full((patients,), horizon) if lengths is None else lengths
        counts = _tensor("lengths", counts, (patients,))
        fits = (counts >= 1) & (counts <= horizon) & (counts % 1 == 0)
        _require("lengths", counts, fits, f"whole numbers from 1 to {horizon}")
        self.lengths = counts.long()
        self.mask = torch.arange(horizon) < self.lengths[:, None]  # [n, T]: False in padding

        self.covariates[~self.mask] = 0
        _require("covariates", self.covariates, self.covariates.isfinite())
        self.outcome = _tensor("outcome", outcome, (patients,)).double()
        _require("outcome", self.outcome, self.outcome.isfinite())

        given = self._by_stage("actions", actions, padding=0)
        self.arms: int = _count_arms(given, arms, labels)
        fits = (given >= 0) & (given < self.arms) & (given % 1 == 0)
        _require("actions", given, fits, f"treatment indices from 0 to {self.arms - 1}")
        self.actions = given.long()

        self.propensities: Tensor | None = None
        if propensities is not None:
            self.propensities = chances = self._by_stage("propensities", propensities, padding=1)
            _require("propensities", chances, (chances > 0) & (chances <= 1), "above 0, at most 1")
        self.rewards: Tensor | None = None
        if rewards is not None:
            self.rewards = parts = self._by_stage("rewards", rewards, padding=0)
            fits = (parts.sum(dim=1) - self.outcome).abs() <= 1e-4 * parts.abs().sum(dim=1) + 1e-6
            _require("outcome", self.outcome, fits, "the sum of the patient's rewards")

        self.labels = _names("labels", range(self.arms) if labels is None else labels, self.arms)
        if covariate_names is None:
            covariate_names = [f"x{column + 1}" for column in range(width)]
        self.covariate_names = _names("covariate_names", covariate_names, width)
        self.ids = None if ids is None else _names("ids", ids, patients)
        self.metadata = dict(metadata or {})
        self.preparation = preparation

    def _by_stage(self, name: str, values: Values, padding: float) -> Tensor:
        cells = _tensor(name, values, tuple(self.mask.shape)).double()
        cells[~self.mask] = padding
        _require(name, cells, cells.isfinite())
        return cells

    @property
    def horizon(self) -> int:
        """The number of stages, T."""
        return self.covariates.shape[1]

    def __len__(self) -> int:
        return self.covariates.shape[0]

    def __repr__(self) -> str:
        return (
            f"Dataset({len(self)} patients, horizon={self.horizon}, "
            f"covariates={len(self.covariate_names)}, arms={self.arms})"
        )

    def __eq__(self, other: object) -> bool:
        """Whether the patients are the same, wherever they came from."""
        if not isinstance(other, Dataset):
            return NotImplemented
        theirs = other._arguments()
        return all(
            np.array_equal(value, theirs[name])
            for name, value in self._arguments().items()
            if name not in ("metadata", "preparation")
        )

    def _arguments(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "mask"}

    def replace(self, **changes: Any) -> "Dataset":
        """A copy with some arguments changed, such as `rewards=None`."""
        return Dataset(**self._arguments() | changes)

    def subset(self, patients: Values) -> "Dataset":
        """Some of the patients, chosen by their positions or by a mask."""
        rows = torch.arange(len(self))[torch.as_tensor(patients)]
        changes: dict[str, Any] = {
            name: value[rows] for name, value in self._arguments().items() if torch.is_tensor(value)
        }
        if self.ids is not None:
            changes["ids"] = [self.ids[row] for row in rows.tolist()]
        return self.replace(**changes)

    def save(self, path: PathLike) -> None:
        """Write Parquet with one row for each patient and stage."""
        parquet.save(self, path)

    @classmethod
    def load(cls, path: PathLike) -> "Dataset":
        """Read what `save` wrote."""
        return cls(**parquet.load(path))

    def to_pandas(self) -> Any:
        """A data frame with one row for each patient and stage, as in the saved file."""
        return parquet.to_table(self).to_pandas()

    def to_transitions(
        self, feedback: Feedback | None = None, observation: ObservationKind = "current"
    ) -> dict[str, NDArray[Any]]:
        """D4RL's arrays: observations, actions, rewards, next_observations, terminals, timeouts.

        Observations are the environment's. By default, rewards are the stage rewards if logged.
        """
        return exports.to_transitions(self, feedback, observation)

    def to_d3rlpy(
        self, feedback: Feedback | None = None, observation: ObservationKind = "current"
    ) -> Any:
        """A d3rlpy `MDPDataset` of the arrays in `to_transitions`."""
        return exports.to_d3rlpy(self, feedback, observation)

    def to_minari(self, dataset_id: str, feedback: Feedback | None = None) -> Any:
        """Store a local Minari dataset under an id such as `stagewise/my-log-v0`, and return it."""
        return minari_format.to_minari(self, dataset_id, feedback)

    @classmethod
    def from_minari(cls, source: Any) -> "Dataset":
        """Read a Minari dataset, or a local one's id, with discrete actions."""
        return cls(**minari_format.from_minari(source))

    def check_positivity(self) -> None:
        """Warn if some treatment was never given."""
        counts = torch.bincount(self.actions[self.mask], minlength=self.arms)
        if absent := [label for label, count in zip(self.labels, counts, strict=True) if not count]:
            warnings.warn(
                f"Treatment {', '.join(absent)} never occurs in the log. That violates positivity: "
                "nothing can be learned about it.",
                PositivityWarning,
                stacklevel=3,
            )


def _tensor(name: str, values: Values, shape: tuple[int, ...] | None) -> Tensor:
    """A contiguous floating-point copy."""
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        values = (values if values.dtype == torch.float32 else values.double()).numpy()
    try:
        single = getattr(values, "dtype", None) == np.float32
        array = np.array(values, dtype=np.float32 if single else np.float64, order="C")
    except (ValueError, TypeError) as error:
        raise StagewiseError(f"{name} must be a rectangular array of numbers: {error}") from error
    if shape is not None and array.shape != shape:
        raise StagewiseError(
            f"{name} has shape {list(array.shape)}, but the covariates call for {list(shape)}."
        )
    return torch.from_numpy(array)


def _require(
    name: str, values: Tensor, fits: Tensor, wanted: str = "finite, not NaN or infinite"
) -> None:
    if not fits.all():
        where = (~fits).nonzero()[0].tolist()
        raise StagewiseError(
            f"{name} must be {wanted}, but {name}{where} is {values[tuple(where)].item():g}."
        )


def _count_arms(actions: Tensor, arms: int | None, labels: Sequence[str] | None) -> int:
    if arms is None:
        arms = max(2, int(actions.max()) + 1) if labels is None else len(labels)
    if not 2 <= check("arms", arms, Count) <= 1000:
        raise StagewiseError(f"There must be 2 to 1000 arms, counted from 0, not {arms}.")
    return int(arms)


def _names(name: str, values: Sequence[Any], count: int) -> tuple[str, ...]:
    if len(values) != count:
        raise StagewiseError(f"{name} must have {count} entries, not {len(values)}.")
    return tuple(map(str, values))
