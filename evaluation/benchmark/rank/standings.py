"""What a result folder shows: its runs, their rankings, and what to know before trusting those."""

import functools
import itertools
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from stagewise.core.errors import StagewiseError, unknown
from stagewise.core.utilities.files import PathLike
from stagewise.core.utilities.options import Index, converted
from stagewise.evaluation.benchmark.plan.criteria import criterion_of
from stagewise.evaluation.benchmark.plan.plain import listed, plain
from stagewise.evaluation.benchmark.rank.ranking import (
    Ranking,
    figures_of,
    is_reachable,
    rank,
    tasks_of,
)
from stagewise.evaluation.benchmark.records.briefs import Brief
from stagewise.evaluation.benchmark.records.plans import CONTROLS, TUNING_FROM
from stagewise.evaluation.benchmark.store.results import load_with_header, pooling_note
from stagewise.evaluation.estimators.interface import is_built_in


class Standings:
    """A folder's runs at some seeds. By default those are the study's, or else the submitted ones.

    Attributes:
        folder, header: where they are, and its study.json.
        criterion: what they are ranked by.
        seeds: the seeds that are shown.
        problems: the name of each of the study's problems, by its `problem_of`.
        briefs: by that name, those of the problems that have one.
        results: the runs as `load_results` gives them.
        runs: those that can be compared: stored runs are kept to the tasks that were run here.
            Estimators are called agents in it, and `order` numbers each run's problem.
        controls: likewise, the runs of the problems' controls. They are in `runs` only if the
            folder has nothing else.
    """

    def __init__(self, folder: PathLike, seeds: Iterable[int] | None = None) -> None:
        self.folder = Path(folder)
        self.header, self.problems, everything = load_with_header(folder)
        self.criterion = criterion_of(self.header)
        self.briefs = {one["problem"]: Brief.of(one) for one in self.header.get("briefs", ())}
        first = self.header["first_seed"]
        self._study_seeds = list(range(first, first + self.header["seeds"]))
        if seeds is None:
            self.seeds = self._usual_seeds(everything)
        else:
            self.seeds = sorted({converted("a seed", one, Index) for one in listed(plain(seeds))})
        shown = everything["seed"].isin(self.seeds)
        self._left_out = everything[~shown & everything["submitted"]]
        self.results = everything[shown].reset_index(drop=True)
        if self.results.empty:
            raise StagewiseError(f"{folder} has no runs of {seed_words(self.seeds)}.")
        runs = self._comparable(self.results)
        is_control = runs["agent"].isin(CONTROLS)
        self.controls = runs[is_control]
        self.runs = runs if is_control.all() else runs[~is_control]

    def _usual_seeds(self, runs: pd.DataFrame) -> list[int]:
        """The study's. If none of them was run but others were submitted, those of one kind."""
        submitted = sorted(set(runs.loc[runs["submitted"], "seed"]))
        if not submitted or runs.loc[~runs["stored"], "seed"].isin(self._study_seeds).any():
            return self._study_seeds
        return [seed for seed in submitted if seed < TUNING_FROM] or submitted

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
        return any(self.header.get(key) for key in ("leaderboard", "ladder", "ranked_by"))

    @functools.cached_property
    def rankings(self) -> dict[str, Ranking]:
        """By track."""
        tracks = self.runs.groupby("track", sort=False)
        return {track: rank(own, self.criterion, self.briefs) for track, own in tracks}

    @functools.cached_property
    def reachable(self) -> dict[str, float]:
        """By problem, its reachable reference's figure. That learns nothing, so it has no track."""
        own = self.runs[is_reachable(self.runs, self.briefs)]
        return figures_of(own, self.criterion).groupby(own["problem"]).mean().dropna().to_dict()

    @functools.cached_property
    def own(self) -> list[str]:
        """The researcher's entrants: those run here beside stored ones, or else of their code."""
        here = self.runs.loc[~self.runs["stored"] & ~self.runs["reference"], "agent"].unique()
        if self.runs["stored"].any():
            return list(here)
        described = self.header["agents"]
        return [
            label
            for label in here
            if described[label].get("submitted") or not is_built_in(described[label]["agent"])
        ]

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
        tracks = [one for one in tracks if one != "online"] or tracks
        if len(tracks) > 1:
            raise StagewiseError(f"There are runs on the tracks {' and '.join(tracks)}. Name one.")
        return tracks[0]

    @functools.cached_property
    def missing(self) -> dict[str, dict[str, list[int]]]:
        """For each entrant that was run here but not on every task: by problem, the seeds it lacks.

        Outside a ranking an agent need not be run on every problem, so none is missing.
        """
        found = {}
        here = self.runs[~self.runs["stored"] & ~self.runs["reference"]]
        for label, own in here.groupby("agent", sort=False) if self.is_ranked else ():
            done, lacking = set(tasks_of(own)), dict[str, list[int]]()
            for problem, seed in itertools.product(self.problems.values(), self.seeds):
                if (problem, seed) not in done:
                    lacking.setdefault(problem, []).append(seed)
            if lacking:
                found[label] = lacking
        return found

    @property
    def departures(self) -> list[str]:
        """Why its ranking is not its leaderboard's standard one."""
        found = list(self.header.get("departures", ()))
        if self.header.get("leaderboard") and self.seeds != self._study_seeds:
            found.append(f"This is not the standard ranking: it is of {seed_words(self.seeds)}.")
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
    def notes(self) -> list[str]:
        """The departures, and whatever else a reader must know of the seeds and stored runs."""
        found = [*self.departures, *self.header.get("notes", ())]
        if pooled := pooling_note(self.seeds):
            found.append(pooled)
        if len(self._left_out):
            seeds = seed_words(sorted(set(self._left_out["seed"])))
            found.append(
                f"The submitted runs of {seeds} are left out. To see them, give --first-seed and "
                "--seeds, or in Python seeds=."
            )
        return found


def seed_words(seeds: list[int]) -> str:
    """Some seeds in order, as a phrase."""
    if len(seeds) == 1:
        return f"seed {seeds[0]}"
    if len(seeds) > 2 and seeds[-1] - seeds[0] == len(seeds) - 1:
        return f"seeds {seeds[0]} to {seeds[-1]}"
    return f"seeds {', '.join(map(str, seeds[:-1]))} and {seeds[-1]}" if seeds else "no seed"
