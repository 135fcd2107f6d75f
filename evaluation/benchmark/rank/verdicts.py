"""Which problems of a suite pass, given a folder with the runs of their controls."""

import pandas as pd

from stagewise.evaluation.benchmark.plan.design import Design
from stagewise.evaluation.benchmark.plan.problems import simulator_of
from stagewise.evaluation.benchmark.rank.findings import faults, findings
from stagewise.evaluation.benchmark.rank.pairs import is_clear
from stagewise.evaluation.benchmark.rank.ranking import figures_of
from stagewise.evaluation.benchmark.rank.standings import Standings
from stagewise.evaluation.benchmark.records.cell import Cell
from stagewise.evaluation.benchmark.records.names import TUNING_FROM
from stagewise.evaluation.benchmark.store.folder import Contents
from stagewise.evaluation.benchmark.store.headers import header_of
from stagewise.evaluation.rollouts.interface import evaluate

_MOST_LEAD = 5  # points by which an entrant may beat the oracle


def verdicts(design: Design, standings: Standings) -> pd.DataFrame:
    """The table that `check_suite` returns."""
    names = list(standings.problems.values())
    table = findings(standings).set_index("problem")
    said = {name: ["It has no control."] for name in names}
    said |= {name: faults(row) for name, row in table.to_dict("index").items()}
    if standings.criterion.entrant == "agent":
        for runs in filter(None, [standings, stored_standings(design)]):
            for name, fault in _beaten_oracles(runs).items():
                said[name].append(fault)
    for cell in {cell.problem: cell for cell in design.cells if cell.limit}.values():
        if not _binds(cell):
            said[standings.problems[cell.problem]].append("Its limit does not bind.")
    return (
        table.reindex(names)
        .drop(columns="note")
        .assign(
            passed=[not said[name] for name in names],
            faults=[" ".join(said[name]) for name in names],
        )
    )


def stored_standings(design: Design) -> Standings | None:
    """Those of a leaderboard's stored runs alone, if it has any."""
    if not (design.suite and (stored := design.suite.stored().of(design.cells)).runs):
        return None
    header = header_of(design, "cpu").replace(seeds=sorted({run.seed for run in stored.runs}))
    return Standings(design.suite.folder, contents=Contents(header, [], stored, []))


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
    simulator = simulator_of(cell.scored, TUNING_FROM)
    return not evaluate(simulator.reference("rule"), simulator, device="cpu").within_limit
