"""The manual's tables and pictures of the leaderboards, from the runs that ship with them."""

import functools
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from stagewise.agents.registry import tags_of
from stagewise.core.pages.tables import markdown
from stagewise.envs.problems import PRESETS
from stagewise.evaluation import Study, benchmark, compare_agents
from stagewise.evaluation.benchmark.plan.suites import Suite
from stagewise.evaluation.benchmark.rank.pairs import is_clear
from stagewise.evaluation.benchmark.rank.ranking import Ranking
from stagewise.evaluation.benchmark.rank.verdicts import stored_standings

DOCS = Path(__file__).parents[1] / "docs"
_WHOSE = {"paper": "the paper's", "project": "ours", "baseline": "a baseline"}
_TRIALS = 12  # that `core` has stored
_LEADERS = 8  # agents in the README's table
_SUPERSEDED = ("core-1", "core-2", "doses-1", "ope-1")


@functools.cache
def _report(suite: str, trials: int = 1) -> tempfile.TemporaryDirectory[str]:
    """A folder with the report on a suite's stored runs, which lasts until the program ends."""
    folder = tempfile.TemporaryDirectory()
    benchmark(Study.suite(suite).replace(trials=trials), folder.name)
    return folder


def _file(suite: str, name: str) -> Path:
    return Path(_report(suite).name, "plots" if name.endswith(".png") else "tables", name)


@functools.cache
def _offline(suite: str) -> tuple[str, Ranking]:
    """The name of its offline track, and that track's ranking."""
    return next(iter(stored_standings(Study.suite(suite)._design).rankings.items()))


def _picture(suite: str) -> str:
    """The heat map, and the leaders in words."""
    track, _ = _offline(suite)
    shutil.copy(_file(suite, f"{track}-leaderboard.png"), DOCS / f"{suite}-leaderboard.png")
    picture = (
        f"![The results in each cell of {suite}, and their aggregate]({suite}-leaderboard.png)"
    )
    return f"{picture}\n\nThe leaders, with their 95% intervals, are {_leaders_of(suite, 3)}.\n"


def _leaders_of(suite: str, count: int) -> str:
    """The first few of its offline ranking."""
    _, ranking = _offline(suite)
    column, words = ranking.criterion.column, []
    for row in ranking.table.head(count).to_dict("records"):
        mean, low, high = (f"{row[column + end]:z.1f}" for end in ("", "_low", "_high"))
        words.append(f"`{row[ranking.criterion.entrant]}` {mean} [{low}, {high}]")
    return ", ".join(words)


def _superseded() -> str:
    leaders = (f"{_leaders_of(suite, 1)} on `{suite}`" for suite in _SUPERSEDED)
    return f"Their leaders are {', '.join(leaders)}.\n"


def _cells(suite: str) -> str:
    design = Study.suite(suite)._design
    rows = [["cell", "question", "problem", "tags"]]
    for cell in design.cells:
        brief, scenario = design.grids.briefs[cell.problem], cell.scenario
        page = f"[`{scenario}`](problems/{PRESETS[scenario][0]}.md)"
        rows.append([f"`{brief.problem}`", brief.question, page, ", ".join(brief.tags)])
    return markdown(rows if suite == "core" else [row[:-1] for row in rows])


def _origin(label: str) -> str:
    """That of an agent of `core`, or of the agent that it is a variant of."""
    variants = Suite.open("core").settings.variants
    return tags_of(variants.get(label, {}).get("agent", label)).origin


def _ranked() -> pd.DataFrame:
    table = pd.read_csv(_file("core", "offline-leaderboard.csv"), index_col="agent")
    return table.dropna(subset="rank")


def _three_ways() -> pd.DataFrame:
    """The agents of `core`, the best tuned one first."""
    path = Path(_report("core", _TRIALS).name, "tables", "offline-tuning.csv")
    return pd.read_csv(path, index_col="agent").dropna(subset="tuned")


def _leaders() -> str:
    rows = [["agent", "whose", "trials", "default", "tuned", "chosen offline"]]
    for agent, row in _three_ways().head(_LEADERS).iterrows():
        scores = [f"{row[column]:.1f}" for column in ("default", "tuned", "chosen_offline")]
        rows.append([f"`{agent}`", _WHOSE[_origin(agent)], f"{row['trials']:.0f}", *scores])
    return markdown(rows)


def _tuning() -> str:
    """Each rank is among all agents. The last column is the paired test of the tuned ranking."""
    folder, table = _report("core", _TRIALS).name, _three_ways()
    rows = [
        ["agent", "default (rank)", "tuned (rank)", "chosen offline (rank)", "tuned, less `auto`"]
    ]
    for agent, row in table[table["trials"] > 1].iterrows():
        columns = ("default", "tuned", "chosen_offline")
        scores = [f"{row[column]:.1f} ({row[f'{column}_rank']:.0f})" for column in columns]
        pair = compare_agents(folder, agent, "auto", ranking="tuned")
        test = f"{pair.difference:.1f}, p = {pair.p_value:.1g}"
        rows.append([f"`{agent}`", *scores, test])
    shutil.copy(Path(folder, "plots", "offline-tuning-budget.png"), DOCS / "core-budget.png")
    return (
        f"{markdown(rows)}\n![Each agent's score against its number of trials](core-budget.png)\n"
    )


def _losses() -> str:
    """A cell is lost if the paired test finds its best baseline ahead, as the runs count."""
    ranked, counted = _ranked(), _offline("core")[1].counted
    means = counted.groupby(level="problem", sort=False).mean()
    best = means[[label for label in ranked.index if _origin(label) == "baseline"]].idxmax(axis=1)
    rows = [["method", f"rank of {len(ranked)}", "cells lost", "its worst loss"]]
    for origin in ("paper", "project"):
        for agent in (label for label in ranked.index if _origin(label) == origin):
            leads = {p: counted.loc[p, rival] - counted.loc[p, agent] for p, rival in best.items()}
            lost = {problem: own.mean() for problem, own in leads.items() if is_clear(own)}
            loss = ""
            if lost:
                worst = max(lost, key=lost.__getitem__)
                ours, theirs = means.loc[worst, [agent, best[worst]]]
                loss = f"`{worst}`: {ours:.0f}, where `{best[worst]}` has {theirs:.0f}"
            rank = f"{ranked.loc[agent, 'rank']:.0f}"
            rows.append([f"`{agent}`", rank, f"{len(lost)} of {len(best)}", loss])
    return markdown(rows)


_NEWEST = ("core", "doses", "safe", "timing", "ope")
BLOCKS: dict[str, Callable[[], str]] = {
    "leaders": _leaders,
    "losses": _losses,
    "core-tuning": _tuning,
    "superseded": _superseded,
    **{f"{suite}-leaderboard": functools.partial(_picture, suite) for suite in _NEWEST},
    **{f"{suite}-cells": functools.partial(_cells, suite) for suite in _NEWEST if suite != "safe"},
}
