"""A result folder's ranking, and two of its agents on the aggregate."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from stagewise.core.errors import StagewiseError
from stagewise.core.utilities.files import PathLike
from stagewise.evaluation.benchmark.records.names import Choice


@dataclass(frozen=True)
class Comparison:
    """One agent against another, on the same problems, logs and test patients.

    Attributes:
        agent, against: their labels.
        seeds: how many seeds the test rests on.
        difference: the first's aggregate less the second's, in score points. For estimators it is
            the second's error less the first's, so above 0 always means that the first is better.
        interval: its 95% interval, Student's over seeds.
        p_value: of the two-sided paired t-test over seeds. It allows for no other comparison.
        improvement: the probability of improvement: the share of problems and seeds on which the
            first is better, a tie counting half.
        improvement_interval: its 95% interval, Wilson's.
    """

    agent: str
    against: str
    seeds: int
    difference: float
    interval: tuple[float, float]
    p_value: float
    improvement: float
    improvement_interval: tuple[float, float]


def rank_agents(
    folder: PathLike,
    track: str | None = None,
    seeds: Iterable[int] | None = None,
    ranking: Choice = "default",
) -> Any:
    """A result folder's ranking, as a data frame with a row for each agent's label, best first.

    Its columns are the `rank`, the aggregate `score`, that score's 95% interval from `score_low` to
    `score_high`, the share of its policies that were `worse_than_log`, the worst problem, and where
    the `runs` are from. Stored runs count only on the tasks that were run here. Warnings name any
    seeds that are left out, tasks that are missing, and runs without a score.

    Args:
        folder: the result folder. That of a ladder ranks its estimators, by `absolute_error`.
        track: the track to rank. It is needed only if the folder has several offline ones.
        seeds: the seeds to keep to. By default all that studies ran in it, but for tuning ones.
        ranking: whose setting a run has, after `trials` or a sweep: the `default`, the `tuned` one,
            or the one chosen `offline`.
    """
    from stagewise.evaluation.benchmark.rank.standings import Standings  # it is slow to import

    standings = Standings(folder, seeds, ranking=ranking)
    ranked = standings.rankings[standings.track(track)]
    for note in standings.notes:
        warnings.warn(note, stacklevel=2)
    return ranked.table.set_index(ranked.criterion.entrant).astype({"rank": "Int64"})


def compare_agents(
    folder: PathLike,
    agent: str,
    against: str,
    track: str | None = None,
    ranking: Choice = "default",
) -> Comparison:
    """Compare two agents of a result folder, or two estimators of a ladder's, stored or run here.

    As in the aggregate, a run counts as what it is, down to -100, and one that failed or was not
    applicable as 0. The seeds are those of `rank_agents`.

    Args:
        folder: the result folder.
        agent: one agent's label.
        against: the other's.
        track: the track to compare them on. It is needed only if both are on several.
        ranking: whose setting a run has, after `trials` or a sweep: the `default`, the `tuned` one,
            or the one chosen `offline`.
    """
    from stagewise.evaluation.benchmark.rank.pairs import paired  # it is slow to import
    from stagewise.evaluation.benchmark.rank.ranking import NOT_RUN
    from stagewise.evaluation.benchmark.rank.standings import Standings

    standings = Standings(folder, ranking=ranking)
    ranked = standings.rankings[standings.track(track, of=(agent, against))]
    for label in (agent, against):
        if label not in ranked.entrants:
            raise StagewiseError(f"{label} is run on some problems only, so it has no aggregate.")
        if NOT_RUN in set(ranked.gaps.loc[label]):
            raise StagewiseError(f"{label} has runs still to do, so it has no aggregate.")
    for note in standings.notes:
        warnings.warn(note, stacklevel=2)
    (row,) = paired(ranked, [(agent, against)]).to_dict("records")
    return Comparison(
        agent=agent,
        against=against,
        seeds=row["seeds"],
        difference=row["difference"],
        interval=(row["difference_low"], row["difference_high"]),
        p_value=row["p_value"],
        improvement=row["improvement"],
        improvement_interval=(row["improvement_low"], row["improvement_high"]),
    )
