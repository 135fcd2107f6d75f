"""Run the built-in agents or estimators on a leaderboard, and store the runs: make leaderboard.

With --changed it runs only some of them, the controls and the references, and keeps the others'
stored runs. It resumes in results/. Runs of other code or package versions than today's are done
again.
"""

import argparse
from pathlib import Path

from stagewise.evaluation import Study, benchmark
from stagewise.evaluation.benchmark.plan import fingerprint
from stagewise.evaluation.benchmark.plan.fingerprint import versions
from stagewise.evaluation.benchmark.records.stored_runs import SHIPPED, StoredRuns
from stagewise.evaluation.benchmark.store import rivals as standard
from stagewise.evaluation.benchmark.store.folder import Store

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suite", default="core")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument(
        "--changed", help="the agents that a change of code can affect (default: all), with commas"
    )
    chosen = parser.parse_args()
    study = Study.suite(chosen.suite).replace(device="cpu", curve_patients=0)  # curves are not kept
    study = study._with_built_in().replace(leaderboard="")
    changed = chosen.changed.split(",") if chosen.changed else list(study.agents)
    if wrong := set(changed) - set(study.agents):
        parser.error(f"unknown agent {wrong.pop()!r}")
    name, code = study.settings["name"], fingerprint.of_built_in()
    store = Store(Path(__file__).parents[1] / "results" / f"{name}-built-in")
    store.forget(lambda run: (run["versions"], run["code"]) != (versions(), code))
    study = study.replace(**{f"{study._criterion.entrant}s": changed})
    benchmark(
        study, store.folder, jobs=chosen.jobs, progress=lambda *n: print(*n, sep="/", end="\r")
    )
    planned = {task.label for task in study.tasks()}
    runs = [run for run in store.records() if run["agent"] in planned]
    stored = standard.gather(study, runs)
    if chosen.changed:
        stored = standard.merged(stored, StoredRuns.shipped(name))
    stored.write(path := Path(str(SHIPPED), f"{name}.json"))
    print(f"Wrote {path}")
