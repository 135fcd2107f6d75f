"""Starting the process of a study's runs.

This is apart from `evaluation`, and imports no library, so that the command can start one first.
Parent and child then import torch at the same time.
"""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator

_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "TORCHINDUCTOR_COMPILE_THREADS",
)
_SETTINGS = dict.fromkeys(_THREAD_LIMITS, "1") | {
    # Runs are forked after their imports, which neither a thread nor CUDA's driver would survive.
    "JE_ARROW_MALLOC_CONF": "background_thread:false",  # importing pandas would start one
    "PYTORCH_NVML_BASED_CUDA_CHECK": "1",  # or `torch.cuda.is_available` starts the driver
    "PYTHONHASHSEED": "0",  # which the order of a set of strings follows
    "PYTHONIOENCODING": "utf-8:backslashreplace",  # Windows would give a pipe its code page
    "PYTHONUNBUFFERED": "1",  # or what a run printed would be lost when its process is ended
}
# A Dask nanny sets this. It makes glibc hand each stage's tensors back to the system.
_TRIMS = "MALLOC_TRIM_THRESHOLD_"
_SERVE = (  # collecting garbage would only slow the imports
    "import gc, sys; sys.path[:] = sys.argv[1:]; gc.disable(); "
    "from stagewise.evaluation.benchmark.run.worker import serve; gc.freeze(); gc.enable(); serve()"
)
_waiting: list["subprocess.Popen[str]"] = []


def launch() -> "subprocess.Popen[str]":
    """A single-threaded child that serves runs on its standard input and output.

    Whatever those print is on its standard error.
    """
    with contextlib.suppress(IndexError):
        return _waiting.pop()
    inherited = {name: value for name, value in os.environ.items() if name != _TRIMS}
    return subprocess.Popen(
        [sys.executable, "-c", _SERVE, *sys.path],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=inherited | _SETTINGS,
        start_new_session=True,  # Ctrl-C is the parent's to handle
    )


@contextlib.contextmanager
def head_start() -> Iterator[None]:
    """Start now the child that the next `launch` returns. If none does, it is ended."""
    _waiting.append(launch())
    try:
        yield
    finally:
        while _waiting:
            with _waiting.pop() as unused:
                unused.kill()
