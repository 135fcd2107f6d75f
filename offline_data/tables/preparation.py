"""What turns a cohort into a `Dataset`: fitted on training patients, and saved with a policy."""

import dataclasses
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from stagewise.core.devices import require_memory
from stagewise.core.errors import StagewiseError
from stagewise.core.parsing.raw import fold
from stagewise.core.parsing.values import Floats
from stagewise.core.tensor_trees import check_trees
from stagewise.core.utilities.docstrings import described_as
from stagewise.core.utilities.files import PathLike
from stagewise.core.utilities.notes import Note, Topic, about
from stagewise.core.utilities.records import Horizon, Record
from stagewise.offline_data.dataset import Dataset
from stagewise.offline_data.tables import reading
from stagewise.offline_data.tables.arranging import Trained
from stagewise.offline_data.tables.cohort import Cohort
from stagewise.offline_data.tables.imputation import impute
from stagewise.offline_data.tables.layout import Layout
from stagewise.offline_data.tables.smoothing import default_bandwidth, smooth


class _Config(Record):
    layout: dict[str, Any]
    horizon: Horizon
    labels: list[str]
    levels: dict[str, list[str] | None]
    timed: list[str]
    worst: float | None
    reading: dict[str, Any] = {}
    bandwidth: float | None = None
    measured: list[list[bool]] | None = None  # by stage and covariate; None where it is not known


@dataclasses.dataclass(frozen=True, eq=False)
class Preparation:
    """Category levels, kernel smoothing, imputation and the outcome's direction.

    A stage's covariates depend on nothing that was measured after it.

    Attributes:
        config: what was learned, as JSON values.
        tensors: the imputation's forests, by name.
    """

    config: dict[str, Any]
    tensors: dict[str, Tensor]

    def __post_init__(self) -> None:
        Layout(**_Config.read(self.config).layout)
        check_trees(self.tensors)

    @classmethod
    def fit(cls, cohort: Cohort, seed: int = 0) -> "Preparation":
        """Learn from `cohort`, which should hold training patients only.

        Args:
            cohort: patients as `read_cohort` returned them.
            seed: fixes the imputation's forests.
        """
        levels = {
            name: None
            if names is None
            else [names[int(c)] for c in np.unique(values[~np.isnan(values)])]
            for name, (values, names) in cohort.variables.items()
        }
        config: dict[str, Any] = {
            "layout": cohort.layout.stored(),
            "horizon": cohort.actions.shape[1],
            "labels": cohort.labels,
            "levels": levels,
            "reading": cohort.reading,
            "timed": list(cohort.measurements.values) if cohort.measurements else [],
            # As in the paper, a reversed outcome is 0 for the worst training patient.
            "worst": float(np.nanmax(cohort.outcome)) if cohort.layout.minimize else None,
        }
        if cohort.times is not None:
            config["bandwidth"] = cohort.layout.bandwidth or default_bandwidth(cohort.times)
        fitted = cls(config, {})
        cells = fitted._encode(cohort)[0]
        config["measured"] = (~np.isnan(cells) & cohort.mask[..., None]).any(axis=0).tolist()
        impute(cells, cohort.mask, cohort.actions, fitted.tensors, seed)
        return fitted

    def read(self, source: Any, measurements: Any = None) -> Cohort:
        """New patients from a table like the first, with or without their latest treatment.

        Args:
            source: a file or a data frame.
            measurements: their timed measurements, if the first table had any.
        """
        sizes = self.config["horizon"], self.config["labels"], self.config["timed"]
        trained = Trained(*sizes, self.config.get("reading", {}))
        if bool(trained.timed) != (measurements is not None):
            raise StagewiseError(
                f"The policy needs a table of measurements with {', '.join(trained.timed)}."
                if trained.timed
                else "The policy was fitted without a table of measurements."
            )
        cohort = reading.read_new(source, Layout(**self.config["layout"]), measurements, trained)
        for name, known in self.config["levels"].items():
            new = {*map(fold, cohort.variables[name].levels or [])} - {*map(fold, known or [])}
            if new:
                said = f"{name} has levels unseen in training, taken as missing: {sorted(new)}."
                cohort.notes.append(Note(said, Topic.UNSEEN_LEVEL))
        return cohort.subset(np.ones(len(cohort), dtype=np.bool_), int(cohort.lengths.max()))

    def apply(self, cohort: Cohort) -> Dataset:
        """The cohort as a dataset in which a larger outcome is better.

        Args:
            cohort: patients as `read_cohort` returned them.
        """
        cells, names = self._encode(cohort)
        return Dataset(
            impute(cells, cohort.mask, cohort.actions, self.tensors, None),
            self._filled_actions(cohort),
            np.nan_to_num(self.reverse(cohort.outcome)),
            propensities=cohort.propensities,
            rewards=self._rewards(cohort),
            censored=cohort.censored,
            durations=cohort.durations,
            lengths=cohort.lengths,
            allowed=cohort.allowed,
            labels=cohort.labels,
            covariate_names=names,
            ids=cohort.ids,
            metadata={"columns": cohort.columns, "notes": list(map(str, cohort.notes))},
            preparation=self,
        )

    def gaps(self, cohort: Cohort) -> NDArray[np.bool_]:
        """`[n, T, p]` the cells that `apply` fills, other than a baseline value carried forward.

        Args:
            cohort: patients as `read_cohort` returned them.
        """
        cells = self._encode(cohort)[0]
        absent, mask = np.isnan(cells), cohort.mask[..., None]
        never_yet = np.logical_and.accumulate(absent, axis=1)
        # A policy of version 0.1 did not keep which stages measure what, so any value so far
        # counts.
        usual = np.zeros(absent.shape[1:], np.bool_)
        at_stage = np.array(self.config.get("measured", usual))[: absent.shape[1]]
        ever = np.logical_or.accumulate(at_stage, axis=0)
        return mask & np.where(
            at_stage, absent, never_yet & (ever | ("measured" not in self.config))
        )

    def filled_share(self, cohort: Cohort) -> Floats:
        """`[n, T]` the share of the covariates that are known by each stage which `apply` fills.

        Args:
            cohort: patients as `read_cohort` returned them.
        """
        gaps = self.gaps(cohort)
        measured = np.array(self.config.get("measured", np.ones(gaps.shape[1:])))[: gaps.shape[1]]
        return gaps.sum(axis=2) / np.logical_or.accumulate(measured).sum(axis=1).clip(min=1)

    def _rewards(self, cohort: Cohort) -> Floats | None:
        """Stage rewards that add up to the outcome as `apply` has it."""
        if cohort.rewards is None:
            return None
        level = self.reverse(0.0)
        rewards = self.reverse(cohort.rewards) - level * (np.arange(cohort.rewards.shape[1]) > 0)
        return np.where(np.isnan(cohort.outcome)[:, None], 0, rewards)

    def _filled_actions(self, cohort: Cohort) -> NDArray[np.int64]:
        """An open or unknown treatment stands as the first allowed one."""
        first = 0 if cohort.allowed is None else cohort.allowed.argmax(axis=2)
        return np.where(cohort.actions < 0, first, cohort.actions)

    def reverse(self, outcome: Any) -> Any:
        """From the outcome's own units to a dataset's, and back again.

        Args:
            outcome: outcomes in either of the two units.
        """
        return outcome if self.config["worst"] is None else self.config["worst"] - outcome

    def _encode(self, cohort: Cohort) -> tuple[Floats, list[str]]:
        """`[n, T, p]` numbers with gaps, and their names."""
        levels, columns = self.config["levels"], {}
        width = sum(len(known or "1") for known in levels.values()) + len(self.config["timed"])
        require_memory(32 * cohort.actions.size * width, "Preparing this table")
        for name, known in levels.items():
            values, names = cohort.variables[name]
            if known is None:
                columns[name] = values
                continue
            position = {fold(level): index for index, level in enumerate(known)}
            lookup = np.array(
                [*(position.get(fold(level), np.nan) for level in names or []), np.nan]
            )
            codes = lookup[np.nan_to_num(values, nan=-1).astype(int)]
            for index in range(len(known) == 2, len(known)):  # two levels need one indicator
                columns[f"{name}={known[index]}"] = np.where(
                    np.isnan(codes), np.nan, codes == index
                )
        for name in self.config["timed"]:
            assert cohort.measurements and cohort.times is not None
            columns[name] = smooth(
                cohort.measurements, name, cohort.times, self.config["bandwidth"]
            )
        columns = columns or {"(no covariates)": np.zeros(cohort.actions.shape)}
        return np.stack(list(columns.values()), axis=2), list(columns)


