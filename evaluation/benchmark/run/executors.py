"""Running plans here or on a Dask cluster. Both give each run to a `Worker`, so results agree."""

import contextlib
import functools
import importlib
import queue
import threading
import uuid
from collections.abc import Callable, Generator
from typing import Any

from stagewise.core.errors import StagewiseError, require
from stagewise.evaluation.benchmark.records.plans import RunPlan, read_plan
from stagewise.evaluation.benchmark.run.process import Worker
from stagewise.evaluation.benchmark.run.worker import failure

Finished = Generator[tuple[RunPlan, dict[str, Any]], None, None]
_IDLE_SECONDS = 30  # after which a Dask worker's child ends, in case its study was killed
# On a Dask worker: each study's children, and those between runs with the timer that ends them.
_CHILDREN: dict[str, list[Worker]] = {}
_IDLE: dict[Worker, threading.Timer] = {}
_LOCK = threading.Lock()


def run_locally(
    plans: list[RunPlan],
    jobs: int,
    timeout: float | None,
    meanwhile: Callable[[], object] = object,
    listen: Callable[[RunPlan, dict[str, Any]], object] = lambda plan, point: None,
) -> Finished:
    """Yield runs as they finish, from `jobs` processes.

    `meanwhile` is called while those start, and `listen` with each point of a curve as it comes.
    """
    waiting, stop = plans[::-1], threading.Event()
    finished: queue.SimpleQueue[tuple[RunPlan, dict[str, Any]] | Exception] = queue.SimpleQueue()

    def pass_on(plan: RunPlan, message: dict[str, Any]) -> None:
        finished.put((plan, message))

    def drive(worker: Worker) -> None:
        try:
            while not stop.is_set():
                plan = waiting.pop()
                pass_on(plan, worker.run(plan, timeout, functools.partial(pass_on, plan)))
        except IndexError:
            worker.close()
        except Exception as error:
            finished.put(error)

    workers = [Worker() for _ in range(min(jobs, len(plans)))]
    threads = [threading.Thread(target=drive, args=(worker,), daemon=True) for worker in workers]
    try:
        for thread in threads:
            thread.start()
        meanwhile()
        left = len(plans)
        while left:
            if isinstance(result := finished.get(), Exception):
                raise result
            if "status" in result[1]:
                left -= 1
                yield result
            else:
                listen(*result)
    finally:
        stop.set()
        for worker, thread in zip(workers, threads, strict=True):
            while thread.is_alive():
                worker.close()
                thread.join(0.05)
            worker.close()


def _run_on_dask_worker(plan: str, study: str, timeout: float | None) -> dict[str, Any]:
    """A child serves one study only, so it never holds code from before that study began."""
    with _LOCK:
        children = _CHILDREN.setdefault(study, [])
        if worker := next((child for child in children if child in _IDLE), None):
            _IDLE.pop(worker).cancel()
        else:
            children.append(worker := Worker())
    try:
        return worker.run(read_plan(plan), timeout)
    finally:
        timer = threading.Timer(_IDLE_SECONDS, _end_if_idle, (study, worker))
        timer.daemon = True
        with _LOCK:
            _IDLE[worker] = timer
        timer.start()


def _end_if_idle(study: str, worker: Worker) -> None:
    with _LOCK:
        if _IDLE.pop(worker, None):
            worker.close()
            with contextlib.suppress(KeyError, ValueError):
                _CHILDREN[study].remove(worker)


def _end_children(study: str) -> None:
    with _LOCK:
        for worker in _CHILDREN.pop(study, []):
            if timer := _IDLE.pop(worker, None):
                timer.cancel()
            worker.close()


def _release(client: Any, futures: list[Any], study: str) -> None:
    with contextlib.suppress(Exception):  # if the cluster is gone, the children's timers do it
        if client.status == "running":
            client.cancel(futures)
            client.run(_end_children, study, on_error="ignore")


def run_on_cluster(plans: list[RunPlan], address: str, timeout: float | None) -> Finished:
    """Yield runs as they finish. Dask gives the runs of a lost worker to another."""
    distributed = require("distributed", "cluster")
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise StagewiseError(f"Cannot reach a Dask scheduler at {address}: {error}") from error
    with client, contextlib.ExitStack() as cleanup:
        study = uuid.uuid4().hex

        def run(plan: str) -> Any:
            """It travels by value and names us only when called, so a scheduler needs only Dask."""
            return importlib.import_module(__name__)._run_on_dask_worker(plan, study, timeout)

        futures = client.map(run, [plan.as_line() for plan in plans], pure=False)
        cleanup.callback(_release, client, futures, study)
        by_key = {future.key: plan for future, plan in zip(futures, plans, strict=True)}
        for future in distributed.as_completed(futures, loop=client.loop):
            if future.cancelled():
                raise StagewiseError(f"Lost the Dask scheduler at {address}. Run again to resume.")
            try:
                result = future.result()
            except Exception as error:
                result = failure(f"{type(error).__name__}: {error}")
            future.release()
            yield by_key[future.key], result
