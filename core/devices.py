"""Choosing a device, and staying within its memory and threads."""

import contextlib
import functools
import warnings
from collections.abc import Iterator
from pathlib import Path

import psutil
import torch

from stagewise.core.errors import StagewiseError, TooLargeError, unknown

CPU = torch.device("cpu")
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def resolve_device(device: str | torch.device = "auto") -> torch.device:
    """The torch device for `auto`, `cpu`, `cuda`, `cuda:N` or `mps`, if this machine has it."""
    name = str(device)
    kind, _, index = name.partition(":")
    if name == "cpu":
        return CPU
    found = {"cuda": torch.cuda.device_count(), "mps": int(torch.backends.mps.is_available())}
    if name == "auto":
        best = next((kind for kind, count in found.items() if count), None)
        if best and (fault := _fault(best)):
            message = f"The {best} GPU is listed but cannot run ({fault}). Using the CPU."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            return CPU
        return torch.device(best or "cpu")
    if kind not in found or not (index or "0").isdigit():
        raise unknown("device", name, ["auto", "cpu", *found])
    if int(index or 0) >= found[kind]:
        raise StagewiseError(
            f"Device {name!r} is not available: torch finds {found[kind]} {kind} GPUs on this "
            "machine. Use device 'cpu' or 'auto'."
        )
    if fault := _fault(name):
        raise StagewiseError(f"Device {name!r} cannot run ({fault}). Use device 'cpu' or 'auto'.")
    return torch.device(name)


@functools.cache
def _fault(name: str) -> str:
    """Why a kernel fails there, as with a card that this build of torch does not support."""
    try:
        torch.ones(2, device=name).mul(2).sum().item()
    except Exception as error:
        return str(error).strip().partition("\n")[0][:200] or type(error).__name__
    return ""


@contextlib.contextmanager
def kept_precision() -> Iterator[None]:
    """Put torch's float32 precision back as it was found. Importing d3rlpy turns TF32 on."""
    products, convolutions = torch.get_float32_matmul_precision(), torch.backends.cudnn.allow_tf32
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(products)
        torch.backends.cudnn.allow_tf32 = convolutions


@contextlib.contextmanager
def in_float32() -> Iterator[None]:
    """With torch's usual default type, whatever a researcher's module sets before or within."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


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
