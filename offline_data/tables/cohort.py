"""A table's patients as arrays, before anything is estimated from them."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stagewise.core.parsing.values import Floats
from stagewise.offline_data.tables.account import Account
from stagewise.offline_data.tables.layout import Layout

_UNWEIGHTED = (
    "Patients with no outcome were left out and not weighted for: estimates may be biased."
)


class Variable(NamedTuple):
    """A covariate, `[n, T]`, with NaN where it is missing."""

    values: Floats
    levels: list[str] | None  # if it is categorical, what its values stand for


class Measurements(NamedTuple):
    """Values taken at any time, not just at visits. There is an entry for each row."""

    patient: NDArray[np.int64]
    time: Floats
    values: dict[str, Floats]


class Reading(NamedTuple):
    """Another way to read the table."""

    flag: str  # what asks for it on the command line
    read: Callable[[], "Cohort"]


class Question(NamedTuple):
    """Something that the table leaves open."""

    about: str  # as in "when weight was measured"
    flags: tuple[str, str]  # that which confirms how the table was read, and that which does not
    advice: str  # how to choose between them
    readings: list[Reading]  # those to try


@dataclasses.dataclass(frozen=True)
class Cohort:
    """Patients as they were read, with gaps and text still in place. See `read_cohort`.

    Attributes:
        layout: the options by which the table was read.
        ids: the patients' names.
        lengths: `[n]` the number of stages that each patient had.
        actions: `[n, T]` treatment indices. They are -1 in padding, and where the decision is still
            open.
        labels: the treatments' names.
        outcome: `[n]` outcomes in their own units. They are NaN for new patients.
        variables: the covariates by name, as they were read.
        propensities: the known chances of the treatments, if the table has them.
        stage_names: `[n, T]` the stages as the table has them.
        times: `[n, T]` the times of the visits, if there are measurements.
        measurements: what was measured between visits, if anything was.
        columns: how each column was read, in words.
        notes: what else the reader did, including every patient whom it left out.
        cautions: why estimates from this table may be biased.
        allowed: `[n, T, arms]` booleans, if the design restricts treatments.
        reading: what it takes to read new patients in the same way, such as the schedule and the
            design.
        attended: `[n, T]` booleans, if some patients missed a visit.
        everyone: the cohort with the patients who have no outcome, whom `analyze` weights for. A
            subset has none.
        measure: what a regime's value is, in the outcome's own words.
        direction: which way counts as better, as a sentence or two.
        rewards: `[n, T]` stage rewards, if the outcome is a sum over the stages.
        censored: `[n]` booleans: whose follow-up stopped in their last stage.
        durations: `[n, T]` the length of the follow-up in each stage.
        clusters: `[n]` each patient's cluster, numbered from 0.
        weights: `[n]` sampling weights.
        doubtful: the covariates whose timing is in doubt, each as it would be if read the other
            way.
        layout_file: the TOML for `--layout`, with every guess that the reader made.
        account: what came in, what was left out and what is analysed, as counted from the raw
            table. `account.steps(measure)` gives it in words. A subset has none.
        questions: by subject, what the table leaves open. `analyze` tries the other readings.
    """

    layout: Layout
    ids: list[str]
    lengths: NDArray[np.int64]
    actions: NDArray[np.int64]
    labels: list[str]
    outcome: Floats
    variables: dict[str, Variable]
    propensities: Floats | None
    stage_names: NDArray[Any]
    times: Floats | None
    measurements: Measurements | None
    columns: dict[str, str]
    notes: list[str]
    cautions: list[str] = dataclasses.field(default_factory=list)
    allowed: NDArray[np.bool_] | None = None
    reading: dict[str, Any] = dataclasses.field(default_factory=dict)
    attended: NDArray[np.bool_] | None = None
    everyone: "Cohort | None" = None
    measure: str = "the mean outcome"
    direction: str = ""
    rewards: Floats | None = None
    censored: NDArray[np.bool_] | None = None
    durations: Floats | None = None
    clusters: NDArray[np.int64] | None = None
    weights: Floats | None = None
    doubtful: dict[str, Variable | None] = dataclasses.field(default_factory=dict)
    layout_file: str = ""
    account: Account | None = None
    questions: dict[str, list[Question]] = dataclasses.field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def mask(self) -> NDArray[np.bool_]:
        """`[n, T]`: False in padding."""
        return np.arange(self.actions.shape[1]) < self.lengths[:, None]

    def subset(self, keep: NDArray[np.bool_], stages: int | None = None) -> "Cohort":
        """Some of the patients.

        Args:
            keep: `[n]` booleans: the patients to keep.
            stages: how many of the first stages to keep. By default, all.
        """

        def cut(cells: Any) -> Any:
            return None if cells is None else cells[keep, :stages]

        def some(values: Any) -> Any:
            return None if values is None else values[keep]

        def variables(found: dict[str, Any]) -> dict[str, Any]:
            return {
                name: own and Variable(cut(own.values), own.levels) for name, own in found.items()
            }

        timed = self.measurements
        if timed is not None:
            rows = keep[timed.patient]
            values = {name: column[rows] for name, column in timed.values.items()}
            timed = Measurements((keep.cumsum() - 1)[timed.patient[rows]], timed.time[rows], values)
        return dataclasses.replace(
            self,
            ids=[self.ids[patient] for patient in np.flatnonzero(keep)],
            lengths=self.lengths[keep],
            actions=cut(self.actions),
            outcome=self.outcome[keep],
            variables=variables(self.variables),
            doubtful=variables(self.doubtful),
            rewards=cut(self.rewards),
            censored=some(self.censored),
            durations=cut(self.durations),
            clusters=None
            if self.clusters is None
            else np.unique(some(self.clusters), return_inverse=True)[1],
            weights=some(self.weights),
            propensities=cut(self.propensities),
            stage_names=cut(self.stage_names),
            times=cut(self.times),
            measurements=timed,
            allowed=cut(self.allowed),
            attended=cut(self.attended),
            everyone=None,
            account=None,
            cautions=self.cautions + ([_UNWEIGHTED] if self.everyone else []),
        )
