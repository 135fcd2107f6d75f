"""Explicit, independent streams of randomness."""

import contextlib
import hashlib
import random
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stagewise.core.devices import CPU
from stagewise.core.utilities.options import Index, check

UNIFORM_STEPS = 2**24  # a float32 uniform draw is a whole number of 1 / UNIFORM_STEPS


def derive_seed(seed: int, *purpose: str | int) -> int:
    """A 32-bit seed for one purpose, unrelated to those derived for any other."""
    text = "/".join(map(str, (check("seed", seed, Index), *purpose)))
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:4], "big")


class Noise:
    """A seeded stream of random tensors on one device.

    Args:
        seed: fixes the stream.
        device: where its tensors are made.
    """

    def __init__(self, seed: int, device: torch.device = CPU) -> None:
        self.device = device
        self._generator = torch.Generator(device).manual_seed(seed)

    def normal(self, *shape: int) -> Tensor:
        """Standard normals. A `[patients, columns]` draw is stored column by column, for speed.

        Args:
            shape: the size of each axis.
        """
        if len(shape) == 2:
            return self._draw_normal(shape[::-1]).T
        return self._draw_normal(shape)

    def uniform(self, *shape: int) -> Tensor:
        """Uniform draws on [0, 1).

        Args:
            shape: the size of each axis.
        """
        return torch.rand(shape, generator=self._generator, device=self.device, dtype=torch.float32)

    def _draw_normal(self, shape: tuple[int, ...]) -> Tensor:
        return torch.randn(
            shape, generator=self._generator, device=self.device, dtype=torch.float32
        )


class HostNoise(Noise):
    """The CPU's draws, sent to a device. A GPU's own generator differs from card to card."""

    def __init__(self, seed: int, device: torch.device) -> None:
        self.device, self._host = device, Noise(seed)

    def normal(self, *shape: int) -> Tensor:
        return self._sent(self._host.normal(*shape))

    def uniform(self, *shape: int) -> Tensor:
        return self._sent(self._host.uniform(*shape))

    def _sent(self, draws: Tensor) -> Tensor:
        if self.device.type == "cuda":  # from pinned memory, the copy does not wait for the GPU
            return draws.pin_memory().to(self.device, non_blocking=True)
        return draws.to(self.device)


def assign_folds(patients: int, folds: int, seed: int) -> Tensor:
    """A fold number for each patient; the folds differ in size by one at most."""
    order = np.random.default_rng(derive_seed(seed, "folds")).permutation(patients)
    return torch.from_numpy(order % folds)


def seed_globals(seed: int) -> None:
    """Seed the global generators of Python, NumPy and torch."""
    random.seed(seed)
    np.random.seed(seed)
    torch.manual_seed(seed)


@contextlib.contextmanager
def borrowed_global_rng(seed: int) -> Iterator[Callable[[], bool]]:
    """Seed the global generators for code that insists on them, then put them back as found.

    It yields a function that tells whether anything has drawn from them since.
    """
    python_state, numpy_state = random.getstate(), np.random.get_state()
    # Reading a GPU's generator would start CUDA, which a run on the CPU must not.
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    apple = range(torch.backends.mps.is_available())
    fork = torch.random.fork_rng
    with fork(devices=gpus, device_type="cuda"), fork(devices=apple, device_type="mps"):
        # Only those that are put back: `torch.manual_seed` would replace the seed that waits for a
        # GPU which has not started.
        random.seed(seed)
        np.random.seed(seed)
        for generator in (torch.default_generator, *torch.cuda.default_generators[: len(gpus)]):
            generator.manual_seed(seed)
        if apple:
            torch.mps.manual_seed(seed)
        seeded = _global_state(gpus)
        try:
            yield lambda: _global_state(gpus) != seeded
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)


def _global_state(gpus: range) -> list[Any]:
    of_torch = [torch.get_rng_state(), *map(torch.cuda.get_rng_state, gpus)]
    _, words, *position = np.random.get_state()
    arrays = [np.asarray(words), *(state.numpy() for state in of_torch)]
    return [random.getstate(), position, *(array.tobytes() for array in arrays)]


def instance_stream(seed: int, *purpose: str | int) -> np.random.Generator:
    """The generator behind one part of a problem instance, whatever its other parts draw."""
    return np.random.default_rng(derive_seed(seed, "instance", *purpose))
