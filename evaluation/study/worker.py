"""Runs in a process of their own, so that one may hang or crash without harming the rest.

Parent and child exchange one line of JSON for each run. The child is a plain subprocess rather than
a `multiprocessing` one, which lets it start inside a Dask worker and from a script without a guard.
"""

import contextlib
import json
import os
import queue
import subprocess
import sys
import threading
import traceback
import warnings
from typing import IO, Any

from stagewise.agents import SAL
from stagewise.agents.registry import agent_class
from stagewise.core.adapters.d3rlpy import quiet_d3rlpy
from stagewise.core.errors import NotApplicableError, StagewiseError
from stagewise.envs import Simulator
from stagewise.evaluation.study.config import NOT_APPLICABLE, REFERENCES, Task
from stagewise.evaluation.study.task import run_task
from stagewise.offline_data import collect

_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_LAUNCH = (
    "import sys; sys.path[:] = sys.argv[1:]; "
    "from stagewise.evaluation.study.worker import serve; serve()"
)
_STARTUP_SECONDS = 600


class Worker:
    """The parent's handle on one single-threaded child, which is replaced when it is lost."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[str] | None = None
        self._lines: queue.SimpleQueue[str] = queue.SimpleQueue()

    def run(self, task: Task, timeout: float | None) -> dict[str, Any]:
        """The run's result, with its `status`. The time limit starts once imports are done."""
        process = self._process if self._process and self._process.poll() is None else self._start()
        assert process.stdin
        try:
            with contextlib.suppress(OSError):  # a dead child shows as an empty reply
                print(json.dumps(task), file=process.stdin, flush=True)
            reply = self._lines.get(timeout=_STARTUP_SECONDS) and self._lines.get(timeout=timeout)
        except queue.Empty:
            self.close()
            return failure(f"Stopped at the time limit of {timeout or _STARTUP_SECONDS:g} s.")
        if reply:
            return json.loads(reply)
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(5)
        self.close()
        return failure(f"The process died with exit status {process.returncode}.")

    def close(self) -> None:
        """End the child, whatever it is doing."""
        if process := self._process:
            process.kill()
            process.wait()
            with contextlib.suppress(OSError):
                process.stdin and process.stdin.close()

    def _start(self) -> subprocess.Popen[str]:
        self._lines = queue.SimpleQueue()
        self._process = subprocess.Popen(
            [sys.executable, "-c", _LAUNCH, *sys.path, os.curdir],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | dict.fromkeys(_THREAD_LIMITS, "1"),
            start_new_session=True,  # Ctrl-C is the parent's to handle
        )
        arguments = (self._process.stdout, self._lines)
        threading.Thread(target=_forward, args=arguments, daemon=True).start()
        return self._process


def failure(message: str, **details: str) -> dict[str, Any]:
    """The result of a run that did not finish."""
    return {"status": "failed", "error": message} | details


def _forward(stream: IO[str], lines: "queue.SimpleQueue[str]") -> None:
    with stream:
        for line in stream:
            lines.put(line)
    lines.put("")


def serve() -> None:
    """The child's loop. It ends with its parent, even in the middle of a run."""
    requests, replies = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # whatever an agent prints must not reach the replies
    warnings.simplefilter("ignore")
    lines: queue.SimpleQueue[str] = queue.SimpleQueue()

    def listen() -> None:
        _forward(requests, lines)
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    _warm_up()
    while line := lines.get():
        task = Task(*json.loads(line))
        with contextlib.suppress(StagewiseError):  # the run itself will report it
            _import_libraries(task.agent)
        print("ready", file=replies, flush=True)
        try:
            reply = json.dumps(run_task(task) | {"status": "ok"})
        except NotApplicableError as error:
            reply = json.dumps({"status": NOT_APPLICABLE, "error": str(error)})
        except Exception as error:
            message = f"{type(error).__name__}: {error}"
            reply = json.dumps(failure(message, traceback=traceback.format_exc()))
        print(reply, file=replies, flush=True)


def _warm_up() -> None:
    """Pay for lazy imports now, so that they count toward no agent's fit time."""
    import sklearn.ensemble  # noqa: F401

    SAL(steps=1).fit(collect(Simulator("smart"), 8))


def _import_libraries(agent: str) -> None:
    extra = None if agent in REFERENCES else getattr(agent_class(agent), "_extra", None)
    if extra == "d3rlpy":
        with quiet_d3rlpy():
            return
    if extra:
        __import__(extra)
