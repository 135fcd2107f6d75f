"""Result folders and runs for the tests of rankings, made without running a study."""

import dataclasses
import functools
import shutil

import pandas as pd

from stagewise.evaluation import Study
from stagewise.evaluation.benchmark import tasks
from stagewise.evaluation.benchmark.plan import keys, logs
from stagewise.evaluation.benchmark.plan.design import Design
from stagewise.evaluation.benchmark.plan.problems import cell_log
from stagewise.evaluation.benchmark.plan.suites import Suite
from stagewise.evaluation.benchmark.rank.standings import Standings
from stagewise.evaluation.benchmark.store.folder import Folder, Update
from stagewise.evaluation.benchmark.store.headers import header_of


def suite(name, **changes):
    """As `Study.suite(name).replace(**changes)`, but no cell is built only to be left out."""
    found = Suite.open(name)
    design = Design(keys.overridden(found.settings, changes)) if changes else _whole(found.name)
    return Study._of(design)


@functools.cache
def _whole(name):
    """Building a suite takes seconds, so the tasks' own copy is shared."""
    found = Suite.open(name)
    return tasks.leaderboard(name) if found.has_tasks else Design(found.settings)


def log_of(cell, seed, change=""):
    return logs.log_of(cell_log(cell, seed), cell, seed, change)


def stored_run(name, plan):
    (run,) = (run for run in Suite.open(name).stored().runs if run.name == plan.name)
    return run


def with_other_logs(name, folder, differs=lambda cell, seed: True):
    """A copy of a suite, as an installation that draws some logs otherwise would have made it."""
    copy = Suite.open(shutil.copytree(Suite.open(name).folder, folder / name))
    stored = copy.stored()
    other = {task: ["another", *found[1:]] for task, found in stored.logs.items() if differs(*task)}
    dataclasses.replace(stored, logs=stored.logs | other).write(copy.folder / "stored.json")
    return copy.folder


def stored_folder(name, folder):
    """A folder with a leaderboard's stored runs alone, and no report."""
    design = suite(name)._design
    Folder(folder).write(Update(header_of(design, "cpu"), design.suite.stored()))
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
