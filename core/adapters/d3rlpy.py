"""d3rlpy's algorithms as policies."""

import contextlib
import io
from collections.abc import Iterator
from types import ModuleType

from stagewise.core.errors import require


@contextlib.contextmanager
def quiet_d3rlpy() -> Iterator[ModuleType]:
    """d3rlpy, without its import notice and log lines."""
    with contextlib.redirect_stderr(io.StringIO()):
        d3rlpy = require("d3rlpy", "rl")
    with contextlib.redirect_stdout(io.StringIO()):
        yield d3rlpy
