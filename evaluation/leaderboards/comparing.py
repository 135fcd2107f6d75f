"""Two agents on a study's aggregate."""

from dataclasses import dataclass

from stagewise.core.errors import StagewiseError, unknown
from stagewise.core.utilities.files import PathLike
from stagewise.evaluation.folders.results import load_results
from stagewise.evaluation.folders.store import Store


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


def compare_agents(
    folder: PathLike, agent: str, against: str, track: str | None = None
) -> Comparison:
    """Compare two agents of a result folder, or two estimators of a ladder's, stored or run here.

    As in the aggregate, a run that is below 0, failed or was not applicable counts as 0. The seeds
    are those of the study that last wrote to the folder.

    Args:
        folder: the result folder.
        agent: one agent's label.
        against: the other's.
        track: the track to compare them on. It is needed only if both are on several.
    """
    from stagewise.evaluation.leaderboards.estimator_ranking import rank_estimators
    from stagewise.evaluation.leaderboards.ranking import rank, track_of
    from stagewise.evaluation.report.comparisons import paired  # it is slow to import

    header = Store(folder).header()
    runs = load_results(folder, range(header["first_seed"], header["first_seed"] + header["seeds"]))
    labels = runs["estimator" if header.get("ladder") else "agent"]
    for label in (agent, against):
        if label not in set(labels):
            raise unknown(labels.name, label, labels.unique())
    on = runs["feedback"] if header.get("ladder") else track_of(runs, header)
    first, second = (set(on[labels == label]) for label in (agent, against))
    tracks = sorted(first & second & ({track} if track else first))
    if not tracks:
        raise StagewiseError(f"{agent} and {against} are not both on the {track or 'same'} track.")
    if len(tracks) > 1:
        raise StagewiseError(f"Both are on the tracks {' and '.join(tracks)}. Name one.")
    own = runs[on == tracks[0]]
    by_run = (rank_estimators if header.get("ladder") else rank)(own, header).by_run
    for label in (agent, against):
        if label not in by_run:
            raise StagewiseError(f"{label} is run on some problems only, so it has no aggregate.")
        if by_run[label].isna().any():
            raise StagewiseError(f"{label} has runs still to do, so it has no aggregate.")
    row = paired(by_run, agent, against)
    ends = {
        name: (row[f"{name}_low"], row[f"{name}_high"]) for name in ("difference", "improvement")
    }
    return Comparison(
        *(agent, against, row["seeds"], row["difference"], ends["difference"], row["p_value"]),
        *(row["improvement"], ends["improvement"]),
    )
