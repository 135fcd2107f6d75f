"""Runs in a process of their own, so that one may hang or crash without harming the rest.

Parent and child exchange lines of JSON. The child is a plain subprocess rather than a
`multiprocessing` one, which lets it start inside a Dask worker and from a script without a guard.
"""

import codecs
import contextlib
import json
import os
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from typing import IO, Any

import psutil

from stagewise._launch import launch
from stagewise.evaluation.benchmark.records.plans import RunPlan
from stagewise.evaluation.benchmark.run.worker import SPENT, UNUSED, died, failure, forward

Listen = Callable[[dict[str, Any]], object]
_STARTUP_SECONDS = 600
_POLL_SECONDS = 0.1
_LAST_WORDS_SECONDS = 2  # a helper that escaped the child's end may hold its pipe open


class Worker:
    """The parent's handle on one single-threaded child, which is replaced when it is lost."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[str] | None = None
        self._lines: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._showing: threading.Thread | None = None
        self._closing = threading.Lock()

    def run(
        self, plan: RunPlan, timeout: float | None, listen: Listen = lambda point: None
    ) -> dict[str, Any]:
        """The run's result, with its `status`. The time limit starts once imports are done.

        `listen` is given each point of the run's curve as it comes.
        """
        while (result := self._ask(plan, timeout, listen))["status"] == UNUSED:
            self.close()
        if result.pop(SPENT, False):
            self.close()
        return result

    def _ask(self, plan: RunPlan, timeout: float | None, listen: Listen) -> dict[str, Any]:
        process = self._process
        if process is None or process.poll() is not None:
            process = self._start()
        assert process.stdin
        with contextlib.suppress(OSError, ValueError):  # a dead child shows as an empty reply
            print(plan.as_line(), file=process.stdin, flush=True)
        limit: float | None = _STARTUP_SECONDS
        start = time.monotonic()
        try:
            while reply := self._next(process, start, limit):
                if "status" in (message := json.loads(reply)):
                    return message
                if "checkpoint" in message:
                    listen(message["checkpoint"])
                else:
                    start, limit = time.monotonic(), timeout
        except TimeoutError:
            self.close()
            return failure(f"Stopped at the time limit of {limit:g} s.")
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(5)
        self.close()
        return died(process.returncode)

    def close(self) -> None:
        """End the child and everything that it started, whatever they are doing."""
        with self._closing:
            process, self._process = self._process, None
            if process is None:
                return
            descendants = []
            if process.poll() is None:
                with contextlib.suppress(psutil.Error):
                    descendants = psutil.Process(process.pid).children(recursive=True)
            if sys.platform != "win32":
                with contextlib.suppress(OSError):
                    os.killpg(process.pid, signal.SIGKILL)
            for member in (process, *descendants):  # Windows has no groups, and some leave theirs
                with contextlib.suppress(OSError, psutil.Error):
                    member.kill()
            process.wait()
            if self._showing:
                self._showing.join(_LAST_WORDS_SECONDS)
            if process.stdin:
                with contextlib.suppress(OSError):
                    process.stdin.close()

    def _next(self, process: "subprocess.Popen[str]", start: float, seconds: float | None) -> str:
        """The child's next line; empty if it has died, even if a helper holds its pipe open."""
        while seconds is None or time.monotonic() - start < seconds:
            alive = process.poll() is None
            try:
                return self._lines.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                if not alive:
                    return ""
        raise TimeoutError

    def _start(self) -> "subprocess.Popen[str]":
        self.close()
        self._lines = queue.SimpleQueue()
        self._process = process = launch()
        threading.Thread(target=forward, args=(process.stdout, self._lines), daemon=True).start()
        showing = threading.Thread(target=_show, args=(process.stderr,), daemon=True)
        showing.start()
        self._showing = showing
        return process


def _show(printed: IO[str]) -> None:
    """Write what a child prints to our own standard error, which may be a notebook's cell."""
    decoder = codecs.getincrementaldecoder("utf-8")("replace")
    with printed:
        while chunk := os.read(printed.fileno(), 2**16):
            with contextlib.suppress(Exception):  # the child must not wait on a stream that fails
                sys.stderr.write(decoder.decode(chunk).replace("\r\n", "\n"))
                sys.stderr.flush()
