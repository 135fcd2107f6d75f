"""What `diagnose` returns."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from stagewise.core.errors import StagewiseError
from stagewise.core.utilities.files import PathLike
from stagewise.evaluation.diagnosis.answers import Answer, Finding, Kind, stage_words
from stagewise.evaluation.diagnosis.losses import Mean
from stagewise.evaluation.diagnosis.table import Layout
from stagewise.evaluation.rollouts.outcome import Evaluation


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """A policy's decisions beside the truth, and what stands out in them. Print it for a summary.

    Attributes:
        name: what its page calls the policy.
        decisions: a data frame with a row for each `patient` and `stage`, which count from 0 and
            from 1. docs/diagnosis.md describes its columns.
        oracle_decisions: the oracle's own episodes, for the same patients with the same luck.
        evaluation: the policy's `Evaluation` on those patients.
        rollouts: how often the oracle was rolled on from each decision; 0 if the regrets are exact.
        shortfall, shortfall_stderr: the mean of the patients' summed regrets, and its error.
        overestimation, overestimation_stderr: how much more the critic expects at the first stage
            than the policy gets, and its error. They are None without a critic.
    """

    name: str
    decisions: Any = field(repr=False)
    oracle_decisions: Any = field(repr=False)
    evaluation: Evaluation = field(repr=False)
    rollouts: int
    shortfall: float
    shortfall_stderr: float
    overestimation: float | None
    overestimation_stderr: float | None
    _overall: list[str] = field(repr=False)
    _answers: dict[Kind, Answer] = field(repr=False)
    _layout: Layout = field(repr=False)
    _least_covered: float = field(repr=False)

    @property
    def findings(self) -> list[Finding]:
        """What stands out: at most one `Finding` of each kind."""
        return [answer for answer in self._answers.values() if isinstance(answer, Finding)]

    @property
    def summary(self) -> list[str]:
        """A few plain sentences: how much is lost, and then the findings."""
        found = [finding.text for finding in self.findings]
        return [*self._overall, *(found or ["Nothing stands out in its decisions."])]

    def __str__(self) -> str:
        return "\n".join(self.summary)

    def compare(self, other: "Diagnosis") -> str:
        """In a sentence or two, which policy loses more on the same patients, and at which stages.

        Args:
            other: another policy's diagnosis, with the same problem, patients and seed.
        """
        if not isinstance(other, Diagnosis):
            raise StagewiseError(f"Expected another Diagnosis, not {type(other).__name__}.")
        if not self.oracle_decisions.equals(other.oracle_decisions):
            raise StagewiseError(
                "These diagnoses are of different patients. Give both the same problem, patients "
                "and seed."
            )
        ours, theirs = (
            one.decisions.pivot(index="patient", columns="stage", values="regret")
            for one in (self, other)
        )
        gaps, (worse, better) = ours.sub(theirs, fill_value=0).fillna(0), self._names(other)
        if gaps.to_numpy().sum() < 0:
            gaps, worse, better = -gaps, better, worse
        if not (gap := Mean.of(gaps.sum(axis=1))).is_above():
            return f"Neither {worse} nor {better} clearly loses more. They differ by {gap}."
        said = f"On the same patients, {worse} loses {gap} more than {better}."
        stages = [stage for stage, own in gaps.items() if Mean.of(own).is_above()]
        return f"{said} That is clear at {stage_words(stages)}." if stages else said

    def _names(self, other: "Diagnosis") -> tuple[str, str]:
        if self.name == other.name:
            return f"{self.name} 1", f"{other.name} 2"
        return self.name, other.name

    def write(self, folder: PathLike, against: "Diagnosis | None" = None) -> Path:
        """Write `diagnosis.html`, its plots and `decisions.parquet`, and return the page's path.

        Args:
            folder: where they go. It is made if need be.
            against: another policy's diagnosis, to show beside this one, as `compare` takes it.
        """
        from stagewise.evaluation.diagnosis.page import write

        if against is None:
            return write(Path(folder), {self.name: self}, "")
        comparison = self.compare(against)
        named = dict(zip(self._names(against), (self, against), strict=True))
        return write(Path(folder), named, comparison)
