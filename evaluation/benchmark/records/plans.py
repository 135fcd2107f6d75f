"""What one run is to do, in a form that can be sent to its process."""

import json
from typing import Any, Literal

from stagewise.core.utilities.records import Record
from stagewise.evaluation.benchmark.records.cell import Cell, Table
from stagewise.evaluation.benchmark.records.names import CONTROLS
from stagewise.evaluation.benchmark.records.run import RUN_OF, Kind, Run, run_name


class Recipe(Record):
    """How a run's process makes an agent or an estimator."""

    name: str  # a built-in one, or `module:Class`
    options: Table = {}
    payload: str = ""  # the thing itself, if the process cannot import it


class RunPlan(Record):
    """One entrant on one cell, with one seed."""

    kind: Kind
    cell: Cell
    problem: str  # the name of the cell's problem
    label: str
    entrant: Recipe
    seed: int = 0
    trial: int = 0
    drawn: Table = {}  # the trial's options, which are added to the entrant's
    eval_patients: int
    device: str
    compile: bool = False  # whether true values are from the compiled path
    reference: bool = False  # whether the entrant is a reference policy, which is not fitted
    log: str = ""  # how a control's log differs from the others'
    estimators: dict[str, Recipe] = {}  # by label, those that value an agent's policy
    code: str = ""  # a fingerprint of the researcher's own code in the run, if there is any
    file_digests: dict[str, str] = {}  # by path, of the files that the options name
    cell_payload: str = ""  # by name, the cell's own code that the process cannot import

    @property
    def name(self) -> str:
        """That of its run's file."""
        return run_name(self.cell, self.label, self.seed, self.trial)

    def ended(self, **result: Any) -> Run:
        """Its run, from the fields that tell how it went."""
        identity = {"cell": self.cell, "agent": self.label, "seed": self.seed}
        identity["reference"] = self.reference or self.label in CONTROLS
        if self.trial or self.drawn:
            identity |= {"trial": self.trial, "drawn": self.drawn}
        files = {"file_digests": self.file_digests} if self.file_digests else {}
        return RUN_OF[self.kind].read(result | identity | files)

    def as_line(self) -> str:
        """What `read_plan` takes."""
        return json.dumps(self.model_dump())


class AgentPlan(RunPlan):
    """An agent learns, and its policy is rolled out."""

    kind: Literal["agent"] = "agent"
    ranked: bool = False  # whether the run is for a leaderboard
    online_steps: int | None = None  # an online agent's budget
    curve_patients: int = 0  # that each checkpoint is scored on
    hide: list[str] = []  # the covariates that a control is not shown
    scores_behavior: bool = False  # whether to roll out the log's own policy too
    new_patients: int = 0  # the budget of an agent that goes on learning after its fit
    is_candidate: bool = False  # whether it is one of several settings, which its log is to judge

    def ended(self, **result: Any) -> Run:
        budget = {"new_patients": self.new_patients} if self.new_patients else {}
        return super().ended(**result | budget)


class EstimatorPlan(RunPlan):
    """An estimator values the policies of the cell's ladder."""

    kind: Literal["estimator"] = "estimator"


def read_plan(line: str | bytes) -> RunPlan:
    """A plan that was sent."""
    fields = json.loads(line)
    return (AgentPlan if fields["kind"] == "agent" else EstimatorPlan).read(fields)
