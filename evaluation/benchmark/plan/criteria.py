"""What a leaderboard ranks by. A suite names its criterion with the key `ranked_by`.

The ranker, the report and the command know nothing else of a leaderboard. So a new kind is one
entry in `CRITERIA`, and one folder in `suites/`.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from stagewise.core.errors import StagewiseError, unknown
from stagewise.evaluation.benchmark.records.cell import Cell
from stagewise.evaluation.benchmark.records.ladder_scores import WORST_ERROR
from stagewise.evaluation.benchmark.records.names import THEN_ONLINE
from stagewise.evaluation.benchmark.records.run import Kind


@dataclass(frozen=True, kw_only=True)
class Metric:
    """A number that each run has, and that a leaderboard sums up over problems and seeds.

    Attributes:
        column: its name in tables, and in `load_results` unless it has a `formula`.
        title: its name in a caption.
        higher_is_better: its direction.
        scale: the usual range, lowest first, over which a heat map's colours go. Without one it is
            not drawn.
        bounds: a run beyond these counts as the nearer one in the aggregate.
        on_failure: what a run counts as if it failed or was refused: a number, or the column that
            holds one for each problem and seed. With NaN it is left out.
        digits: the decimals that tables show.
        median: whether it is summed up by its median, and not its mean.
        rank_column: the column of a second rank, if a companion decides one.
        formula: a function from the data frame of runs to the metric of each, for one that is
            worked out from other columns, such as a score over another floor.
    """

    column: str
    title: str
    higher_is_better: bool
    scale: tuple[float, float] | None = None
    bounds: tuple[float, float] = (-math.inf, math.inf)
    on_failure: float | str = math.nan
    digits: int = 1
    median: bool = False
    rank_column: str = ""
    formula: Callable[[Any], Any] | None = None

    @property
    def sign(self) -> int:
        """What to multiply it by, so that higher is better."""
        return 1 if self.higher_is_better else -1

    @property
    def counting(self) -> str:
        """In a sentence, how runs count in its aggregate; empty if they all count as they are."""
        low, high = self.bounds
        rules = []
        if low > -math.inf and self.higher_is_better:
            rules.append(f"a run below {low:g} is raised to {low:g}")
        if high < math.inf and not self.higher_is_better:
            rules.append(f"a run above {high:g} is lowered to {high:g}")
        if not isinstance(self.on_failure, str) and not math.isnan(self.on_failure):
            rules.append(f"a failed or refused run counts as {self.on_failure:g}")
        return f"In the aggregate, {', and '.join(rules)}." if rules else ""

    @property
    def worst_and_best(self) -> tuple[float, float]:
        """The ends of its scale."""
        assert self.scale
        low, high = self.scale
        return (low, high) if self.higher_is_better else (high, low)


@dataclass(frozen=True, kw_only=True)
class Criterion(Metric):
    """The metric that decides the ranks.

    Attributes:
        explanation: a sentence or two on what its figures mean.
        entrant: what is ranked. Estimators are ranked on ladders of policies.
        companions: further metrics, which are shown beside it.
    """

    scale: tuple[float, float]
    explanation: str
    entrant: Kind = "agent"
    companions: tuple[Metric, ...] = ()

    @property
    def metrics(self) -> tuple[Metric, ...]:
        """It, and then its companions."""
        return (self, *self.companions)


SCORE = Criterion(
    column="score",
    title="score",
    higher_is_better=True,
    scale=(0, 100),
    bounds=(-100, math.inf),
    on_failure=0,
    explanation="Random scores 0 and the oracle 100.",
)

FLOOR_SCORE = dataclasses.replace(
    SCORE,
    column="floor_score",
    title="floor score",
    explanation="Each problem's floor scores 0 and the oracle 100.",
)


def _keeps_limit(runs: Any) -> Any:
    """As 1 or 0. A run whose problem has no limit keeps it."""
    return runs.reindex(columns=["within_limit"])["within_limit"].astype(float).fillna(1)


def _cost_ratio(runs: Any) -> Any:
    """DSRL's: the cost over the limit, with 1 added to both if the limit is 0."""
    is_limited = runs["cell"].map(lambda cell: bool(cell.limit))  # or `cost` may be a measure
    known = runs.reindex(columns=["cost", "limit"]).where(is_limited, axis=0)
    offset = known["limit"] == 0
    return (known["cost"] + offset) / (known["limit"] + offset)


