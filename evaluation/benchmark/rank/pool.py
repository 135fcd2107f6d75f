"""Several settings of each agent, and the three ways to choose a run's among them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from stagewise.evaluation.benchmark.plan.criteria import Criterion
from stagewise.evaluation.benchmark.rank.ranking import as_counted, figures_of
from stagewise.evaluation.benchmark.records.header import Entry
from stagewise.evaluation.benchmark.records.names import Choice

SEARCH = ["track", "agent", "problem"]  # within which one setting is chosen
SWEPT = "[swept]"
_RUN = [*SEARCH, "seed"]


class Pool:
    """The runs of every trial. A sweep counts as one agent, whose trials are its settings.

    Attributes:
        runs: those of the trials that have every seed which their agent's first has on a problem.
            `label` is the label under which each was run, `number` counts an agent's trials from 0,
            and `merit` is the run as the aggregate counts it, with higher as better.
        unfinished: by agent, how many trials on some problem are left out for lack of a seed.
    """

    def __init__(
        self, runs: pd.DataFrame, entries: Mapping[str, Entry], criterion: Criterion
    ) -> None:
        sweeps = {label: entry.sweep for label, entry in entries.items() if entry.sweep}
        taken = set(runs["agent"])  # a sweep's agent may also stand there with its default
        sweeps = {label: name + SWEPT * (name in taken) for label, name in sweeps.items()}
        places = runs["agent"].map({label: place for place, label in enumerate(sweeps)})
        has_failed = runs["status"] != "ok"
        merits = as_counted(
            figures_of(runs, criterion), has_failed, criterion.on_failure, criterion
        )
        runs = runs.assign(
            label=runs["agent"],
            agent=runs["agent"].map(lambda label: sweeps.get(label, label)),
            number=places.fillna(runs.get("trial", 0)),
            merit=criterion.sign * merits,
        )
        runs["number"] = runs.groupby("agent")["number"].rank(method="dense").astype(int) - 1
        runs = runs[runs.groupby(_RUN)["number"].transform("min") == 0]
        seeds = runs.groupby([*SEARCH, "number"])["seed"].transform("size")
        is_whole = seeds == runs.groupby(SEARCH)["seed"].transform("nunique")
        self.runs = runs[is_whole].sort_values("number", kind="stable")
        lacking = runs[~is_whole].drop_duplicates(["agent", "number"])
        self.unfinished: dict[str, int] = lacking.groupby("agent").size().to_dict()

    @property
    def budget(self) -> int:
        """The most trials that any agent has."""
        return int(self.runs["number"].max()) + 1

    def on(self, track: str) -> pd.DataFrame:
        """The runs of one track's agents."""
        return self.runs[(self.runs["track"] == track) & ~self.runs["reference"]]

    def chosen(self, choice: Choice, trials: int | None = None) -> pd.DataFrame:
        """One run for each agent, problem and seed, from among its first `trials`.

        A tie goes to the earlier trial, so with nothing to choose by that is the default.
        """
        runs = self.runs[self.runs["number"] < (1 if choice == "default" else trials or np.inf)]
        if choice == "offline":
            claims = _by_own_log(
                runs.reindex(columns=["own_estimate", "own_cost_estimate", "limit"])
            )
        else:
            claims = _by_other_seeds(runs)
        order = claims.sort_values(list(claims), ascending=False, kind="stable").index
        return runs.loc[order].drop_duplicates(_RUN).sort_index()

    def best(self) -> pd.DataFrame:
        """For each agent and problem, a run of the trial that is best over all seeds and tracks."""
        means = self.runs.groupby(["agent", "problem", "number"])["merit"].transform("mean")
        order = means.sort_values(ascending=False, kind="stable").index
        return self.runs.loc[order].drop_duplicates(["agent", "problem"]).sort_index()


def _by_other_seeds(runs: pd.DataFrame) -> pd.DataFrame:
    """Each run's claim to be chosen: what its trial reached at the other seeds."""
    merits = runs["merit"].fillna(0)  # a task without a score has none in any trial
    sums = merits.groupby([runs[key] for key in (*SEARCH, "number")]).transform("sum")
    return (sums - merits).round(9).to_frame()


def _by_own_log(known: pd.DataFrame) -> pd.DataFrame:
    """The same from estimates alone: first how near it keeps to any limit, and then its value."""
    excess = (known["own_cost_estimate"] - known["limit"]).clip(lower=0).fillna(0)
    value = known["own_estimate"]
    return pd.DataFrame({"keeps": -excess.where(value.notna()), "value": value})
