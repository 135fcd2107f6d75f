"""Choosing a device, and staying within its memory and threads."""

import contextlib
import functools
import subprocess
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil
import torch

from stagewise.core.errors import StagewiseError, TooLargeError, unknown

CPU = torch.device("cpu")
WITHOUT_FLOAT64 = {"mps"}
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
_USUAL_GPU = 8 << 30  # bytes, for a device that does not say
_NOTED: set[str] = set()  # the GPUs whose fault has been told of


def resolve_device(device: str | torch.device = "auto", apart: bool = False) -> torch.device:
    """The torch device for `auto`, `cpu`, `cuda`, `cuda:N` or `mps`, if this machine has it.

    A GPU is tried before it is used. With `apart` another process does that, so that this one
    neither starts CUDA nor holds any of the GPU's memory.
    """
    name = str(device)
    kind, _, index = name.partition(":")
    if name == "cpu":
        return CPU
    found = listed_gpus()
    if name == "auto":
        return _best_device(next((kind for kind, count in found.items() if count), "cpu"), apart)
    if kind not in found or not (index or "0").isdigit():
        raise unknown("device", name, ["auto", "cpu", *found])
    if int(index or 0) >= found[kind]:
        raise StagewiseError(
            f"Device {name!r} is not available: torch finds {found[kind]} {kind} GPUs on this "
            "machine. Use device 'cpu' or 'auto'."
        )
    if fault := (_fault_apart if apart else _fault)(name):
        raise StagewiseError(f"Device {name!r} cannot run ({fault}). Use device 'cpu' or 'auto'.")
    return torch.device(name)


def listed_gpus() -> dict[str, int]:
    """How many GPUs of each kind torch lists. Asking does not start CUDA."""
    return {"cuda": torch.cuda.device_count(), "mps": int(torch.backends.mps.is_available())}


def _best_device(name: str, apart: bool) -> torch.device:
    if name == "cpu" or not (fault := (_fault_apart if apart else _fault)(name)):
        return torch.device(name)
    if name not in _NOTED:
        _NOTED.add(name)
        message = f"The {name} GPU is listed but cannot run ({fault}). Using the CPU."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return CPU


@functools.cache
def _fault_apart(name: str) -> str:
    code = "import sys, torch; torch.ones(2, device=sys.argv[1]).mul(2).sum().item()"
    done = subprocess.run([sys.executable, "-P", "-c", code, name], capture_output=True)
    said = [line for line in done.stderr.decode(errors="replace").splitlines() if "Error" in line]
    if not done.returncode:
        return ""
    return said[-1][:200] if said else f"exit status {done.returncode}"


@functools.cache
def _fault(name: str) -> str:
    """Why a kernel fails there, as with a card that this build of torch does not support."""
    try:
        with warnings.catch_warnings(action="ignore"):  # torch's own would say the same
            torch.ones(2, device=name).mul(2).sum().item()
    except Exception as error:
        return str(error).strip().partition("\n")[0][:200] or type(error).__name__
    return ""


def memory_of(device: torch.device) -> int:
    """A GPU's memory in bytes."""
    if device.type == "cuda" and torch.cuda.is_initialized():
        return int(torch.cuda.get_device_properties(device).total_memory)
    return int(torch.mps.recommended_max_memory()) if device.type == "mps" else _USUAL_GPU


@contextlib.contextmanager
def kept_precision() -> Iterator[None]:
    """Put torch's float32 precision back as it was found. Importing d3rlpy turns TF32 on.

    Since torch 2.9 each backend also has an `fp32_precision`. Once one is set, the older settings
    may refuse to be read. They are then still at their defaults.
    """
    backends, products, convolutions = torch.backends, "highest", True
    with contextlib.suppress(RuntimeError):
        products = torch.get_float32_matmul_precision()
    with contextlib.suppress(RuntimeError):
        convolutions = backends.cudnn.allow_tf32
    holders: list[Any] = [backends.cuda.matmul, getattr(backends.mkldnn, "matmul", None)]
    holders += [getattr(backends.cudnn, name, None) for name in ("conv", "rnn")]
    newer = [(one, one.fp32_precision) for one in holders if hasattr(backends, "fp32_precision")]
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(products)
        backends.cudnn.allow_tf32 = convolutions
        for holder, precision in newer:
            holder.fp32_precision = precision


@contextlib.contextmanager
def in_float32() -> Iterator[None]:
    """With torch's usual default type, whatever a researcher's module sets before or within."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


@contextlib.contextmanager
def repeatable() -> Iterator[None]:
    """Have a GPU add up in one order, where it would otherwise use atomic operations."""
    settings: Any = torch.utils.deterministic
    before = (torch.get_deterministic_debug_mode(), settings.fill_uninitialized_memory)
    torch.set_deterministic_debug_mode(before[0] or "warn")
    settings.fill_uninitialized_memory = False
    try:
        yield
    finally:
        torch.set_deterministic_debug_mode(before[0])
        settings.fill_uninitialized_memory = before[1]


def require_memory(size: float, what: str) -> None:
    """Refuse, before anything is allocated, work that needs `size` bytes which are not free."""
    free = psutil.virtual_memory().available
    with contextlib.suppress(OSError, ValueError):
        free = min(free, int(_CONTAINER_LIMIT.read_text()))
    if size > free:
        raise TooLargeError(
            f"{what} needs about {size / 2**30:,.1f} GiB of memory, "
            f"but {free / 2**30:,.1f} GiB is free."
        )


@contextlib.contextmanager
def one_thread() -> Iterator[int]:
    """Run torch on one thread, so sums add up in one order. Yields the count it had before."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield threads
    finally:
        torch.set_num_threads(threads)
