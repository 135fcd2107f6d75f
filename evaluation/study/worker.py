"""The loop of a run's process. `process.py` has the other end."""

import contextlib
import json
import os
import queue
import signal
import sys
import threading
import traceback
import warnings
from typing import IO, Any

from stagewise.agents.registry import agent_class
from stagewise.core.devices import kept_precision
from stagewise.core.errors import NotApplicableError, StagewiseError
from stagewise.core.outside_models.d3rlpy import quiet_d3rlpy
from stagewise.evaluation.study.config import NOT_APPLICABLE, Task
from stagewise.evaluation.study.task import provenance, run_task

_MOST_WARNINGS = 20  # different ones kept for a run


def failure(message: str, **details: str) -> dict[str, Any]:
    """The result of a run that did not finish."""
    return {"status": "failed", "error": message} | details


def forward(stream: IO[str], lines: "queue.SimpleQueue[str]") -> None:
    """Pass on a stream's lines, then an empty one."""
    with stream:
        for line in stream:
            lines.put(line)
    lines.put("")


def serve() -> None:
    """Answer requests. It ends with its parent, even in the middle of a run."""
    requests, replies = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # whatever an agent prints must not reach the replies
    warnings.simplefilter("ignore")
    lines: queue.SimpleQueue[str] = queue.SimpleQueue()

    def listen() -> None:
        forward(requests, lines)
        if sys.platform != "win32" and os.getpgrp() == os.getpid():
            os.killpg(0, signal.SIGKILL)  # and with it whatever an agent started
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    while line := lines.get():
        task = Task(*json.loads(line))
        with kept_precision():  # one run's imports and settings must not reach the next
            if not (task.payload or task.reference):
                with contextlib.suppress(StagewiseError):  # the run itself will report it
                    _import_libraries(task.agent)
        print("ready", file=replies, flush=True)
        with kept_precision():
            print(_reply(task), file=replies, flush=True)


def _reply(task: Task) -> str:
    result: dict[str, Any] = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        warnings.simplefilter("ignore", ResourceWarning)
        try:
            result |= provenance(task)
            result |= json.loads(json.dumps(run_task(task))) | {"status": "ok"}
        except NotApplicableError as error:
            result |= {"status": NOT_APPLICABLE, "error": str(error)}
        except Exception as error:
            result |= failure(f"{type(error).__name__}: {error}", traceback=traceback.format_exc())
    said = dict.fromkeys(f"{warning.category.__name__}: {warning.message}" for warning in caught)
    return json.dumps(result | {"warnings": list(said)[:_MOST_WARNINGS]})


def _import_libraries(agent: str) -> None:
    """Pay for an agent's lazy imports now, so that they do not count toward its fit time."""
    cls = agent_class(agent)
    for module in getattr(cls, "_imports", ()):
        __import__(module)
    if (extra := getattr(cls, "_extra", None)) == "d3rlpy":
        with quiet_d3rlpy():
            return
    if extra:
        __import__(extra)
