"""Logged courses of treatment."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from stagewise.core.costs import as_limit
from stagewise.core.doses import Doses, needs_arms
from stagewise.core.errors import PositivityWarning, StagewiseError
from stagewise.core.masks import pick
from stagewise.core.observation import COMPACT_FROM, ObservationKind
from stagewise.core.seeding import assign_folds
from stagewise.core.utilities.files import PathLike, existing_file, reading
from stagewise.core.utilities.nested import map_tensors
from stagewise.core.utilities.options import Count, Feedback, check
from stagewise.envs.contract.shapes import expect_names
from stagewise.offline_data import joining, positivity
from stagewise.offline_data.formats import minari_export, minari_import, parquet, transitions
from stagewise.offline_data.formats.arrays import Arrays
from stagewise.offline_data.validation import (
    Values,
    as_flags,
    as_positions,
    as_tensor,
    checked_doses,
    count_arms,
    require_cells,
    require_shape,
)


class Dataset:
    """n patients followed for up to T stages. Arrays are copied, checked and kept as CPU tensors.

    Args:
        covariates: `[n, T, p]`, each stage's measured before its treatment.
        actions: `[n, T]` treatment indices, from 0 to `arms - 1`; or `[n, T, d]` doses.
        outcome: `[n]` totals; larger is better.
        propensities: `[n, T]` probability of the logged action, or for doses its density, as
            `propensity_kind` says. They are estimated when absent.
        rewards: `[n, T]` stage rewards, which add up to the outcome.
        lengths: `[n]` stages that each patient had. Later cells are padding and may hold anything.
        allowed: `[n, T, arms]` booleans: the treatments that each patient could have had.
        arms: number of treatments. By default that of `labels`, else at least 2.
        labels: the treatments' names.
        covariate_names: the covariates' names.
        ids: the patients' names.
        metadata: JSON values that say where the data came from.
        preparation: the `Preparation` that turned a raw table into these covariates.
        censored: `[n]` booleans: whose record stops in their last stage, before its outcome was
            known. Their outcome and last reward are only what was seen by then. Agents and
            estimators correct for it by `censoring_weights`.
        durations: `[n, T]` how long each patient was followed in each stage. Give them if a longer
            stage is likelier to be censored, as when the outcome is a survival time.
        measures: by name, `[n, T]` further results of each stage, such as adverse events.
        doses: the ranges, if the actions are doses. `arms` is then 0, and `labels` their names.
        compact_stage: whether exports give the stage as one number. By default they do for doses
            over 100 stages or more.
        limit: a bound on the expected sum of one of the `measures`, such as `{"drugs": 2}`, that
            a policy is to keep. It is held as a `Limit`.
        final_covariates: `[n, p]` what was observed after each patient's last stage. Only exports
            use them. It is None where a log has none, as in a file from before version 5.
        truncated: `[n]` booleans: whose episode a time limit cut short. Their outcome counts in
            full, and exports end it in a timeout. It is None if nobody's was.
        positions: `[n]` the patients' places in the log that `subset` took them from.

    Attributes:
        mask: `[n, T]` booleans, which are False in padding.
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
        allowed: Values | None = None,
        arms: int | None = None,
        labels: Sequence[str] | None = None,
        covariate_names: Sequence[str] | None = None,
        ids: Sequence[str] | None = None,
        metadata: dict[str, Any] | None = None,
        preparation: Any = None,
        censored: Values | None = None,
        durations: Values | None = None,
        measures: Mapping[str, Values] | None = None,
        doses: Doses | None = None,
        compact_stage: bool | None = None,
        limit: Any = None,
        final_covariates: Values | None = None,
        truncated: Values | None = None,
        positions: Values | None = None,
    ) -> None:
        self.covariates = as_tensor("covariates", covariates, None)
        if self.covariates.ndim != 3 or 0 in self.covariates.shape:
            raise StagewiseError(
                "covariates must have shape [patients, stages, covariates] with none of them 0, "
                f"not {list(self.covariates.shape)}."
            )
        patients, horizon, width = self.covariates.shape
        counts = torch.full((patients,), horizon) if lengths is None else lengths
        counts = as_tensor("lengths", counts, (patients,))
        fits = (counts >= 1) & (counts <= horizon) & (counts % 1 == 0)
        require_cells("lengths", counts, fits, f"whole numbers from 1 to {horizon}")
        self.lengths = counts.long()
        self.mask = torch.arange(horizon) < self.lengths[:, None]  # [n, T]: False in padding

        self.covariates[~self.mask] = 0
        require_cells("covariates", self.covariates, self.covariates.isfinite())
        self.final_covariates: Tensor | None = None
        if final_covariates is not None:
            final = as_tensor("final_covariates", final_covariates, (patients, width))
            require_cells("final_covariates", final, final.isfinite())
            self.final_covariates = final
        self.outcome = as_tensor("outcome", outcome, (patients,)).double()
        require_cells("outcome", self.outcome, self.outcome.isfinite())

        self.doses, self.arms, self.allowed = doses, 0, cast(Tensor | None, None)
        if doses is None:
            self._take_treatments(actions, allowed, arms, labels)
        else:
            self.actions = checked_doses(actions, doses, self.mask)
            if allowed is not None or arms:
                raise StagewiseError("A log of doses takes neither arms nor allowed.")
        usual = doses is not None and horizon >= COMPACT_FROM
        self.compact_stage: bool = (
            usual if compact_stage is None else check("compact_stage", compact_stage, bool)
        )

        self.propensities: Tensor | None = None
        if propensities is not None:
            self.propensities = chances = self._by_stage("propensities", propensities, padding=1)
            most, wanted = (math.inf, "densities above 0") if doses else (1, "above 0, at most 1")
            require_cells("propensities", chances, (chances > 0) & (chances <= most), wanted)
        self.rewards: Tensor | None = None
        if rewards is not None:
            self.rewards = parts = self._by_stage("rewards", rewards, padding=0)
            fits = (parts.sum(dim=1) - self.outcome).abs() <= 1e-4 * parts.abs().sum(dim=1) + 1e-6
            require_cells("outcome", self.outcome, fits, "the sum of the patient's rewards")

        self.censored = None if censored is None else as_flags("censored", censored, patients)
        cut = None if truncated is None else as_flags("truncated", truncated, patients)
        self.truncated = cut if cut is not None and cut.any() else None
        self.positions: Tensor | None = None
        if positions is not None:
            self.positions = as_tensor("positions", positions, (patients,)).long()
        self.durations: Tensor | None = None
        if durations is not None:
            self.durations = times = self._by_stage("durations", durations, padding=0)
            require_cells("durations", times, times >= 0, "0 or more")
        self.measures = {
            check("a measure's name", name, str): self._by_stage(f"measures[{name!r}]", cells, 0)
            for name, cells in (measures or {}).items()
        }
        self.limit = as_limit(limit)
        if self.limit and self.limit.measure not in self.measures:
            raise StagewiseError(
                f"The limit {self.limit} is on none of the log's measures: {list(self.measures)}."
            )

        treatments = range(self.arms) if labels is None else labels
        self.labels = doses.names if doses else expect_names("labels", treatments, self.arms)
        if covariate_names is None:
            covariate_names = [f"x{column + 1}" for column in range(width)]
        self.covariate_names = expect_names("covariate_names", covariate_names, width)
        self.ids = None if ids is None else expect_names("ids", ids, patients)
        self.metadata = dict(metadata or {})
        self.preparation = preparation

    def _take_treatments(
        self,
        actions: Values,
        allowed: Values | None,
        arms: int | None,
        labels: Sequence[str] | None,
    ) -> None:
        given = self._by_stage("actions", actions, padding=0)
        flags = None if allowed is None else as_tensor("allowed", allowed, None)
        if arms is None and labels is None and flags is not None and flags.ndim == 3:
            arms = flags.shape[2]
        self.arms = count_arms(given, arms, labels)
        fits = (given >= 0) & (given < self.arms) & (given % 1 == 0)
        wanted = f"treatment indices from 0 to {self.arms - 1}"
        require_cells(
            "actions", given, fits, wanted + " (pass doses= for doses)" * bool((given % 1).any())
        )
        self.actions = given.long()
        self.allowed = None if flags is None else self._checked_mask(flags)

    def _by_stage(self, name: str, values: Values, padding: float) -> Tensor:
        cells = as_tensor(name, values, tuple(self.mask.shape)).double()
        cells[~self.mask] = padding
        require_cells(name, cells, cells.isfinite())
        return cells

    def _checked_mask(self, flags: Tensor) -> Tensor | None:
        """None if it forbids nothing. Everything is allowed in padding."""
        require_shape("allowed", flags, (*self.mask.shape, self.arms))
        flags[~self.mask] = 1
        require_cells("allowed", flags, (flags == 0) | (flags == 1), "true or false")
        allowed = flags.bool()
        if len(wrong := (~pick(allowed, self.actions)).nonzero()):
            patient, stage = wrong[0].tolist()
            fault = f"forbids the logged treatment {int(self.actions[patient, stage])}"
            fault = fault if allowed[patient, stage].any() else "allows no treatment"
            raise StagewiseError(f"allowed[{patient}, {stage}] {fault}.")
        return None if allowed.all() else allowed

    def available(self, pooled: bool = False) -> Tensor:
        """`[n, T, arms]`: the treatments that the log can tell about; none in padding.

        They are the allowed ones, less those that nobody got at that stage (with `pooled`, at any
        stage). A logged propensity of 1 leaves only the treatment given, unless all of them are 1.

        Args:
            pooled: whether a treatment that was given at one stage counts at all of them.
        """
        if self.doses:
            raise needs_arms("Dataset.available")
        available = self._ever_given(pooled) & self.mask[..., None]
        if self.propensities is not None and (self.propensities < 1).any():
            given = self.actions[..., None] == torch.arange(self.arms)
            available &= given | (self.propensities < 1)[..., None]
        return available if self.allowed is None else available & self.allowed

    def _ever_given(self, pooled: bool) -> Tensor:
        return positivity.ever_given(self._arrays(), pooled)

    def _arrays(self) -> Arrays:
        return Arrays(*(getattr(self, name) for name in Arrays._fields))

    @property
    def horizon(self) -> int:
        """The number of stages, T."""
        return self.covariates.shape[1]

    @property
    def propensity_kind(self) -> str:
        """What `propensities` holds: a `probability` or, for doses, a `density` in their units."""
        return "density" if self.doses else "probability"

    @property
    def costs(self) -> Tensor | None:
        """`[n, T]` each stage's value of the limit's measure; None without a limit."""
        return None if self.limit is None else self.measures[self.limit.measure]

    @property
    def follow_up(self) -> Tensor:
        """`[n]` when each record stops: the sum of its `durations`, or without those its stages."""
        return self.lengths.double() if self.durations is None else self.durations.sum(dim=1)

    @property
    def _is_censored(self) -> bool:
        return self.censored is not None and bool(self.censored.any())

    def __len__(self) -> int:
        return self.covariates.shape[0]

    def __getitem__(self, patients: Any) -> "Dataset":
        return self.subset(patients)

    __iter__ = None  # a log is no list of logs

    @property
    def shape(self) -> tuple[int]:
        """`(n,)`, by which scikit-learn's `train_test_split` takes a log for an array."""
        return (len(self),)

    def __repr__(self) -> str:
        return (
            f"Dataset({len(self)} patients, horizon={self.horizon}, "
            f"covariates={len(self.covariate_names)}, "
            + (f"{self.doses})" if self.doses else f"arms={self.arms})")
        )

    def __eq__(self, other: object) -> bool:
        """Whether the patients are the same, wherever they came from.

        Measures and final covariates that only one of the two logs has are not compared.
        """
        if not isinstance(other, Dataset):
            return NotImplemented
        theirs, left_out = other._arguments(), {"metadata", "preparation", "measures", "positions"}
        if self.final_covariates is None or other.final_covariates is None:
            left_out.add("final_covariates")
        return all(
            np.array_equal(value, theirs[name])
            for name, value in self._arguments().items()
            if name not in left_out
        ) and all(v.equal(other.measures.get(k, v)) for k, v in self.measures.items())

    def _arguments(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "mask"}

    def replace(self, **changes: Any) -> "Dataset":
        """A copy with some arguments changed, such as `rewards=None`.

        With other covariates or lengths it has no `final_covariates`, unless those are given too.

        Args:
            changes: arguments of `Dataset`, by name.
        """
        if np.shape(changes.get("actions", self.actions)) != self.actions.shape:
            # The measures are those of other patients or stages.
            changes = dict.fromkeys(("measures", "truncated", "positions")) | changes
        if changes.keys() & {"covariates", "lengths"}:
            changes = {"final_covariates": None} | changes
        if changes.get("measures", {}) is None:
            changes = {"limit": None} | changes
        return Dataset(**self._arguments() | changes)

    def subset(self, patients: Values) -> "Dataset":
        """Some of the patients, chosen by their positions or by a mask. So is `log[patients]`.

        Args:
            patients: their positions in any order, a slice, or `[n]` booleans.
        """
        rows = as_positions(patients, len(self))
        arrays = {
            k: v for k, v in self._arguments().items() if k not in ("metadata", "preparation")
        }
        changes = map_tensors(lambda values: values[rows], arrays)
        if self.ids is not None:
            changes["ids"] = [self.ids[row] for row in rows.tolist()]
        changes["positions"] = rows if self.positions is None else self.positions[rows]
        return self.replace(**changes)

    def folds(self, count: int = 5, seed: int = 0) -> "list[Dataset]":
        """The patients, dealt at random into logs that `concat` can join again.

        Args:
            count: the number of folds, whose sizes differ by one at most.
            seed: fixes who is in which.
        """
        if check("count", count, Count) > len(self):
            raise StagewiseError(f"{len(self)} patients do not make {count} folds.")
        numbers = assign_folds(len(self), count, seed)
        return [self.subset(numbers == fold) for fold in range(count)]

    def concat(
        self: "Dataset | Iterable[Dataset]", *others: "Dataset | Iterable[Dataset]"
    ) -> "Dataset":
        """Logs of one problem as a single log: `Dataset.concat([first, second])`.

        Each patient keeps the propensities of the policy that treated them, so importance sampling
        stays unbiased if each of those policies could give whatever the target policy does.
        `metadata["parts"]` says where each part came from.

        Args:
            others: further logs, or lists of them.
        """
        groups = (one if isinstance(one, Iterable) else [one] for one in (self, *others))
        logs = [log for group in groups for log in group]
        if not logs or not all(isinstance(log, Dataset) for log in logs):
            raise StagewiseError("concat takes one or more datasets, or a list of them.")
        return Dataset(**joining.joined([log._arguments() for log in logs]))

    def save(self, path: PathLike) -> None:
        """Write Parquet with one row for each patient and stage.

        Args:
            path: the file.
        """
        parquet.save(self._arrays(), self.preparation, path)

    @classmethod
    def load(cls, path: PathLike) -> "Dataset":
        """Read what `save` wrote.

        Args:
            path: the file.
        """
        from stagewise.offline_data.tables.preparation import Preparation  # it makes datasets

        with reading(existing_file(path), "Parquet dataset"):
            arguments = parquet.load(path)
            if stored := arguments.get("preparation"):
                arguments["preparation"] = Preparation(*stored)
            return cls(**arguments)

    def to_pandas(self) -> Any:
        """A data frame with one row for each patient and stage, without the final covariates."""
        return parquet.to_table(self._arrays()).to_pandas()

    def to_transitions(
        self, feedback: Feedback | None = None, observation: ObservationKind = "current"
    ) -> dict[str, NDArray[Any]]:
        """D4RL's arrays: observations, actions, rewards, next_observations, terminals, timeouts.

        Observations are the environment's. In a log without `final_covariates`, and in a censored
        record, the last next observation only repeats the covariates before it.
        By default, rewards are the stage rewards if logged.
        A censored or truncated record ends in a timeout. `episodes` and `stages` number
        each row's patient and stage from 0. A log with masks also gives `action_masks` and
        `next_action_masks`; one with `propensities`, `durations` or measures gives those too,
        and one with a limit gives `costs`, as DSRL does, and in `cost_limits` its bound.

        Args:
            feedback: `stage` or `total`: whether rewards are paid at each stage, or all at the
                last. By default it is `stage` if the log has stage rewards.
            observation: `current`, or `history` to append every earlier stage.
        """
        self.check_positivity(pooled=True)
        return transitions.to_transitions(self._arrays(), feedback, observation)

    def to_d3rlpy(
        self, feedback: Feedback | None = None, observation: ObservationKind = "current"
    ) -> Any:
        """A d3rlpy `MDPDataset` of the arrays in `to_transitions`.

        Args:
            feedback: `stage` or `total`: whether rewards are paid at each stage, or all at the
                last. By default it is `stage` if the log has stage rewards.
            observation: `current`, or `history` to append every earlier stage.
        """
        self.check_positivity(pooled=True)
        return transitions.to_d3rlpy(self._arrays(), feedback, observation)

    def to_minari(self, dataset_id: str, feedback: Feedback | None = None) -> Any:
        """Store a local Minari dataset under an id such as `stagewise/my-log-v0`, and return it.

        If the log names its problem, the dataset recovers that environment, with any time limit.
        It then has the returns of random treatment and of the oracle, for `get_normalized_score`.

        Args:
            dataset_id: the id to store it under.
            feedback: `stage` or `total`: whether rewards are paid at each stage, or all at the
                last. By default it is `stage` if the log has stage rewards.
        """
        return minari_export.to_minari(self._arrays(), dataset_id, feedback)

    @classmethod
    def from_minari(
        cls, source: Any, *, keep_truncated: bool = False, horizon: int | None = None
    ) -> "Dataset":
        """Read a Minari dataset with discrete actions or bounded doses.

        An episode that was cut short has no outcome, so it is left out with a warning. Those that
        `to_minari` wrote as censored or truncated are read as such.

        Args:
            source: the dataset, or its id.
            keep_truncated: whether to keep the episodes that were cut short, as one should if the
                time limit is part of the task.
            horizon: the most stages in an episode, if the dataset does not say. By default it is
                the length of the longest stored episode, whichever of them `source` keeps.
        """
        return cls(**minari_import.from_minari(source, keep_truncated, horizon))

    def check_positivity(self, pooled: bool = False) -> None:
        """Warn if an allowed treatment was never given at some stage, or with `pooled` at all.

        Args:
            pooled: whether a treatment that was given at one stage counts at all of them.
        """
        if not self.doses and (gaps := positivity.gaps_in_words(self._arrays(), pooled)):
            message = f"{gaps} That violates positivity: nothing can be learned about it."
            warnings.warn(message, PositivityWarning, stacklevel=3)
