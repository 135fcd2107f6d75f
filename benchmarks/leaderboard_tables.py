"""The manual's tables and pictures of the leaderboards, from the runs that ship with them."""

import functools
import shutil
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path

import pandas as pd

from stagewise.agents.registry import tags_of
from stagewise.core.pages.tables import markdown
from stagewise.envs.problems import PRESETS
from stagewise.evaluation import Study, benchmark, compare_agents, export_results
from stagewise.evaluation.benchmark.plan.names import describe
from stagewise.evaluation.benchmark.plan.suites import Suite
from stagewise.evaluation.benchmark.rank.findings import findings, in_words
from stagewise.evaluation.benchmark.rank.pairs import is_clear
from stagewise.evaluation.benchmark.rank.standings import Standings

DOCS = Path(__file__).parents[1] / "docs"
_WHOSE = {"paper": "the paper's", "project": "ours", "baseline": "a baseline"}
_TRIALS = 12  # that `core` has stored
_LEADERS = 8  # agents in the README's table


@functools.cache
def _report(suite: str, trials: int = 1) -> tempfile.TemporaryDirectory[str]:
    """A folder with the report on a suite's stored runs, which lasts until the program ends."""
    folder = tempfile.TemporaryDirectory()
    benchmark(Study.suite(suite).replace(trials=trials), folder.name)
    return folder


def _file(suite: str, name: str) -> Path:
    return Path(_report(suite).name, "plots" if name.endswith(".png") else "tables", name)


def _tables(suite: str, *names: str) -> str:
    return "\n".join(_file(suite, f"{name}.md").read_text(encoding="utf-8") for name in names)


def _picture(suite: str, plot: str, name: str, of: str = "results") -> str:
    shutil.copy(_file(suite, f"{plot}.png"), DOCS / f"{name}.png")
    return f"![The {of} on each problem of {suite}, and their aggregate]({name}.png)\n"


def _cells(suite: str) -> str:
    design = Study.suite(suite)._design
    rows = [["problem", "question", "tags", "scenario", "settings"]]
    for cell in design.cells:
        brief, scenario = design.grids.briefs[cell.problem], cell.scenario
        settings = describe(cell.table, [key for key in cell.table if key != "scenario"])
        page = f"[`{scenario}`](problems/{PRESETS[scenario][0]}.md)"
        rows.append([f"`{brief.problem}`", brief.question, ", ".join(brief.tags), page, settings])
    return markdown([list(row) for row in zip(*_filled(zip(*rows, strict=True)), strict=True)])


def _filled(columns: Iterable[tuple[str, ...]]) -> list[tuple[str, ...]]:
    """Those that have more than their heading."""
    return [column for column in columns if any(column[1:])]


def _controls(suite: str) -> str:
    standings = Standings(_report(suite).name)
    rows = [["problem", "ability", "with it", "without it", "loss", "blind loss"]]
    for row in findings(standings).to_dict("records"):
        pair = standings.header.control_settings[row["problem"]]
        entries = {"with": pair.with_it, "without": pair.without_it}
        sides = [f"{row[side]:z.0f} ({in_words(entry)})" for side, entry in entries.items()]
        losses = [f"{row[loss]:z.0f}" for loss in ("loss", "blind_loss")]
        rows.append([f"`{row['problem']}`", row["ability"], *sides, *losses])
    return markdown(rows)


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
    for agent, row in table[(table["trials"] > 1) | (table.index == "auto")].iterrows():
        columns = ("default", "tuned", "chosen_offline")
        scores = [f"{row[column]:.1f} ({row[f'{column}_rank']:.0f})" for column in columns]
        pair = compare_agents(folder, agent, "auto", ranking="tuned")
        test = "" if agent == "auto" else f"{pair.difference:.1f}, p = {pair.p_value:.1g}"
        rows.append([f"`{agent}`", *scores, test])
    shutil.copy(Path(folder, "plots", "offline-tuning-budget.png"), DOCS / "core-budget.png")
    return (
        f"{markdown(rows)}\n![Each agent's score against its number of trials](core-budget.png)\n"
    )


def _losses() -> str:
    """A problem is lost if the paired test finds its best baseline ahead, as the runs count."""
    ranked, counted = _ranked(), Standings(_report("core").name).rankings["offline"].counted
    means = counted.groupby(level="problem", sort=False).mean()
    best = means[[label for label in ranked.index if _origin(label) == "baseline"]].idxmax(axis=1)
    rows = [["method", f"rank of {len(ranked)}", "problems lost to a baseline", "its worst loss"]]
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


def _paper_table() -> str:
    """What the manual's last command before this table prints."""
    agents, out = {"cql": "CQL", "iql": "IQL", "sal": "SAL"}, _file("core", "chosen.md")
    export_results(_report("core").name, out, agents=agents, problems=["bias"], transpose=True)
    return out.read_text(encoding="utf-8").partition("\n<!--")[0]


def _whole(suite: str, track: str) -> str:
    name = f"{track}-leaderboard"
    return f"{_picture(suite, name, f'{suite}-leaderboard')}\n{_tables(suite, name)}"


BLOCKS: dict[str, Callable[[], str]] = {
    "leaders": _leaders,
    "losses": _losses,
    "paper-table": _paper_table,
    "core-leaderboard": lambda: _whole("core", "offline"),
    "core-tuning": _tuning,
    "core-cells": lambda: _cells("core"),
    "core-controls": lambda: _controls("core"),
    "core-scores": lambda: _tables("core", "offline-scores"),
    "core-headroom": lambda: _tables("core", "offline-headroom"),
    "core-online": lambda: _tables("core", "online-scores"),
    "core-then-online": lambda: _tables("core", "offline-then-online-leaderboard"),
    "doses-leaderboard": lambda: _whole("doses", "offline"),
    "doses-cells": lambda: _cells("doses"),
    "doses-controls": lambda: _controls("doses"),
    "doses-scores": lambda: _tables("doses", "offline-scores"),
    "doses-harms": lambda: _tables("doses", "offline-harms"),
    "doses-headroom": lambda: _tables("doses", "offline-headroom"),
    "safe-leaderboard": lambda: _whole("safe", "stage"),
    "safe-cells": lambda: _cells("safe"),
    "safe-controls": lambda: _controls("safe"),
    "timing-leaderboard": lambda: _whole("timing", "stage"),
    "timing-cells": lambda: _cells("timing"),
    "timing-controls": lambda: _controls("timing"),
    "timing-scores": lambda: _tables("timing", "stage-scores"),
    "ope-leaderboard": lambda: _whole("ope", "stage"),
    "ope-regret": lambda: _picture("ope", "stage-leaderboard-regret_at_1", "ope-regret", "regrets"),
    "ope-cells": lambda: _cells("ope"),
    "ope-controls": lambda: _controls("ope"),
    "core-2": lambda: _tables("core-2", "offline-leaderboard"),
    "core-1": lambda: _tables("core-1", "total-leaderboard"),
    "doses-1": lambda: _tables("doses-1", "offline-leaderboard"),
    "ope-1": lambda: _tables("ope-1", "stage-leaderboard"),
}
