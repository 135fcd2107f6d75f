"""What a result folder shows: its runs, their rankings, and what to know before trusting those."""

import functools
import itertools
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from stagewise.core.errors import StagewiseError, unknown
from stagewise.core.utilities.files import PathLike
from stagewise.core.utilities.options import Index, check, converted
from stagewise.evaluation.benchmark.plan.criteria import criterion_of, on_track
from stagewise.evaluation.benchmark.plan.plain import listed, plain
from stagewise.evaluation.benchmark.rank.pool import Pool
from stagewise.evaluation.benchmark.rank.ranking import (
    Ranking,
    figures_of,
    is_reachable,
    rank,
    tasks_of,
)
from stagewise.evaluation.benchmark.records.names import (
    CONTROLS,
    TUNING_FROM,
    Choice,
    is_online,
    seed_words,
)
from stagewise.evaluation.benchmark.store import rivals
from stagewise.evaluation.benchmark.store.folder import Contents, Folder
from stagewise.evaluation.benchmark.store.results import frame_of, names_in, pooling_note
from stagewise.evaluation.estimators.interface import is_built_in


class Standings:
    """A folder's runs at some seeds, by default its `usual_seeds`, in one of the three rankings.

    Attributes:
        folder, header: where they are, and its study.json.
        criterion: what they are ranked by.
        seeds: the seeds that are shown.
        problems: the name of each of the study's problems, by `Cell.problem`.
        briefs: by that name, those of the problems that have one.
        results: the runs as `load_results` gives them, but with each `cell` as a `Cell`.
        all_runs: those that can be compared: stored runs are kept to the tasks that were run here.
            Estimators are called agents in it, and `order` numbers each run's problem.
        runs: those of them that are ranked, with one trial for each agent, problem and seed.
        controls: likewise, the runs of the problems' controls. They are in `runs` only if the
            folder has nothing else.
    """

    def __init__(
        self,
        folder: PathLike,
        seeds: Iterable[int] | None = None,
        contents: Contents | None = None,
        ranking: Choice = "default",
    ) -> None:
        self.folder, self._contents = Path(folder), contents or Folder(folder).read()
        self.header = header = self._contents.header
        self.problems = names_in(folder, header)
        self.criterion = criterion_of(header.kind, header.ranked_by, header.cells)
        self.briefs = {brief.problem: brief for brief in header.briefs.values()}
        if seeds is None:
            self.seeds = usual_seeds(self._contents)
        else:
            self.seeds = sorted({converted("a seed", one, Index) for one in listed(plain(seeds))})
        wanted = set(self.seeds)
        if not (shown := [run for run in self._contents.runs if run.seed in wanted]):
            faults = self._contents.faults
            raise StagewiseError(
                " ".join([f"{folder} has no runs of {seed_words(wanted)}.", *faults])
            )
        self.results = frame_of(shown, header, self.problems)
        runs = self._comparable(self.results)
        is_control = runs["agent"].isin(CONTROLS)
        self.controls = runs[is_control]
        self.all_runs = self.runs = runs = runs if is_control.all() else runs[~is_control]
        if check("ranking", ranking, Choice) != "default":
            self.runs = self._chosen(ranking)
        elif "trial" in runs:
            self.runs = runs[runs["trial"] == runs.groupby("agent")["trial"].transform("min")]

    @functools.cached_property
    def pool(self) -> Pool | None:
        """The trials and sweeps, if any agent has several settings."""
        if "trial" not in self.all_runs:
            return None
        return Pool(self.all_runs, self.header.agents, self.criterion)

    def _chosen(self, ranking: Choice) -> pd.DataFrame:
        if self.pool is None or self.pool.budget == 1:
            raise StagewiseError(
                f"{self.folder} has one setting of each agent, so it has no {ranking} ranking. Run "
                "its study with --trials 12 (trials=12)."
            )
        return self.pool.chosen(ranking)

    def _comparable(self, results: pd.DataFrame) -> pd.DataFrame:
        order = {name: number for number, name in enumerate(self.problems.values())}
        runs = results.assign(
            agent=results[self.criterion.entrant], order=results["problem"].map(order)
        )
        here = runs[~runs["stored"] & ~runs["reference"]]
        if here.empty:
            return runs
        return runs[~runs["stored"] | tasks_of(runs).isin(tasks_of(here))]

    @property
    def is_ranked(self) -> bool:
        """Whether its study asks for a ranking. Any other can be ranked too, by its scores."""
        return bool(self.header.leaderboard or self.header.ladder or self.header.ranked_by)

    @functools.cached_property
    def rankings(self) -> dict[str, Ranking]:
        """By track."""
        return {track: self.ranked(track, self.runs) for track in self.runs["track"].unique()}

    def ranked(self, track: str, runs: pd.DataFrame) -> Ranking:
        """Those of some runs that are on a track."""
        return rank(runs[runs["track"] == track], on_track(self.criterion, track), self.briefs)

    @functools.cached_property
    def reachable(self) -> dict[str, float]:
        """By problem, its reachable reference's figure. That learns nothing, so it has no track."""
        own = self.runs[is_reachable(self.runs, self.briefs)]
        return figures_of(own, self.criterion).groupby(own["problem"]).mean().dropna().to_dict()

    @functools.cached_property
    def own(self) -> list[str]:
        """The researcher's entrants: those run here beside stored ones, or else of their code."""
        return self.own_among(self.runs)

    def own_among(self, runs: pd.DataFrame) -> list[str]:
        """The same for some runs of the pool, in which a sweep is one entrant."""
        here = runs[~runs["stored"] & ~runs["reference"]]
        if not runs["stored"].any():
            entries = self.header.agents.items()
            theirs = [k for k, entry in entries if entry.submitted or not is_built_in(entry.agent)]
            here = here[here.get("label", here["agent"]).isin(theirs)]
        return list(here["agent"].unique())

    def track(self, name: str | None = None, of: Iterable[str] = ()) -> str:
        """The track of that name. Without one, the only one that has the entrants `of`.

        Failing that it is the only one with the researcher's own, or the only one that is offline.
        """
        tracks, wanted = list(self.rankings), list(of)
        for label in wanted:
            if label not in set(self.runs["agent"]):
                raise unknown(self.criterion.entrant, label, self.runs["agent"].unique())
        if name is not None and name not in tracks:
            raise unknown("track", name, tracks)

        def having(labels: Iterable[str], among: list[str]) -> list[str]:
            return [one for one in among if set(labels) <= set(self.rankings[one].runs["agent"])]

        tracks = having(wanted, [name] if name else tracks)
        if not tracks:
            every = "both" if len(wanted) == 2 else "all"
            on = name or "same"
            raise StagewiseError(f"{' and '.join(wanted)} are not {every} on the {on} track.")
        if self.own:
            tracks = having(self.own, tracks) or tracks
        tracks = [one for one in tracks if not is_online(one)] or tracks
        if len(tracks) > 1:
            raise StagewiseError(f"There are runs on the tracks {' and '.join(tracks)}. Name one.")
        return tracks[0]

    @functools.cached_property
    def missing(self) -> dict[str, dict[str, list[int]]]:
        """For each entrant that was run here but not on every task: by problem, the seeds it lacks.

        Outside a ranking an agent need not be run on every problem, so only its own count.
        """
        found = {}
        here = self.runs[~self.runs["stored"] & ~self.runs["reference"]]
        for label, own in here.groupby("agent", sort=False):
            done, lacking = set(tasks_of(own)), dict[str, list[int]]()
            problems = self.problems.values() if self.is_ranked else own["problem"].unique()
            for problem, seed in itertools.product(problems, self.seeds):
                if (problem, seed) not in done:
                    lacking.setdefault(problem, []).append(seed)
            if lacking:
                found[label] = lacking
        return found

    @property
    def departures(self) -> list[str]:
        """Why its ranking is not its leaderboard's standard one."""
        ranked = rivals.ranked_seeds(self._contents.stored, self.seeds)
        found = [*rivals.other_seeds(self.header, ranked), *self.header.departures]
        total = len(self.problems) * len(self.seeds)
        for label, lacking in self.missing.items():
            problems: dict[str, list[str]] = {}  # by the seeds that they lack
            for problem, seeds in lacking.items():
                problems.setdefault(seed_words(seeds), []).append(problem)
            named = "; ".join(f"{seeds} of {', '.join(own)}" for seeds, own in problems.items())
            count = sum(map(len, lacking.values()))
            found.append(f"{label} is missing {count} of the {total} tasks: {named}.")
        return found

    @property
    def unscored(self) -> list[str]:
        """A sentence on each problem where some runs succeeded, and yet have no score."""
        runs = self.runs
        runs = runs[(runs["status"] == "ok") & figures_of(runs, self.criterion).isna()]
        return [
            f"On {problem}, the oracle did no better than the floor at {seed_words(seeds)}, so "
            "those runs have no score, and count in no aggregate. Name a lower floor, such as "
            "least-cost under a limit."
            for problem, seeds in runs.groupby("problem", sort=False)["seed"]
        ]

    @property
    def notes(self) -> list[str]:
        """The departures, and whatever else a reader must know of what was really ranked."""
        contents = self._contents
        found = [*self.departures, *contents.faults, *filter(None, [pooling_note(self.seeds)])]
        found += rivals.shortfalls(self.header, self.problems, contents.stored, self.seeds)
        found += self.unscored
        found += [
            f"{label} has {count} unfinished trials. Each is left out where it lacks a seed."
            for label, count in (self.pool.unfinished.items() if self.pool else ())
        ]
        if left_out := {run.seed for run in contents.own if run.submitted} - set(self.seeds):
            found.append(
                f"The submitted runs of {seed_words(left_out)} are left out. To see them, give "
                "--first-seed and --seeds, or in Python seeds=."
            )
        return found


def usual_seeds(contents: Contents) -> list[int]:
    """The folder's reporting seeds, or else its tuning ones.

    Where runs were submitted at other seeds alone, it is those, and again of one kind.
    """
    seeds, run = contents.header.seeds, {run.seed for run in contents.own}
    if run and run.isdisjoint(seeds):
        seeds = sorted(run)
    return [seed for seed in seeds if seed < TUNING_FROM] or seeds
