"""What the runs of a folder show of each problem's controls, and whether that is enough."""

from typing import Any

import numpy as np
import pandas as pd

from stagewise.evaluation.benchmark.plan.names import assignment
from stagewise.evaluation.benchmark.rank.pairs import LEVEL, p_value
from stagewise.evaluation.benchmark.rank.ranking import figures_of
from stagewise.evaluation.benchmark.rank.standings import Standings
from stagewise.evaluation.benchmark.records.header import Entry
from stagewise.evaluation.benchmark.records.names import BLIND, CONTROLS, WITH, WITHOUT

LEAST_LOSS = 10  # points that the control without the ability must lose
LEAST_BLIND_LOSS = 15  # points by which the blind control must fall short of the best known


def findings(standings: Standings) -> pd.DataFrame:
    """A row for each problem whose controls were run.

    `with` and `without` are their means as the aggregate counts them, and `loss` is how much worse
    the second is. `blind_loss` is how far the best schedule is behind the best known policy, or on
    a ladder the regret at 1 of the estimator that reads no outcome.
    """
    criterion, rows = standings.criterion, []
    described = standings.header.control_settings
    for problem, runs in standings.controls.sort_values("order").groupby("problem", sort=False):
        counted = _by_seed(runs, figures_of(runs, criterion).clip(*criterion.bounds))
        losses = (criterion.sign * (counted[WITH] - counted[WITHOUT])).dropna()
        errors = runs.loc[runs["status"] != "ok", ["agent", "error"]].drop_duplicates("agent")
        rows.append(
            {
                "problem": problem,
                "ability": described[problem].ability if problem in described else None,
                "with": counted[WITH].mean(),
                "without": counted[WITHOUT].mean(),
                "loss": losses.mean(),
                "p_value": p_value(losses.to_numpy()),
                "blind_loss": _blind_loss(standings, runs, counted[WITH].mean()),
                "note": " ".join(f"{label}: {error}" for label, error in errors.to_numpy()) or None,
            }
        )
    return pd.DataFrame(rows)


def _by_seed(runs: pd.DataFrame, figures: pd.Series) -> pd.DataFrame:
    """A column for each control."""
    table = figures.groupby([runs["seed"], runs["agent"]]).mean().unstack()
    return table.reindex(columns=CONTROLS)


def _blind_loss(standings: Standings, runs: pd.DataFrame, able: float) -> float:
    """A schedule that is just over a limit is not set to 0, since it spends all of its budget."""
    blind = runs[runs["agent"] == BLIND]
    if standings.criterion.entrant == "estimator":
        return blind["regret_at_1"].mean()
    column = "score" if standings.criterion.column == "score" else "floor_score"
    reachable = standings.reachable.get(runs["problem"].iloc[0], 100)
    return np.fmax(reachable, able) - blind[column].clip(*standings.criterion.bounds).mean()


def faults(found: dict[str, Any]) -> list[str]:
    """In sentences, how a row of `findings` falls short."""
    if isinstance(found["note"], str):
        return [f"A control did not run. {found['note']}"]
    said = []
    if not found["loss"] >= LEAST_LOSS:
        said.append(f"The ability is worth {found['loss']:z.1f} points, and not {LEAST_LOSS}.")
    elif not found["p_value"] < LEVEL:
        said.append(
            f"The loss may be chance, since the paired test has p = {found['p_value']:.2g}."
        )
    if not found["blind_loss"] >= LEAST_BLIND_LOSS:
        said.append(
            f"The blind control is {found['blind_loss']:z.1f} points behind the best, and not "
            f"{LEAST_BLIND_LOSS}."
        )
    return said


def in_words(control: Entry) -> str:
    """One of a pair."""
    options = [assignment(*pair) for pair in control.options.items()]
    log = [f"log: {control.log}"] if control.log else []
    hidden = [f"without {' and '.join(control.hide)}"] if control.hide else []
    return ", ".join([control.agent, *options, *log, *hidden])
