"""Running a study to its report."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

from stagewise.core.devices import resolve_device
from stagewise.core.errors import StagewiseError
from stagewise.core.utilities.files import PathLike
from stagewise.core.utilities.options import Count, Positive, check, converted
from stagewise.evaluation.benchmark.plan.design import Design
from stagewise.evaluation.benchmark.plan.fingerprint import changed_files
from stagewise.evaluation.benchmark.plan.study import Study
from stagewise.evaluation.benchmark.records.header import Header
from stagewise.evaluation.benchmark.records.plans import RunPlan
from stagewise.evaluation.benchmark.records.run import Checkpoint, Run
from stagewise.evaluation.benchmark.run.events import Event, event_of
from stagewise.evaluation.benchmark.run.executors import run_locally, run_on_cluster
from stagewise.evaluation.benchmark.store import admission, rivals
from stagewise.evaluation.benchmark.store.folder import Folder, Update
from stagewise.evaluation.benchmark.store.headers import header_of
from stagewise.evaluation.benchmark.store.results import pooling_note, with_plain_cells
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
        out: the result folder. The same call resumes in it. It holds one study, to which only
            seeds, trials, agents and estimators can be added.
        jobs: the number of processes, each with one thread.
        cluster: the address of a Dask scheduler, to run there instead.
        timeout: the seconds that one run may take, or None for no limit.
        progress: a function that is told the runs done so far, and their total.
        rerun_changed: whether to repeat the runs of your own code that has changed since, or of a
            file that an agent's options name. Otherwise they are kept, with a warning.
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
    design = study._design.with_rivals() if run_built_in else study._design.current()
    device = design.settings.device
    if cluster is None:
        device = str(resolve_device(device, apart=True))
    folder, new = Folder(out), header_of(design, device).replace(uses_stored=not run_built_in)
    for note in _notes(folder, design, new):
        warnings.warn(note, stacklevel=2)
    progress = progress or (lambda done, total: None)

    def announce(plan: RunPlan, news: Run | Checkpoint) -> None:
        if callback:
            callback(event_of(plan, news))

    def listen(plan: RunPlan, point: dict[str, Any]) -> None:
        announce(plan, Checkpoint.read(point))

    with folder.held():
        with folder.updating():
            folder.write(update := admission.of_study(folder, design, new))
        plans = design.plans()
        waiting, stale = _still_to_do(folder, plans, rerun_changed)
        waiting = [plan.replace(device=update.header.device) for plan in waiting]
        done = len(plans) - len(waiting)
        progress(done, len(plans))
        if cluster and waiting:
            results = run_on_cluster(waiting, cluster, timeout)
        else:
            results = run_locally(waiting, jobs, timeout, _report_writer, listen)
        with contextlib.closing(results):
            for count, (plan, result) in enumerate(results, start=done + 1):
                folder.add(run := plan.ended(**result))
                if plan.device == "auto" and run.device:
                    _settle_device(folder, run.device)
                progress(count, len(plans))
                for point in (result.get("curve") or []) if cluster else []:
                    listen(plan, point)
                announce(plan, run)
        standings = _report_writer()(out, study.seeds, stale)
    for note in standings.unscored:
        warnings.warn(note, stacklevel=2)
    return with_plain_cells(standings.results)


def _notes(folder: Folder, design: Design, new: Header) -> list[str]:
    """What to know before the study starts. One that the folder would refuse stops here."""
    header, stored = admission.of_study(folder, design, new)
    stored, seeds = stored or folder.stored(), new.seeds
    notes = [*rivals.other_seeds(header, rivals.ranked_seeds(stored, seeds)), *header.departures]
    notes += rivals.shortfalls(header, design.problem_names, stored, seeds)
    notes += filter(None, [pooling_note(seeds)])
    notes += [
        f"{label} has no search_space to draw from, so it has one trial and not {new.trials}."
        for label in design.unsearched
    ]
    if not (design.planned or any(seed in seeds for _, seed in stored.logs)):
        kinds = f"{header.kind}s"
        raise StagewiseError(" ".join([*notes, f"Or name {kinds} to run, with --{kinds}."]))
    return notes


def _still_to_do(
    folder: Folder, plans: list[RunPlan], rerun_changed: bool
) -> tuple[list[RunPlan], list[str]]:
    """The plans to run, and the labels of any runs that are kept although they are outdated."""
    contents = folder.read()
    for fault in contents.faults:
        warnings.warn(fault, stacklevel=3)
    succeeded = {run.name: run for run in contents.own if run.status == "ok"}
    searched = {(plan.cell, plan.label) for plan in plans if plan.trial}
    waiting, stale = list[RunPlan](), list[RunPlan]()
    for plan in plans:
        run = succeeded.get(plan.name)
        if run is None or _lacks_estimates(run, plan, (plan.cell, plan.label) in searched):
            waiting.append(plan)
        elif _is_outdated(run, plan):
            (waiting if rerun_changed else stale).append(plan)
    labels = sorted({plan.label for plan in stale})
    if stale:
        warnings.warn(
            f"Your code has changed since {len(stale)} stored runs of {', '.join(labels)}, or a "
            "file that their options name. They are kept. To run them again, pass --rerun-changed "
            "(rerun_changed=True).",
            stacklevel=3,
        )
    return waiting, labels


def _lacks_estimates(run: Run, plan: RunPlan, has_trials: bool) -> bool:
    """Whether it was run before the study had some estimator, or any further trial."""
    if has_trials and "own_estimate" not in run.model_fields_set:
        return True
    return not plan.estimators.keys() <= set(getattr(run, "estimators", ()))


def _is_outdated(run: Run, plan: RunPlan) -> bool:
    """Whether it had other code or files of the researcher's than its plan has now."""
    has_other_code = plan.code and run.code and run.code != plan.code
    return bool(has_other_code or changed_files(run.file_digests, plan.file_digests))


def _settle_device(folder: Folder, device: str) -> None:
    """A cluster's device is known only from its first run."""
    with folder.updating():
        if (header := folder.header()).device == "auto":
            folder.write(Update(header.replace(device=device)))


def _report_writer() -> Callable[..., Any]:
    """Its libraries take as long to import as a run's process takes to start."""
    from stagewise.evaluation.benchmark.report.study import write_folder

    return write_folder
