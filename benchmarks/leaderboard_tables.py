"""The manual's tables and pictures of the leaderboards, from the runs that ship with them."""

import functools
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from stagewise.agents.registry import agents_with, tags_of
from stagewise.envs.problems import PRESETS
from stagewise.evaluation import Study, benchmark, export_results
from stagewise.evaluation.design.cells import problem_of
from stagewise.evaluation.design.names import describe
from stagewise.evaluation.report.tables import markdown

DOCS = Path(__file__).parents[1] / "docs"
OURS = [*agents_with(arms=True, origin="paper"), *agents_with(arms=True, origin="project")]
_WHOSE = {"paper": "the paper's", "project": "ours", "baseline": "a baseline"}
_LEADERS = 8  # agents in the README's table


@functools.cache
def _report(suite: str) -> tempfile.TemporaryDirectory[str]:
    """A folder with the report on a suite's stored runs, which lasts until the program ends."""
    benchmark(Study.suite(suite), (folder := tempfile.TemporaryDirectory()).name)
    return folder


def _file(suite: str, name: str) -> Path:
    return Path(_report(suite).name, "plots" if name.endswith(".png") else "tables", name)


def _tables(suite: str, *names: str) -> str:
    return "\n".join(_file(suite, f"{name}.md").read_text(encoding="utf-8") for name in names)


def _picture(suite: str, plot: str, name: str, of: str = "results") -> str:
    shutil.copy(_file(suite, f"{plot}.png"), DOCS / f"{name}.png")
    return f"![The {of} on each problem of {suite}, and their aggregate]({name}.png)\n"


def _cells(suite: str) -> str:
    study = Study.suite(suite)
    rows = [["problem", "question", "tags", "scenario", "settings"]]
    for cell in study.cells:
        brief, scenario = study._grids.briefs[problem_of(cell)], cell["scenario"]
        settings = describe(cell, [key for key in cell if key != "scenario"])
        page = f"[`{scenario}`](problems/{PRESETS[scenario][0]}.md)"
        rows.append([f"`{brief.problem}`", brief.question, ", ".join(brief.tags), page, settings])
    return markdown(rows)


def _ranked() -> pd.DataFrame:
    table = pd.read_csv(_file("core", "offline-leaderboard.csv"), index_col="agent")
    return table.dropna(subset="rank")


def _leaders() -> str:
    rows = [["rank", "agent", "score [95% interval]", "whose"]]
    for agent, row in _ranked().head(_LEADERS).iterrows():
        whose = _WHOSE[tags_of(agent).origin]
        score = f"{row['score']:.1f} [{row['score_low']:.1f}, {row['score_high']:.1f}]"
        rows.append([f"{row['rank']:.0f}", f"`{agent}`", score, whose])
    return markdown(rows)


def _losses() -> str:
    ranked = _ranked()
    scores = pd.read_csv(_file("core", "offline-scores.csv"), index_col="agent").loc[ranked.index]
    baselines = scores.drop(index=OURS)
    rows = [["method", f"rank of {len(ranked)}", "problems won by a baseline", "its worst loss"]]
    for agent in OURS:
        behind = baselines.max() - scores.loc[agent].fillna(0)
        worst = behind.idxmax()
        loss = (
            f"`{worst}`: {scores.loc[agent].fillna(0)[worst]:z.0f}, where "
            f"`{baselines[worst].idxmax()}` has {baselines[worst].max():.0f}"
        )
        lost = f"{(behind > 0).sum()} of {len(behind)}"
        rows.append([f"`{agent}`", f"{ranked.loc[agent, 'rank']:.0f}", lost, loss])
    return markdown(rows)


def _paper_table() -> str:
    """What the manual's last command before this table prints."""
    agents, out = {"cql": "CQL", "iql": "IQL", "sal": "SAL"}, _file("core", "chosen.md")
    export_results(_report("core").name, out, agents=agents, problems=["bias"], transpose=True)
    return out.read_text(encoding="utf-8")


def _whole(suite: str, track: str, picture: str) -> str:
    name = f"{track}-leaderboard"
    return f"{_picture(suite, name, picture)}\n{_tables(suite, name)}"


BLOCKS: dict[str, Callable[[], str]] = {
    "leaders": _leaders,
    "losses": _losses,
    "paper-table": _paper_table,
    "leaderboard": lambda: _whole("core", "offline", "leaderboard"),
    "core-cells": lambda: _cells("core"),
    "doses-cells": lambda: _cells("doses"),
    "doses-leaderboard": lambda: _tables(
        "doses", *(f"offline-{name}" for name in ("leaderboard", "scores", "headroom", "harms"))
    ),
    "online-agents": lambda: "\n".join(_tables(one, "online-scores") for one in ("core", "doses")),
    "core-1": lambda: _tables("core-1", "total-leaderboard", "total-scores", "online-scores"),
    "ope-leaderboard": lambda: _whole("ope", "stage", "ope-leaderboard"),
    "ope-regret": lambda: _picture("ope", "stage-leaderboard-regret_at_1", "ope-regret", "regrets"),
} | {
    f"core-{name}": functools.partial(_tables, "core", f"offline-{name}")
    for name in ("scores", "tags", "headroom", "harms")
}
