"""Copies of a warm process, so that code starts afresh without paying for its imports again."""

import json
import multiprocessing
import sys
from collections.abc import Callable, Iterator
from typing import Any

import psutil
import torch

from stagewise.evaluation.benchmark.records.plans import RunPlan, read_plan

Message = dict[str, Any]
Answer = Callable[[RunPlan], Iterator[Message]]  # its last message has a `status`
_POLL_SECONDS = 0.1
_PARENT: list[Callable[[Message], object]] = []  # how this process sends a message, if it does


def report_to(send: Callable[[Message], object]) -> None:
    """Say how `tell` reaches the process above this one."""
    _PARENT[:] = [send]


def tell(message: Message) -> None:
    """Send a message from the middle of a run. Each process above passes it on."""
    for send in _PARENT:
        send(message)


def has_forks() -> bool:
    """Whether this system has them. Windows does not, and macOS's libraries do not survive one."""
    return sys.platform == "linux"


def can_fork() -> bool:
    """Whether a copy of this process would work, whatever code it has run.

    Neither CUDA nor a thread survives a fork. With a GPU, a backward pass starts threads too.
    """
    return has_forks() and psutil.Process().num_threads() == 1 and not torch.cuda.is_initialized()


class DiedError(Exception):
    """A copy ended without an answer. The argument is its exit status."""


class Fork:
    """A copy of this process as it is now, which answers plans by `answer`."""

    def __init__(self, answer: Answer) -> None:
        self._pipe, theirs = multiprocessing.Pipe()
        context = multiprocessing.get_context("fork")
        self._process = context.Process(target=_serve, args=(answer, theirs))
        self._process.start()
        theirs.close()

    def ask(self, plan: RunPlan) -> Iterator[Message]:
        """Its messages about one plan."""
        self._pipe.send_bytes(plan.as_line().encode())
        message: Message = {}
        while "status" not in message:
            yield (message := self._next())

    def close(self) -> None:
        """End it."""
        self._process.kill()
        self._process.join()
        self._pipe.close()

    def _next(self) -> Message:
        while True:  # a helper that it started may hold the pipe open after its death
            alive = self._process.is_alive()
            try:
                if self._pipe.poll(_POLL_SECONDS):
                    return json.loads(self._pipe.recv_bytes())
            except (EOFError, OSError):
                alive = False
            if not alive:
                self._process.join()
                raise DiedError(self._process.exitcode)


def _serve(answer: Answer, pipe: Any) -> None:
    report_to(lambda message: pipe.send_bytes(json.dumps(message).encode()))
    while True:
        for message in answer(read_plan(pipe.recv_bytes())):
            tell(message)
