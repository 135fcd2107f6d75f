"""Result folders and runs for the tests of rankings, made without running a study."""

import functools

import pandas as pd

from stagewise.evaluation import Study
from stagewise.evaluation.benchmark import tasks
from stagewise.evaluation.benchmark.plan.suites import suite_settings, task_suites
from stagewise.evaluation.benchmark.rank.standings import Standings
from stagewise.evaluation.benchmark.records.stored_runs import StoredRuns
from stagewise.evaluation.benchmark.records.study import Settings
from stagewise.evaluation.benchmark.store import headers
from stagewise.evaluation.benchmark.store.folder import Store


def suite(name, **changes):
    """As `Study.suite(name).replace(**changes)`, but no cell is built only to be left out."""
    settings = Settings.read(suite_settings(name))
    return Study._of(settings.overridden(changes)) if changes else _whole(settings.name)


@functools.cache
def _whole(name):
    """Building a suite takes seconds, so the tasks' own copy is shared."""
    return tasks._suite(name) if name in task_suites() else Study.suite(name)


def stored_folder(name, folder):
    """A folder with a leaderboard's stored runs alone, and no report."""
    store = Store(folder)
    with store.writing(headers.of_study(suite(name), "cpu")):
        store.rank_against(StoredRuns.shipped(name))
    return folder


def stored_standings(name, folder):
    return Standings(stored_folder(name, folder))


def invented_runs(figures, problems, column="score"):
    """`figures[agent]` is `[problem][seed]`: a number, a status, or None for no run."""
    rows = [
        {"agent": agent, "problem": problem, "order": order, "seed": seed}
        | ({"status": figure} if isinstance(figure, str) else {"status": "ok", column: figure})
        for agent, table in figures.items()
        for order, (problem, row) in enumerate(zip(problems, table, strict=True))
        for seed, figure in enumerate(row)
        if figure is not None
    ]
    runs = pd.DataFrame(rows)
    return runs.assign(stored=False, submitted=False, reference=runs["agent"] == "oracle")
