"""What one run is to do, as JSON values that can be sent to its process."""

from collections.abc import Sequence
from typing import Any, NamedTuple

NOT_APPLICABLE = "not applicable"  # a run's status, beside "ok" and "failed"
TUNING_FROM = 500  # seeds from here up are for tuning, and those below for reporting
# A leaderboard's budget of steps: 100,000, rounded up to whole rollouts of Stable-Baselines3's PPO.
ONLINE_STEPS = 102_400
# The labels of a problem's controls: with its ability, without it, and blind to the covariates.
WITH, WITHOUT, BLIND = CONTROLS = ("control-with", "control-without", "control-blind")


class RunPlan(NamedTuple):
    """One agent on one cell, with one seed."""

    cell: dict[str, Any]  # the scenario's name and changed fields, patients, behavior, feedback
    label: str
    agent: str
    options: dict[str, Any]
    seed: int
    eval_patients: int
    device: str
    estimators: dict[str, dict[str, Any]]  # by label: the name, options and any payload
    payload: str = ""  # the agent itself, if the run's process cannot import it
    code: str = ""  # a fingerprint of the researcher's own code in the run, if there is any
    reference: bool = False  # whether `agent` names a reference policy, which is not fitted
    ranked: bool = False  # whether the run is for a leaderboard
    online_steps: int | None = None  # an online agent's budget
    curve_patients: int = 0  # that each checkpoint is scored on
    ladder: bool = False  # whether `agent` is an estimator, to be tried on the cell's ladder
    compile: bool = False  # whether true values are from the compiled path
    problem: str = ""  # the name of the cell's problem
    cell_payload: str = ""  # by name, the cell's own code that the run's process cannot import
    log: str = ""  # how a control's log differs from the agents'
    hide: Sequence[str] = ()  # the covariates that a control is not shown
