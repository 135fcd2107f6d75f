"""What a study tells its callback while it runs."""

import dataclasses
from typing import Any, Literal

from stagewise.evaluation.benchmark.records.cell import Cell
from stagewise.evaluation.benchmark.records.ladder_scores import score_ladder
from stagewise.evaluation.benchmark.records.plans import RunPlan


@dataclasses.dataclass(frozen=True)
class Event:
    """A checkpoint that was scored, or a run that has ended.

    Attributes:
        kind: `checkpoint` or `run`.
        agent: the agent's label, or on a ladder the estimator's.
        cell: the run's scenario, patients, behavior, feedback and any changed settings.
        seed: the run's seed.
        figures: by name, `value`, `score` and the problem's measures. A run also has the other
            numbers of its row in results.csv, and a failed one has none.
        step: a checkpoint's steps so far; None for a run.
        status: `ok`, `failed` or `not applicable`.
        error: why a run was not `ok`.
        problem: the name of the cell's problem.
    """

    kind: Literal["checkpoint", "run"]
    agent: str
    cell: Cell
    seed: int
    figures: dict[str, float]
    step: int | None = None
    status: str = "ok"
    error: str = ""
    problem: str = ""

    @property
    def name(self) -> str:
        """`cell/agent/seed`, which is the same for a run and its checkpoints, and for no other."""
        cell = ",".join(f"{key}={value}" for key, value in self.cell.items())
        return f"{cell.removeprefix('scenario=')}/{self.agent}/seed-{self.seed}"


def event_of(plan: RunPlan, message: dict[str, Any]) -> Event:
    """From a run's result, or from a point of its curve."""
    numbers = {k: v for k, v in message.items() if type(v) in (int, float) and k != "step"}
    figures = message.get("measures", {}) | numbers
    if "ladder" in message:
        figures |= score_ladder(message)
    ended = "status" in message
    return Event(
        kind="run" if ended else "checkpoint",
        agent=plan.label,
        cell=dict(plan.cell),
        seed=plan.seed,
        figures=figures,
        step=None if ended else message["step"],
        status=message.get("status", "ok"),
        error=message.get("error", ""),
        problem=plan.problem,
    )
