"""Offline policy selection: which trial or swept setting each estimator chooses, at what cost."""

from typing import Any

import numpy as np
import pandas as pd

from stagewise.core.pages.page import Section
from stagewise.evaluation.benchmark.rank.intervals import interval_columns
from stagewise.evaluation.benchmark.rank.pool import SWEPT
from stagewise.evaluation.benchmark.rank.standings import Standings
from stagewise.evaluation.benchmark.records.ladder_scores import ranks
from stagewise.evaluation.benchmark.report.statistics import name_settings

_KEYS = ["track", "sweep", "estimator"]
_ALL = "all settings"


def choices(standings: Standings) -> Any:
    """A row for each searched agent, cell, seed and estimator, among the runs that succeeded.

    Where estimates tie or are missing, the scores are means over the tied settings.
    """
    if not standings.pool:
        return pd.DataFrame()
    runs = name_settings(standings, standings.pool.runs).sort_index().dropna(subset="estimates")
    rows, keys = [], ["track", "agent", "setting", "seed"]
    for (track, sweep, setting, seed), own in runs.groupby(keys, sort=False):
        if len(own) == 1 and own["label"].iloc[0] == sweep:
            continue
        labels = own["label"].where(own["label"] != sweep, "trial " + own["trial"].astype(str))
        scores, labels = own["floor_score"].to_numpy(), labels.to_numpy()
        for name in dict.fromkeys(name for found in own["estimates"] for name in found):
            order = ranks([(found.get(name) or {}).get("value") for found in own["estimates"]])
            top = order == order.max()
            rows.append(
                {
                    "track": track,
                    "sweep": sweep.removesuffix(SWEPT),
                    "estimator": name,
                    "setting": setting,
                }
                | {"seed": seed, "chosen": " or ".join(labels[top]), "score": scores[top].mean()}
                | {"best": labels[scores.argmax()], "best_score": scores.max()}
                | {"cost": scores.max() - scores[top].mean()}
                | {"cost_of_chance": scores.max() - scores.mean()}
            )
    return pd.DataFrame(rows)


def summarise(chosen: Any) -> Any:
    """The means over seeds in each cell, after those over all cells if there are several."""
    rows = []
    for key, own in chosen.groupby(_KEYS, sort=False) if len(chosen) else ():
        groups = list(own.groupby("setting", sort=False))
        if len(groups) > 1:
            groups.insert(0, (_ALL, own))
        for setting, group in groups:
            by_seed = group.groupby("seed")[
                ["score", "best_score", "cost", "cost_of_chance"]
            ].mean()
            counts = group["chosen"].value_counts(sort=False)
            rows.append(
                dict(zip(_KEYS, key, strict=True))
                | {"setting": setting}
                | {"chosen_most": f"{counts.idxmax()} ({counts.max()} of {len(group)})"}
                | by_seed[["score", "best_score"]].mean().to_dict()
                | interval_columns("cost", by_seed["cost"])
                | {"cost_of_chance": np.mean(by_seed["cost_of_chance"])}
            )
    return pd.DataFrame(rows)


def headline(summary: Any) -> Any:
    """One row for each sweep and estimator."""
    return summary.drop_duplicates(_KEYS)


def section(track: str, summary: Any, chosen: Any) -> Section:
    """One track's part of the report."""
    text = (
        "At each seed, an estimator chooses the setting whose policy it values most, from a second "
        "log of the same size that no agent has seen. The cost is the best setting's true score "
        "less that of the chosen one. The cost of chance is that of choosing a setting at random. "
        "The best score needs the true simulator, so no offline method could claim it."
    )
    found = Section(f"Choosing a setting by an estimator: {track}", text)
    found.add_table("What each estimator's choice costs, in score points", summary)
    found.add_table("Every choice", chosen, folded=True)
    return found
