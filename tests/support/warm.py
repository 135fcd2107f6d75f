"""Processes that are forked from one that has done the slow imports, and so start at once.

A study's runs take place in these throughout the tests. A study that is itself in another process,
or uses Dask, starts its runs' processes as a user's does. So does any on macOS or Windows.
"""

import gc
import io
import multiprocessing
import os
import subprocess
import sys
import threading
import time
from unittest import mock

IS_USED = sys.platform == "linux"
METHOD = "forkserver" if IS_USED else "spawn"
_CONTEXT = multiprocessing.get_context(METHOD)
_CONTEXT.set_forkserver_preload(
    [
        *("stagewise.evaluation.benchmark.run.worker", "sklearn.ensemble", "scipy.stats", "pandas"),
        "torch._dynamo",
    ]
)
_STARTING = threading.Lock()


class Popen:
    """As much of `subprocess.Popen([python, "-c", code, ...])` as a study uses."""

    def __init__(self, command, env, cwd=None, stderr=None, **_):
        (requests, to_child), (from_child, replies) = (_CONTEXT.Pipe(duplex=False) for _ in "io")
        printed, prints = _CONTEXT.Pipe(duplex=False) if stderr else (None, None)
        arguments = (command[2], command[3:], dict(env), cwd, requests, replies, prints)
        self._process, self._polling = (
            _CONTEXT.Process(target=_run, args=arguments),
            threading.Lock(),
        )
        with _STARTING, mock.patch.dict(os.environ, PYTHONHASHSEED="0"):
            self._process.start()
        self.pid, self.returncode = self._process.pid, None
        self.stdin = os.fdopen(os.dup(to_child.fileno()), "w")
        self.stdout = os.fdopen(os.dup(from_child.fileno()))
        self.stderr = printed and os.fdopen(os.dup(printed.fileno()))
        for end in filter(None, (requests, to_child, from_child, replies, printed, prints)):
            end.close()

    def poll(self):
        with self._polling:
            self.returncode = self._process.exitcode
        return self.returncode

    def wait(self, timeout=None):
        start = time.monotonic()
        while self.poll() is None:
            if timeout is not None and time.monotonic() > start + timeout:
                raise subprocess.TimeoutExpired("a warm process", timeout)
            time.sleep(0.005)
        return self.returncode

    def kill(self):
        self._process.kill()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stdin.close(), self.stdout.close(), self.stderr and self.stderr.close(), self.wait()


def _run(code, arguments, environment, folder, requests, replies, prints):
    os.setsid()
    os.chdir(folder or ".")
    os.environ.clear(), os.environ.update(environment)
    os.dup2(requests.fileno(), 0), os.dup2(replies.fileno(), 1)
    requests.close(), replies.close()
    if prints:
        os.dup2(prints.fileno(), 2), prints.close()
    sys.stdout = io.TextIOWrapper(io.FileIO(1, "w", closefd=False), write_through=True)
    sys.argv = ["-c", *arguments]
    gc.freeze()
    exec(code, {"__name__": "__main__"})


def start(code, *arguments, cwd=None):
    """Some code in a process of its own."""
    command = [sys.executable, "-c", code, *map(str, arguments)]
    if IS_USED:
        return Popen(command, os.environ, cwd)
    return subprocess.Popen(command, cwd=cwd, stdout=subprocess.PIPE, text=True)


def output(process):
    """What it printed, once it has ended well."""
    with process:
        printed = process.stdout.read()
    assert process.returncode == 0, printed
    return printed


def run_script(path, cwd):
    """What a file prints, as the main module."""
    code = "import runpy, sys; runpy.run_path(sys.argv.pop(), run_name='__main__')"
    return output(start(code, path, cwd=cwd))
