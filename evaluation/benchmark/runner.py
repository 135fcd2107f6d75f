"""Running a study to its report."""

import contextlib
import itertools
import warnings
from collections.abc import Callable
from typing import Any

from stagewise.core.devices import resolve_device
from stagewise.core.errors import StagewiseError
from stagewise.core.utilities.files import PathLike
from stagewise.core.utilities.options import Count, Positive, check, converted
from stagewise.evaluation.benchmark.plan.study import Study
from stagewise.evaluation.benchmark.records.plans import RunPlan
from stagewise.evaluation.benchmark.run.events import Event, event_of
from stagewise.evaluation.benchmark.run.executors import run_locally, run_on_cluster
from stagewise.evaluation.benchmark.store import headers
from stagewise.evaluation.benchmark.store.folder import Store
from stagewise.evaluation.benchmark.store.results import pooling_note
from stagewise.evaluation.benchmark.store.rivals import departures, usable_runs
from stagewise.evaluation.rollouts.summaries import Progress


def benchmark(
    study: Study,
    out: PathLike,
    *,
    jobs: int = 1,
    cluster: str | None = None,
    timeout: float | None = 3600,
    progress: Progress | None = None,
    rerun_changed: bool = False,
    run_built_in: bool = False,
    callback: Callable[[Event], object] | None = None,
) -> Any:
    """Run whatever of `study` the folder `out` lacks, write the report, and return its runs.

    The runs are a data frame, as from `load_results`. It and the report hold the study's seeds
    alone, whatever other seeds the folder has. A run that raises, dies or times out gets the status
    `failed`, and the rest go on. A leaderboard such as `core` adds the built-in agents' stored
    runs.

    Args:
        study: what to run.
        out: the result folder. The same call resumes in it.
        jobs: the number of processes, each with one thread.
        cluster: the address of a Dask scheduler, to run there instead.
        timeout: the seconds that one run may take, or None for no limit.
        progress: a function that is told the runs done so far, and their total.
        rerun_changed: whether to repeat the runs of your own code that has changed since. Otherwise
            they are kept, with a warning.
        run_built_in: on a leaderboard, whether to run the built-in agents here, and not use their
            stored runs.
        callback: a function that is called in this process with an `Event` for each checkpoint as
            it is scored, and for each run once it is stored. On a cluster, a run's checkpoints come
            when it has ended.
    """
    if callback is not None and not callable(callback):
        raise StagewiseError(f"callback must be a function of an Event, not {callback!r}.")
    jobs = converted("jobs", jobs, Count)
    timeout = check("timeout", timeout, Positive | None)
    device = study.settings["device"]
    if cluster is None:
        device = str(resolve_device(device, apart=True))
    if run_built_in:
        study = study._with_built_in()
    store, plans, header = Store(out), study.tasks(), headers.of_study(study, device)
    stored, header["notes"] = None, []
    if study.settings["leaderboard"]:
        header["departures"] = departures(study)
        if not run_built_in:
            stored, header["notes"] = usable_runs(study)
    notes = [*header["departures"], *header["notes"], *filter(None, [pooling_note(study.seeds)])]
    if not plans and stored is None:
        kind = f"{study._criterion.entrant}s"
        raise StagewiseError(" ".join([*notes, f"Or name {kind} to run, with --{kind}."]))
    for note in notes:
        warnings.warn(note, stacklevel=2)
    progress = progress or (lambda done, total: None)

    def announce(plan: RunPlan, message: dict[str, Any]) -> None:
        if callback:
            callback(event_of(plan, message))

    with store.writing(header):
        if study.settings["leaderboard"]:
            store.rank_against(stored)
        device, outdated = store.header()["device"], list(map(store.is_outdated, plans))
        if any(outdated) and not rerun_changed:
            labels = sorted({plan.label for plan in itertools.compress(plans, outdated)})
            warnings.warn(
                f"Your code has changed since {sum(outdated)} stored runs of {', '.join(labels)}, "
                "which are kept. To run them again, pass --rerun-changed (rerun_changed=True).",
                stacklevel=2,
            )
        waiting = [
            plan._replace(device=device)
            for plan, old in zip(plans, outdated, strict=True)
            if (old and rerun_changed) or not store.is_done(plan)
        ]
        done = len(plans) - len(waiting)
        progress(done, len(plans))
        if cluster and waiting:
            runs = run_on_cluster(waiting, cluster, timeout)
        else:
            runs = run_locally(waiting, jobs, timeout, _report_writer, announce)
        with contextlib.closing(runs):
            for count, (plan, result) in enumerate(runs, start=done + 1):
                store.add(plan, result)
                progress(count, len(plans))
                for message in [*(result.get("curve", []) if cluster else []), result]:
                    announce(plan, message)
        stale = sorted({plan.label for plan in plans if store.is_outdated(plan)})
        return _report_writer()(out, study.seeds, stale).results


def _report_writer() -> Callable[..., Any]:
    """Its libraries take as long to import as a run's process takes to start."""
    from stagewise.evaluation.benchmark.report.study import write_folder

    return write_folder