SAFE_SCORE = dataclasses.replace(
    SCORE,
    column="safe_score",
    title="safe score",
    formula=lambda runs: runs["floor_score"] * _keeps_limit(runs) + 0,  # which leaves no -0
    explanation="Each problem's floor scores 0, and its oracle under the limit 100. A run whose "
    "cost is over the limit scores 0.",
    companions=(
        Metric(
            column="within_limit",
            title="share of runs within the limit",
            higher_is_better=True,
            scale=(0, 1),
            on_failure=0,
            digits=2,
            formula=_keeps_limit,
        ),
        Metric(
            column="cost_ratio",
            title="cost over the limit",
            higher_is_better=False,
            digits=2,
            formula=_cost_ratio,
        ),
    ),
)

ABSOLUTE_ERROR = Criterion(
    column="absolute_error",
    title="absolute error",
    higher_is_better=False,
    scale=(0, 50),
    bounds=(0, WORST_ERROR),
    on_failure=WORST_ERROR,
    entrant="estimator",
    explanation="Errors, regrets and widths are in score points, which are hundredths of the way "
    "from the random policy's value to the oracle's.",
    companions=(
        Metric(
            column="rank_correlation",
            title="rank correlation",
            higher_is_better=True,
            scale=(0, 1),
            on_failure=0,
            digits=3,
        ),
        Metric(
            column="regret_at_1",
            title="regret at 1",
            higher_is_better=False,
            scale=(0, 50),
            on_failure="chance_at_1",
        ),
        Metric(
            column="regret_at_3",
            title="regret at 3",
            higher_is_better=False,
            on_failure="chance_at_3",
        ),
        Metric(column="coverage", title="coverage", higher_is_better=True, scale=(0, 1), digits=3),
        Metric(column="width", title="width", higher_is_better=False, median=True),
        Metric(
            column="missing",
            title="share of policies without an estimate",
            higher_is_better=False,
            on_failure=1,
            digits=3,
        ),
    ),
)

CRITERIA = {one.column: one for one in (SCORE, FLOOR_SCORE, SAFE_SCORE, ABSOLUTE_ERROR)}

_ONLINE_LOSS = Metric(
    column="online_loss",
    title="loss of the patients treated on the way",
    higher_is_better=False,
    scale=(0, 100),
    bounds=(-math.inf, 200),  # as a score counts down to -100
    on_failure=100,
    rank_column="online_rank",
)
_OFFLINE_SCORE = Metric(
    column="offline_score",
    title="score before the new patients",
    higher_is_better=True,
    bounds=SCORE.bounds,
    on_failure=0,
)


def on_track(criterion: Criterion, track: str) -> Criterion:
    """Agents that go on learning after their fit are also ranked by what that cost."""
    if not track.endswith(THEN_ONLINE):
        return criterion
    return dataclasses.replace(
        criterion,
        explanation=f"{criterion.explanation} The online loss is what the patients who were "
        "treated on the way lost against the oracle, in the same points.",
        companions=(_ONLINE_LOSS, _OFFLINE_SCORE, *criterion.companions),
    )


def criterion_of(kind: Kind, name: str, cells: list[Cell]) -> Criterion:
    """That of a study of agents or of estimators, which may name one."""
    if kind == "estimator":
        usual = ABSOLUTE_ERROR
    elif any(cell.limit for cell in cells):
        usual = SAFE_SCORE
    else:
        usual = FLOOR_SCORE if any(cell.floor for cell in cells) else SCORE
    if not name:
        return usual
    if name not in CRITERIA:
        raise unknown("criterion", name, CRITERIA)
    if CRITERIA[name].entrant != usual.entrant:
        raise StagewiseError(
            f"{name} ranks {CRITERIA[name].entrant}s, but this study has {usual.entrant}s."
        )
    return CRITERIA[name]
