"""Chosen entrants by chosen problems, under the names to show: what a table or a figure holds."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stagewise.core.errors import StagewiseError
from stagewise.core.utilities.arrays import Array
from stagewise.core.utilities.options import check
from stagewise.core.utilities.text import one_line
from stagewise.evaluation.benchmark.plan.criteria import Criterion, Metric
from stagewise.evaluation.benchmark.plan.plain import listed, plain
from stagewise.evaluation.benchmark.rank.intervals import mean
from stagewise.evaluation.benchmark.rank.ranking import (
    NO_SCORE,
    NOT_RUN,
    Ranking,
    by_seed,
    tasks_of,
)
from stagewise.evaluation.benchmark.rank.standings import Standings
from stagewise.evaluation.benchmark.records.briefs import chosen_problems
from stagewise.evaluation.benchmark.records.run import NOT_APPLICABLE

AGGREGATE = "aggregate"
GAP_WORDS = {NOT_APPLICABLE: "n/a", "failed": "fail", NO_SCORE: "none", NOT_RUN: "-"}


@dataclass(frozen=True)
class Sheet:
    """Its arrays are `[entrants, problems + 1]`, with the aggregate last.

    Attributes:
        metric: what the figures are of.
        kind: `agent` or `estimator`.
        entrants, problems: the names to show.
        seeds: those that it rests on.
        runs: its runs, under the names to show.
        competing: `[entrants]` whether each can be the best. A reference policy cannot.
        means: over seeds; NaN at a gap.
        samples: in nested lists of that shape, each seed's figure.
        gaps: a short word where there is no mean; otherwise empty.
    """

    metric: Metric
    kind: str
    entrants: list[str]
    problems: list[str]
    seeds: list[int]
    runs: pd.DataFrame
    competing: Any
    means: Array
    samples: list[list[Array]]
    gaps: Any

    @classmethod
    def of(
        cls,
        ranking: Ranking,
        metric: Metric | None = None,
        entrants: Mapping[str, str] | None = None,
        problems: Mapping[str, str] | None = None,
    ) -> "Sheet":
        """A ranking's criterion or another `metric`. Each mapping gives the names to show."""
        metric, kind = metric or ranking.criterion, ranking.criterion.entrant
        entrants = entrants or {label: label for label in ranking.entrants}
        problems = problems or {name: name for name in ranking.gaps}
        rows, columns = list(entrants), list(problems)
        aggregates = ranking.table.set_index(kind).loc[rows, metric.column].to_numpy(float)
        means = np.column_stack([ranking.means(metric).loc[rows, columns], aggregates])
        samples, overall = [], by_seed(ranking.counted[rows])
        for label, own_overall in zip(rows, overall, strict=True):
            figures = ranking.figures[metric.column][label].unstack("seed").loc[columns].to_numpy()
            figures = [*figures, own_overall if isinstance(metric, Criterion) else np.empty(0)]
            samples.append([own[~np.isnan(own)] for own in figures])
        gaps = ranking.gaps.loc[rows, columns].replace(GAP_WORDS).to_numpy(object)
        lacks_runs = (gaps == GAP_WORDS[NOT_RUN]).any(axis=1)
        why = np.where(lacks_runs, GAP_WORDS[NOT_RUN], GAP_WORDS[NO_SCORE])
        overall_gaps = np.where(np.isnan(aggregates), why, "")
        runs = ranking.runs[tasks_of(ranking.runs).isin(ranking.counted.index)]
        runs = runs[runs["agent"].isin(rows) & runs["problem"].isin(columns)]
        return cls(
            metric=metric,
            kind=kind,
            entrants=list(map(one_line, entrants.values())),
            problems=list(map(one_line, problems.values())),
            seeds=ranking.seeds,
            runs=runs.assign(
                agent=runs["agent"].map(entrants), setting=runs["problem"].map(problems)
            ),
            competing=np.array([label not in ranking.references for label in rows]),
            means=means,
            samples=samples,
            gaps=np.column_stack([gaps, overall_gaps]),
        )

    def errors(self, kind: str) -> Array:
        """Each mean's `se`, `sd` or `ci`; NaN where there are not two seeds to tell it by."""
        errors = np.array([[_error(sample, kind) for sample in row] for row in self.samples])
        return np.where(np.isnan(self.means), np.nan, errors)

    def best(self, digits: int) -> Any:
        """Which means are the best of their problem, to the digits that are shown."""
        shown = [[float(f"{figure:.{digits}f}") for figure in row] for row in self.means]
        merits = pd.DataFrame(self.metric.sign * np.array(shown))
        return (merits == merits[self.competing].max()).to_numpy() & self.competing[:, None]


def _error(sample: Array, kind: str) -> float:
    if len(sample) < 2:
        return np.nan
    if kind == "ci":
        centre, _, high = mean(sample)
        return high - centre
    return sample.std(ddof=1) / (np.sqrt(len(sample)) if kind == "se" else 1)


def chosen_sheet(standings: Standings, agents: Any, problems: Any, track: str | None) -> Sheet:
    """From the arguments of `export_results`. The aggregate is over the chosen problems alone."""
    labels = _names_to_show("agent", agents)
    ranking = standings.rankings[standings.track(track, of=labels or ())]
    names = _names_to_show("problem", problems)
    if names:
        known, shown = list(ranking.gaps), dict[str, str]()
        for wanted, name in names.items():
            group = chosen_problems([wanted], known, ranking.briefs.values())
            if name != wanted and group != [wanted]:
                raise StagewiseError(f"{wanted} is a tag. Rename its problems: {', '.join(group)}.")
            shown |= {problem: name if problem == wanted else problem for problem in group}
        names = shown
        ranking = ranking.within([task for task in ranking.counted.index if task[0] in names])
    for label in labels or ():
        if label not in ranking.entrants:
            raise StagewiseError(f"{label} is not ranked on these problems.")
    return Sheet.of(ranking, None, labels, names)


def _names_to_show(kind: str, given: Any) -> dict[str, str] | None:
    if given is None:
        return None
    given = plain(given)
    pairs = given.items() if isinstance(given, dict) else ((one, one) for one in listed(given))
    names = {check(f"each {kind}", old, str): check("a new name", new, str) for old, new in pairs}
    if not names:
        raise StagewiseError(f"{kind}s is an empty list.")
    for name in names.values():
        if list(names.values()).count(name) > 1:
            raise StagewiseError(f"Two {kind}s would be called {name!r}.")
    return names
