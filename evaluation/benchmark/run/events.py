"""What a study tells its callback while it runs."""

import dataclasses
from typing import Any, Literal

from stagewise.evaluation.benchmark.records.ladder_scores import score_ladder
from stagewise.evaluation.benchmark.records.plans import RunPlan
from stagewise.evaluation.benchmark.records.run import Checkpoint, EstimatorRun, Run

_PLACE = ("seed", "step", "trial")  # numbers that are no figures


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
        trial: which of the agent's settings the run had. The default is 0.
    """

    kind: Literal["checkpoint", "run"]
    agent: str
    cell: dict[str, Any]
    seed: int
    figures: dict[str, float]
    step: int | None = None
    status: str = "ok"
    error: str = ""
    problem: str = ""
    trial: int = 0

    @property
    def name(self) -> str:
        """`cell/agent/seed`, which is the same for a run and its checkpoints, and for no other.

        A further trial has its number after that.
        """
        cell = ",".join(f"{key}={value}" for key, value in self.cell.items())
        trial = f"/trial-{self.trial}" if self.trial else ""
        return f"{cell.removeprefix('scenario=')}/{self.agent}/seed-{self.seed}{trial}"


def event_of(plan: RunPlan, news: Run | Checkpoint) -> Event:
    """From a run, or from a point of its curve."""
    fields = news.stated()
    numbers = {k: v for k, v in fields.items() if type(v) in (int, float) and k not in _PLACE}
    figures = fields.get("measures", {}) | numbers
    if isinstance(news, EstimatorRun):
        figures |= score_ladder(news)
    place = (plan.label, dict(plan.cell.table), plan.seed)
    if isinstance(news, Checkpoint):
        return Event("checkpoint", *place, figures, step=news.step, problem=plan.problem)
    return Event("run", *place, figures, None, news.status, news.error, plan.problem, plan.trial)