@described_as(Layout)
def read_cohort(
    source: Any, *, layout: PathLike | None = None, measurements: Any = None, **options: Any
) -> Cohort:
    """Read a long or wide table, checking it but filling no gaps.

    Args:
        source: a file (CSV, TSV, Parquet, Excel, SAS, SPSS, Stata or R) or a pandas data frame.
        layout: a TOML file of options.
        measurements: a second table of an id, a time and numbers measured between visits.
        options: those that follow, which say which column is what. See docs/real-records.md.
    """
    return reading.read(source, Layout.of(layout, **options), measurements)


def read_table(source: Any, *, seed: int = 0, **options: Any) -> Dataset:
    """A table as a `Dataset`, prepared on all its patients.

    `metadata["columns"]` says how each column was read, and `metadata["notes"]` counts any patient
    who was left out. To hold patients out fairly, use `analyze`, or `Preparation` yourself.

    Args:
        source: a file or a pandas data frame.
        seed: fixes the imputation's forests.
        options: those of `read_cohort`.
    """
    cohort = read_cohort(source, **options)
    bias = " Estimates from the rest may be biased; analyze weights for missing outcomes."
    topics = (Topic.NO_OUTCOME, Topic.LEFT_OUT, Topic.IDLE_OPTION, Topic.AFTER_TREATMENT)
    for note in about(cohort.notes, *topics):
        warnings.warn(note + (bias if note.topic is Topic.NO_OUTCOME else ""), stacklevel=2)
    if cohort.clusters is not None or cohort.weights is not None:
        warnings.warn("A Dataset has no clusters or weights. Only analyze uses them.", stacklevel=2)
    for caution in cohort.cautions:
        warnings.warn(caution, stacklevel=2)
    return Preparation.fit(cohort, seed).apply(cohort)
