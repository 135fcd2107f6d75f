"""Which problems of a suite pass, given a folder with the runs of their controls."""

import tempfile

import pandas as pd

from stagewise.core.utilities.files import PathLike
from stagewise.evaluation.benchmark.plan.study import Study
from stagewise.evaluation.benchmark.rank.findings import faults, findings
from stagewise.evaluation.benchmark.rank.pairs import is_clear
from stagewise.evaluation.benchmark.rank.ranking import figures_of
from stagewise.evaluation.benchmark.rank.standings import Standings
from stagewise.evaluation.benchmark.records.cell import (
    Cell,
    as_scored,
    has_limit,
    problem_of,
    simulator_of,
)
from stagewise.evaluation.benchmark.records.plans import TUNING_FROM
from stagewise.evaluation.benchmark.records.stored_runs import StoredRuns
from stagewise.evaluation.benchmark.store import headers
from stagewise.evaluation.benchmark.store.folder import Store
from stagewise.evaluation.rollouts.interface import evaluate

_MOST_LEAD = 5  # points by which an entrant may beat the oracle


def verdicts(study: Study, folder: PathLike) -> pd.DataFrame:
    """The table that `check_suite` returns."""
    standings = Standings(folder)
    names = list(standings.problems.values())
    table = findings(standings).set_index("problem")
    said = {name: ["It has no control."] for name in names}
    said |= {name: faults(row) for name, row in table.to_dict("index").items()}
    if standings.criterion.entrant == "agent":
        for runs in (standings, *_stored(study)):
            for name, fault in _beaten_oracles(runs).items():
                said[name].append(fault)
    for cell in {problem_of(cell): cell for cell in study.cells if has_limit(cell)}.values():
        if not _binds(cell):
            said[standings.problems[problem_of(cell)]].append("Its limit does not bind.")
    return (
        table.reindex(names)
        .drop(columns="note")
        .assign(
            passed=[not said[name] for name in names],
            faults=[" ".join(said[name]) for name in names],
        )
    )


def _stored(study: Study) -> list[Standings]:
    """Those of a leaderboard's stored runs, if it has any."""
    shipped = StoredRuns.shipped(study.settings["leaderboard"])
    stored = shipped.only(study.cells, study.seeds)
    if not stored.runs:
        return []
    with tempfile.TemporaryDirectory() as folder:
        with (store := Store(folder)).writing(headers.of_study(study, "cpu")):
            store.rank_against(stored)
        return [Standings(folder)]


def _beaten_oracles(standings: Standings) -> dict[str, str]:
    """By problem, a sentence on the entrant that is furthest above the oracle, if clearly so."""
    runs, found = standings.results, {}
    leads = (figures_of(runs, standings.criterion) - 100).dropna()
    by_entrant = leads.groupby([runs["problem"], runs["agent"]])
    for (problem, label), own in sorted(by_entrant, key=lambda group: group[1].mean()):
        if own.mean() >= _MOST_LEAD and is_clear(own.to_numpy()):
            found[problem] = f"{label} beats the oracle by {own.mean():.1f} points."
    return found


def _binds(cell: Cell) -> bool:
    simulator = simulator_of(as_scored(cell), TUNING_FROM)
    return not evaluate(simulator.reference("rule"), simulator, device="cpu").within_limit
