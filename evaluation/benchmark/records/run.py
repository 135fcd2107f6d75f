"""A finished run: an agent's, or an estimator's."""

import hashlib
from typing import Any, Literal, Self

import pydantic

from stagewise.core.utilities.records import Record, Whole
from stagewise.evaluation.benchmark.records.cell import Cell, canonical

NOT_APPLICABLE = "not applicable"
Figure = float | None
Signature = list[str | float]  # of a log: a digest, and then pairs of numbers


class Glance(Record):
    """The figures that are kept of a checkpoint, or of a policy beside the one that is ranked."""

    value: Figure = None
    score: Figure = None
    measures: dict[str, Figure] = {}
    floor_score: Figure = None
    cost: Figure = None
    within_limit: bool | None = None


class Checkpoint(Glance):
    """A point of a learning curve."""

    step: Whole


class Estimated(Record):
    """An off-policy estimate, its effective sample size, and whether it came with a caution."""

    value: Figure = None
    interval: list[Figure] = pydantic.Field(default=[None, None], min_length=2, max_length=2)
    size: Figure = None
    noted: bool = True


class LadderEntry(Estimated):
    """A policy of a ladder. Without an estimate it has only its true value."""

    truth: float


class Corner(Record):
    """A point of the exact frontier under a limit."""

    cost: float
    value: float


class Run(Record):
    """What every run has."""

    cell: Cell
    agent: str  # its label
    seed: Whole
    trial: Whole = 0  # which setting of its agent's search it had; 0 is the default
    drawn: dict[str, Any] = {}  # the options that make that setting
    status: Literal["ok", "failed", "not applicable"]
    error: str = ""
    traceback: str | None = None
    warnings: list[str] = []
    reference: bool = False  # whether it is a reference or a control, and so has no rank
    stored: bool = False  # whether it came with the leaderboard
    submitted: bool = False  # whether it was trained outside a study
    device: str = ""
    versions: dict[str, str] = {}
    code: str = ""  # a fingerprint of the researcher's own code in it, or else of ours
    file_digests: dict[str, str] = {}  # by path, of the files that its options name
    log_signature: Signature | None = None
    horizon: Whole | None = None
    fit_seconds: Figure = None
    oracle: Literal["", "exact", "upper bound", "reference"] = ""
    oracle_value: Figure = None
    random_value: Figure = None

    @property
    def name(self) -> str:
        """That of its file."""
        return run_name(self.cell, self.agent, self.seed, self.trial)

    @property
    def task(self) -> tuple[str, int]:
        """Its problem and its seed."""
        return self.cell.problem, self.seed


class AgentRun(Glance, Run):
    """A policy's `Evaluation`, and what learning it took and showed."""

    stderr: Figure = None
    score_stderr: Figure = None
    regret: Figure = None
    decision_regret: Figure = None
    accuracy: Figure = None
    stage_accuracy: list[Figure] | None = None
    distance: Figure = None
    forbidden: Whole | Figure = None
    measure_stderrs: dict[str, Figure] = {}
    privileged: bool = False
    compiled: bool = False
    limit: Figure = None
    cost_stderr: Figure = None
    frontier: list[Corner] | None = None
    floor_value: Figure = None
    floor_score_stderr: Figure = None
    at_home: Glance | None = None  # under `scored_on`, on the log's own kind of patient
    logged: Glance | None = None  # the log's own policy, on the same test patients
    steps: Whole | Figure = None
    new_patients: Whole = 0  # its budget of them, if it went on learning after its fit
    offline: Glance | None = None  # its policy before those
    online_regret: Figure = None  # what each of them lost against the oracle
    own_estimate: Figure = None  # its policy's value, as its own log tells it
    own_cost_estimate: Figure = None  # likewise, its cost under a limit
    curve: list[Checkpoint] | None = None
    info: dict[str, Any] = {}
    stage_weights: list[Figure] | None = None
    true_weights: list[Figure] | None = None
    estimators: list[str] = []  # those that were tried
    estimates: dict[str, Estimated | None] | None = None

    @pydantic.model_validator(mode="after")
    def _is_whole(self) -> Self:
        if self.status == "ok" and (self.value is None or self.score is None):
            raise ValueError("it has no value or no score")
        if self.measures.keys() != self.measure_stderrs.keys():
            raise ValueError("its measures and their errors differ")
        return self


class EstimatorRun(Run):
    """An estimator's values of a ladder's policies."""

    ladder: list[LadderEntry] | None = None

    @pydantic.model_validator(mode="after")
    def _is_whole(self) -> Self:
        if self.status == "ok" and None in (self.ladder, self.oracle_value, self.random_value):
            raise ValueError("it has no ladder or no scale")
        return self


Kind = Literal["agent", "estimator"]
RUN_OF: dict[Kind, type[Run]] = {"agent": AgentRun, "estimator": EstimatorRun}


def run_name(cell: Cell, label: str, seed: int, trial: int = 0) -> str:
    """What a run's file is called. A folder has one run for each."""
    identity = [cell.table, label, seed, trial] if trial else [cell.table, label, seed]
    return hashlib.sha256(canonical(identity).encode()).hexdigest()[:24]
