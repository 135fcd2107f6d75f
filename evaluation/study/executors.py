"""Running tasks here or on a Dask cluster. Both give each run to a `Worker`, so results agree."""

import queue
import threading
from collections.abc import Generator
from typing import Any

from stagewise.core.errors import StagewiseError, require
from stagewise.evaluation.study.config import Task
from stagewise.evaluation.study.worker import Worker, failure

Finished = Generator[tuple[Task, dict[str, Any]], None, None]
_IDLE: queue.SimpleQueue[Worker] = queue.SimpleQueue()  # on a Dask worker, children between runs


def run_locally(tasks: list[Task], jobs: int, timeout: float | None) -> Finished:
    """Yield runs as they finish, from `jobs` processes."""
    waiting, stop = tasks[::-1], threading.Event()
    finished: queue.SimpleQueue[tuple[Task, dict[str, Any]] | Exception] = queue.SimpleQueue()

    def drive(worker: Worker) -> None:
        try:
            while not stop.is_set():
                task = waiting.pop()
                finished.put((task, worker.run(task, timeout)))
        except IndexError:
            worker.close()
        except Exception as error:
            finished.put(error)

    workers = [Worker() for _ in range(min(jobs, len(tasks)))]
    threads = [threading.Thread(target=drive, args=(worker,), daemon=True) for worker in workers]
    try:
        for thread in threads:
            thread.start()
        for _ in tasks:
            if isinstance(result := finished.get(), Exception):
                raise result
            yield result
    finally:
        stop.set()
        for worker, thread in zip(workers, threads, strict=True):
            while thread.is_alive():
                worker.close()
                thread.join(0.05)
            worker.close()


def _run_on_dask_worker(task: Task, timeout: float | None) -> dict[str, Any]:
    try:
        worker = _IDLE.get_nowait()
    except queue.Empty:
        worker = Worker()
    try:
        return worker.run(task, timeout)
    finally:
        _IDLE.put(worker)


def run_on_cluster(tasks: list[Task], address: str, timeout: float | None) -> Finished:
    """Yield runs as they finish. Dask gives the runs of a lost worker to another."""
    distributed = require("distributed", "cluster")
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise StagewiseError(f"Cannot reach a Dask scheduler at {address}: {error}") from error
    with client:
        futures = client.map(_run_on_dask_worker, tasks, timeout=timeout, pure=False)
        by_key = {future.key: task for future, task in zip(futures, tasks, strict=True)}
        for future in distributed.as_completed(futures, loop=client.loop):
            if future.cancelled():
                raise StagewiseError(f"Lost the Dask scheduler at {address}. Run again to resume.")
            try:
                result = future.result()
            except Exception as error:
                result = failure(f"{type(error).__name__}: {error}")
            future.release()
            yield by_key[future.key], result
