"""Run the built-in agents or estimators on a leaderboard, and store the runs: make leaderboard.

With --changed it runs only some of them, the controls and the references, and keeps the others'
stored runs. An agent gets as many trials as it has stored. It resumes in results/. Runs of other
code or package versions than today's are done again.
"""

import argparse
import dataclasses
import math
from pathlib import Path
from typing import Any

from stagewise.evaluation import Study, benchmark
from stagewise.evaluation.benchmark.freezing import stored_runs
from stagewise.evaluation.benchmark.plan.fingerprint import of_built_in, versions
from stagewise.evaluation.benchmark.plan.problems import same_log
from stagewise.evaluation.benchmark.plan.suites import Suite
from stagewise.evaluation.benchmark.records.run import Run
from stagewise.evaluation.benchmark.records.stored_runs import StoredRuns
from stagewise.evaluation.benchmark.store.folder import Folder

_ROUGH = ("fit_seconds", "stderr", "score_stderr", "measure_stderrs", "size")  # to three digits


def merged(new: StoredRuns, kept: StoredRuns) -> StoredRuns:
    """`new`, with the runs in `kept` of any other label. Both must be of the same logs."""
    if new.logs.keys() != kept.logs.keys() or not all(
        same_log(found, kept.logs[task]) for task, found in new.logs.items()
    ):
        raise SystemExit("The stored runs are of other logs, so every agent must be run again.")
    labels, cells = {run.agent for run in new.runs}, [cell.problem for cell, _ in new.logs]
    runs = new.runs + [run for run in kept.runs if run.agent not in labels]
    runs.sort(key=lambda run: (cells.index(run.cell.problem), run.agent, run.trial, run.seed))
    return dataclasses.replace(new, runs=runs)


def rounded(run: Run) -> Run:
    """With six digits, which keeps the file small."""

    def shorter(value: Any, digits: int = 6) -> Any:
        if isinstance(value, dict):
            return {k: shorter(v, 3 if k in _ROUGH else digits) for k, v in value.items()}
        if isinstance(value, list):
            return [shorter(inner, digits) for inner in value]
        return float(f"{value:.{digits}g}") if isinstance(value, float) else value

    return run.read(shorter(run.stated()) | {"cell": run.cell})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suite", default="core")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument(
        "--changed", help="the agents that a change of code can affect (default: all), with commas"
    )
    parser.add_argument(
        "--trials", type=int, help="of each agent that is run (default: as many as it has stored)"
    )
    chosen = parser.parse_args()
    suite = Suite.open(chosen.suite)
    design = Study.suite(suite.name)._design.with_rivals()
    changed = chosen.changed.split(",") if chosen.changed else list(design.entries)
    if wrong := set(changed) - set(design.entries):
        parser.error(f"unknown agent {wrong.pop()!r}")
    key = f"{design.settings.kind}s"
    design = design.replace(leaderboard="", device="cpu", curve_patients=0, **{key: changed})
    kept = suite.stored(math.inf)
    budgets = {run.agent: run.trial + 1 for run in sorted(kept.runs, key=lambda run: run.trial)}
    budgets = {label: chosen.trials or budgets.get(label, 1) for label in changed}
    folder = Folder(Path(__file__).parents[1] / "results" / f"{suite.name}-built-in")
    for run in [] if folder.is_new() else folder.read().own:
        if (run.versions, run.code) != (versions(), of_built_in()):
            (folder.path / "runs" / f"{run.name}.json").unlink()
    for trials in sorted(set(budgets.values()), reverse=True):
        labels = [label for label in changed if budgets[label] == trials]
        benchmark(
            Study._of(design.replace(trials=trials, **{key: labels})),
            folder.path,
            jobs=chosen.jobs,
            progress=lambda *counts: print(*counts, sep="/", end="\r"),
        )
    contents, planned = folder.read(), design.planned
    contents = contents._replace(
        header=contents.header.replace(agents=design.entries),
        own=[rounded(run.replace(logged=None)) for run in contents.own if run.agent in planned],
    )
    stored = stored_runs(contents, design.problem_names, list(design.settings.seed_range))
    if chosen.changed:
        stored = merged(stored, kept)
    stored.write(path := suite.folder / "stored.json")
    print(f"Wrote {path}")
