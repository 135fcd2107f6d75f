"""What an evaluation gives, from the rollouts of a policy and of its references."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from stagewise.core.costs import is_within
from stagewise.envs import Simulator
from stagewise.evaluation.rollouts.scores import Totals, score
from stagewise.evaluation.rollouts.summaries import Summary


@dataclass(frozen=True)
class Evaluation:
    """How a policy did, beside the oracle and chance on the same patients.

    Attributes:
        value, stderr: the mean return, and its Monte Carlo standard error, which is infinite for a
            single patient.
        oracle_value: the oracle's mean return on the same patients.
        random_value: that of the policy which picks among the allowed treatments at random.
        regret: `oracle_value - value`.
        score, score_stderr: 0 for the random policy and 100 for the oracle; NaN unless the
            oracle is the better of the two. They are NaN too, with `oracle_value` and `regret`,
            where the oracle cannot act through an environment's wrappers.
        accuracy: the share of real decisions that were the oracle's, or known to be as good. It is
            NaN in a dosing problem, which has `distance` instead.
        stage_accuracy: the same by stage; NaN where nobody had a choice.
        oracle: `exact`, `upper bound` or `reference`, as in `Simulator.oracle_kind`.
        patients: how many patients were rolled out.
        decision_regret: the decisions' exact regrets, summed. It is `regret` with far less noise,
            and None if Q* is not known.
        forbidden: the picks that were not allowed, and were replaced by an allowed one at random,
            or the doses that were out of range, and were clipped.
        measures: the mean over patients of each of the problem's measures, summed over an episode.
            For an event such as `death`, that is its rate.
        measure_stderrs: their standard errors, under the same names.
        distance: the mean absolute difference between a dose and the oracle's, in the dose's units.
        privileged: whether the policy was shown the true state, which no agent's is.
        compiled: whether the policy's rollout ran as compiled kernels.
        limit: the bound of the problem's limit. Without one, this and the next three are None.
            With one, the oracle keeps it, but `accuracy` and `distance` still compare each action
            with the best one without it.
        cost, cost_stderr: the mean sum of the limit's measure, and its standard error.
        within_limit: whether the cost is at most the bound, or above it by two standard errors at
            most. The exact best policy's cost is often the bound itself.
        floor_value: the mean return of the `floor`. Without one, this and the next two are None.
        floor_score, floor_score_stderr: 0 for the floor and 100 for the oracle; NaN unless the
            oracle is the better of the two.
    """

    value: float
    stderr: float
    oracle_value: float
    random_value: float
    regret: float
    score: float
    accuracy: float
    stage_accuracy: tuple[float, ...]
    oracle: str
    patients: int
    score_stderr: float = math.nan
    decision_regret: float | None = None
    forbidden: int = 0
    measures: dict[str, float] = field(default_factory=dict, hash=False)
    measure_stderrs: dict[str, float] = field(default_factory=dict, hash=False)
    distance: float | None = None
    privileged: bool = False
    compiled: bool = False
    limit: float | None = None
    cost: float | None = None
    cost_stderr: float | None = None
    within_limit: bool | None = None
    floor_value: float | None = None
    floor_score: float | None = None
    floor_score_stderr: float | None = None


class Rollouts(NamedTuple):
    """A policy and its references, on the same patients."""

    own: Summary
    oracle: Totals
    random: Totals
    floor: Totals | None
    oracle_kind: str
    exact: bool  # whether their summed regrets are known
    compiled: bool = False


def evaluation_of(
    rollouts: Rollouts, simulator: Simulator, patients: int, privileged: bool
) -> Evaluation:
    """All the figures."""
    own, oracle, exact = rollouts.own, rollouts.oracle, rollouts.exact
    totals = (own.totals, oracle, rollouts.random)
    scored = score(*totals, patients, exact, simulator.stepper.declaration.random_gap)
    value, oracle_value, random_value = (float(each.means.rewards) for each in totals)
    counts, has_doses = own.counts, simulator.doses is not None
    further: dict[str, Any] = {}
    if limit := simulator.limit:
        cost, error = (by.get(limit.measure, 0.0) for by in (own.measures, own.measure_stderrs))
        further |= {"limit": limit.bound, "cost": cost, "cost_stderr": error}
        further["within_limit"] = is_within(limit, cost, error)
    if rollouts.floor is not None:
        over = score(own.totals, oracle, rollouts.floor, patients, exact)
        further |= {"floor_score": over.score, "floor_score_stderr": over.stderr}
        further["floor_value"] = float(rollouts.floor.means.rewards)
    return Evaluation(
        value=value,
        stderr=own.stderr,
        oracle_value=oracle_value,
        random_value=random_value,
        regret=oracle_value - value,
        score=scored.score,
        accuracy=math.nan if has_doses else float(counts.right.sum() / counts.made.sum()),
        stage_accuracy=() if has_doses else tuple((counts.right / counts.made).tolist()),
        distance=float(counts.distance.sum() / counts.made.sum()) if has_doses else None,
        oracle=rollouts.oracle_kind,
        patients=patients,
        score_stderr=scored.stderr,
        decision_regret=scored.loss if exact else None,
        forbidden=int(counts.forbidden.sum()),
        measures=own.measures,
        measure_stderrs=own.measure_stderrs,
        privileged=privileged,
        compiled=rollouts.compiled,
        **further,
    )
