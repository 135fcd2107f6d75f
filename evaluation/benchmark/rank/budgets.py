"""What trials show: the rankings side by side, and the effects of budget and options."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from stagewise.evaluation.benchmark.plan.sweeps import spelled
from stagewise.evaluation.benchmark.rank.pool import SEARCH, Pool
from stagewise.evaluation.benchmark.rank.ranking import Ranking, by_seed
from stagewise.evaluation.benchmark.records.names import Choice

COLUMNS: dict[Choice, str] = {"default": "default", "tuned": "tuned", "offline": "chosen_offline"}
_MOST_LEVELS = 4  # of an option's numbers, beyond which they are cut into a lower and an upper half


def side_by_side(pool: Pool, track: str, rankings: Mapping[Choice, Ranking]) -> pd.DataFrame:
    """Each agent's trials, and its rank and aggregate in each ranking. The best tuned one leads."""
    runs = pool.on(track)
    trials = runs.groupby(["agent", "problem"])["number"].nunique().groupby("agent").min()
    table = trials.to_frame("trials")
    for choice, name in COLUMNS.items():
        own, score = rankings[choice].table.set_index("agent"), rankings[choice].criterion.column
        table[f"{name}_rank"] = own["rank"]
        for end in ("", "_low", "_high"):
            table[name + end] = own[score + end]
    return table.sort_values("tuned_rank", kind="stable").reset_index()


def searched(pool: Pool, track: str) -> list[str]:
    """The agents that have several trials."""
    return list(pool.on(track).query("number > 0")["agent"].unique())


def by_budget(pool: Pool, track: str, ranking: Ranking) -> pd.DataFrame:
    """Each searched agent's aggregate on a ranking's tasks, had it had only its first trials."""
    tasks, rows, agents = ranking.counted.dropna(how="all").index, [], searched(pool, track)
    for trials in range(1, pool.budget + 1):
        means = {}
        for choice in ("tuned", "offline"):
            runs = pool.chosen(choice, trials)
            runs = runs[(runs["track"] == track) & runs["agent"].isin(agents)]
            merits = runs.pivot(index=tasks.names, columns="agent", values="merit").reindex(tasks)
            aggregates = pd.Series(by_seed(merits).mean(axis=1), merits.columns)
            aggregates = aggregates.where(merits.notna().all())
            means[COLUMNS[choice]] = ranking.criterion.sign * aggregates
        rows.append(pd.DataFrame(means).reset_index().assign(trials=trials))
    table = pd.concat(rows, ignore_index=True)
    table = table[
        table["trials"] <= table["agent"].map(pool.runs.groupby("agent")["number"].max()) + 1
    ]
    return table[["agent", "trials", *means]].sort_values(["agent", "trials"], ignore_index=True)


def settings(pool: Pool, track: str) -> pd.DataFrame:
    """A row for each trial on each problem: its options, its mean, and how often it was chosen."""
    runs = pool.on(track)
    runs = runs[runs["agent"].isin(searched(pool, track))]
    for choice in ("tuned", "offline"):
        runs = runs.assign(**{COLUMNS[choice]: runs.index.isin(pool.chosen(choice).index)})
    table = runs.sort_values(["agent", "order", "number"]).groupby([*SEARCH, "number"], sort=False)
    table = table.agg(
        mean=("merit", "mean"),
        times_tuned=("tuned", "sum"),
        times_chosen_offline=("chosen_offline", "sum"),
        options=("options", "first"),
    )
    return table.reset_index().drop(columns="track").rename(columns={"number": "trial"})


def effects(trials: pd.DataFrame) -> pd.DataFrame:
    """From `settings`: how far the trials with each value of an option are from all that set it.

    `effect` is the mean of that over the problems, and `best_on` counts those where the value led.
    """
    rows = [
        (row.agent, option, row.problem, value, row.mean)
        for row in trials.itertuples()
        for option, value in row.options.items()
    ]
    found, stated = (
        [],
        pd.DataFrame(rows, columns=["agent", "option", "problem", "value", "mean"], dtype=object),
    )
    for (agent, option), own in stated.groupby(["agent", "option"], sort=False):
        levels = _levels(list(own["value"]))
        own = own.assign(value=levels, mean=own["mean"].astype(float)).dropna(subset="mean")
        own = own[own.groupby("problem")["value"].transform("nunique") > 1]
        means = own.pivot_table("mean", "value", "problem", observed=True)
        if means.empty:
            continue
        leads = means - own.groupby("problem")["mean"].mean()
        counts = (
            own.groupby(["value", "problem"], observed=True)
            .size()
            .groupby("value", observed=True)
            .max()
        )
        figures = {
            "trials": counts,
            "effect": leads.mean(axis=1),
            "best_on": (means == means.max()).sum(axis=1),
        }
        found.append(
            pd.DataFrame(figures)
            .reset_index()
            .astype({"value": str})
            .assign(agent=agent, option=option)
        )
    columns = ["agent", "option", "value", "trials", "effect", "best_on"]
    return pd.concat(found, ignore_index=True)[columns] if found else pd.DataFrame(columns=columns)


def _levels(values: list[Any]) -> pd.Categorical:
    """Each value in words, in the order in which they are shown."""
    numbers = sorted({value for value in values if type(value) in (int, float)})
    words = {number: f"{number:g}" for number in numbers}
    if len(numbers) > _MOST_LEVELS:
        for half in (numbers[: len(numbers) // 2], numbers[len(numbers) // 2 :]):
            words |= dict.fromkeys(half, f"{half[0]:g} to {half[-1]:g}")
    values = ["unset" if one is None else one for one in values]
    named = [words[one] if type(one) in (int, float) else spelled(one) for one in values]
    return pd.Categorical(named, list(dict.fromkeys([*words.values(), *sorted(named)])))
