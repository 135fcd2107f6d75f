"""The loop of a run's process. `process.py` has the other end.

This process runs nothing itself, so a copy of it never lacks a thread that a run started. The
built-in agents leave no other trace, and share one copy. A researcher's code is loaded once in a
copy of its own, and each of its runs takes place in a copy of that. On a system without forks the
process runs the plans itself, and asks to be replaced around each run of a researcher's code.
"""

import contextlib
import json
import os
import queue
import random
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator
from typing import IO

import numpy as np

from stagewise.core.devices import kept_precision
from stagewise.core.errors import NotApplicableError
from stagewise.core.seeding import derive_seed, seed_globals
from stagewise.core.utilities.naming import provided
from stagewise.core.utilities.text import printable
from stagewise.core.utilities.tracebacks import own_line
from stagewise.evaluation.benchmark.plan import shipping
from stagewise.evaluation.benchmark.records.plans import RunPlan, read_plan
from stagewise.evaluation.benchmark.records.run import NOT_APPLICABLE
from stagewise.evaluation.benchmark.run.forks import (
    DiedError,
    Fork,
    Message,
    can_fork,
    has_forks,
    report_to,
    tell,
)
from stagewise.evaluation.benchmark.run.loading import load_code, provenance, run_plan, warm_up

_MOST_WARNINGS = 20  # different ones kept for a run
_LONGEST = 2000  # characters of an error or a warning
_MOST_COPIES = 8  # that wait, each with some code loaded
SPENT = "spent"  # in a reply: the process must be replaced
_RAN_IT = "ran it"  # in a reply: the process that loaded the code has run it too
UNUSED = "unused"  # a status: replace the process, and ask again


def failure(message: str, **details: str) -> Message:
    """The result of a run that did not finish."""
    return {"status": "failed", "error": message} | details


def died(status: object) -> Message:
    """The result of a run whose process ended."""
    return failure(f"The process died with exit status {status}.")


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
    report_to(lambda message: print(json.dumps(message), file=replies, flush=True))
    warnings.simplefilter("ignore")
    lines: queue.SimpleQueue[str] = queue.SimpleQueue()

    def listen() -> None:
        forward(requests, lines)
        if sys.platform != "win32" and os.getpgrp() == os.getpid():
            os.killpg(0, signal.SIGKILL)  # and with it whatever an agent started
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    copies, used = dict[str, Fork](), False
    while line := lines.get():
        plan = read_plan(line)
        answer = _outside if plan.code else _built_in
        if has_forks():
            if plan.code not in copies and len(copies) == _MOST_COPIES:
                copies.pop(next(iter(copies))).close()
            if plan.code not in copies:
                copies[plan.code] = Fork(answer)
            messages = _relayed(copies[plan.code], plan)
        else:
            messages = iter([{"status": UNUSED}]) if used and plan.code else answer(plan)
        used = True
        for message in messages:
            if message.pop(_RAN_IT, False):
                if plan.code in copies:
                    copies.pop(plan.code).close()
                else:
                    message[SPENT] = True
            tell(message)


def _built_in(plan: RunPlan) -> Iterator[Message]:
    with kept_precision(), contextlib.suppress(Exception):  # the run itself will report it
        load_code(plan)
    with kept_precision():
        yield from _run(plan)


def _outside(plan: RunPlan) -> Iterator[Message]:
    """Load the researcher's code here, and run it in a copy if that is safe."""
    _seed_everything(0)
    try:
        with kept_precision():
            sent = shipping.unpack(plan.cell_payload) if plan.cell_payload else {}
            with provided(sent):
                load_code(plan)
    except (Exception, SystemExit) as error:
        yield _failed(error) | {_RAN_IT: True}
        return
    with provided(sent):
        yield from _run_loaded(plan)


def _run_loaded(plan: RunPlan) -> Iterator[Message]:
    if can_fork():
        with contextlib.suppress(Exception):  # the run itself will report it
            warm_up(plan)
    if not can_fork():  # that too may have started a thread
        yield from (message | {_RAN_IT: "status" in message} for message in _run(plan))
        return
    with contextlib.closing(Fork(_run)) as copy:
        yield from _relayed(copy, plan)


def _relayed(copy: Fork, plan: RunPlan) -> Iterator[Message]:
    try:
        yield from copy.ask(plan)
    except DiedError as error:
        yield died(error) | {SPENT: True}  # replacing the process ends the run's helpers too


def _seed_everything(seed: int) -> None:
    """The global generators, and the entropy of NumPy's and Gymnasium's unseeded ones."""
    seed_globals(seed)
    vars(np.random.bit_generator)["randbits"] = random.Random(seed).getrandbits


def _run(plan: RunPlan) -> Iterator[Message]:
    yield {}  # the time limit starts
    _seed_everything(derive_seed(plan.seed, "process"))
    result: Message = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        warnings.simplefilter("ignore", ResourceWarning)
        try:
            result |= provenance(plan)
            result |= run_plan(plan).stated()
        except NotApplicableError as error:
            result |= {"status": NOT_APPLICABLE, "error": _brief(error)}
        except (Exception, SystemExit) as error:
            result |= _failed(error)
    said = dict.fromkeys(f"{one.category.__name__}: {_brief(one.message)}" for one in caught)
    yield result | {"warnings": list(said)[:_MOST_WARNINGS]}


def _failed(error: BaseException) -> Message:
    said, line = f"{type(error).__name__}: {_brief(error)}", printable(own_line(error))
    said += "" if line in said else f" ({line})"
    return failure(said, traceback=printable("".join(traceback.format_exception(error))))


def _brief(text: object) -> str:
    return printable(text)[:_LONGEST]
