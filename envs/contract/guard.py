"""Calling a researcher's dynamics on copies, so that nothing it does to a tensor reaches ours."""

import contextlib
import functools
from typing import Any

import torch
from torch import Tensor

from stagewise.core.devices import CPU
from stagewise.core.seeding import Noise, borrowed_global_rng
from stagewise.core.utilities.nested import map_tensors
from stagewise.core.utilities.reachable import reachable
from stagewise.envs.dynamics import Dynamics

HOOKS = {name for name, found in vars(Dynamics).items() if callable(found)} - {"reference_policies"}


class GuardedDynamics:
    """Stands in for `dynamics`, which may edit its inputs or reuse the tensors that it returned.

    With `seeds_globals`, the global generators of torch, NumPy and Python are seeded from `noise`
    for each call that is given one. Draws from them are then as repeatable as those from `noise`.
    """

    def __init__(self, dynamics: Dynamics, seeds_globals: bool = False) -> None:
        self._dynamics, self._seeds_globals = dynamics, seeds_globals

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # which copying and pickling ask for before there is any state
            raise AttributeError(name)
        return (
            functools.partial(self._call, name) if name in HOOKS else getattr(self._dynamics, name)
        )

    def to(self, device: torch.device) -> "GuardedDynamics":
        """On the CPU it stays the one object, which an oracle and a simulator then share."""
        tensors = (thing for thing in reachable(self._dynamics) if isinstance(thing, Tensor))
        if device == CPU and all(tensor.is_cpu for tensor in tensors):
            return self
        return GuardedDynamics(self._dynamics.to(device), self._seeds_globals)

    def _call(self, name: str, *arguments: Any) -> Any:
        seeded: Any = contextlib.nullcontext()
        if self._seeds_globals and isinstance(noise := arguments[-1], Noise):
            seeded = borrowed_global_rng(int(noise.uniform(1) * 2**24))
        with seeded:
            return _copied(getattr(self._dynamics, name)(*_copied(arguments)))


def _copied(value: Any) -> Any:
    return map_tensors(lambda tensor: tensor.detach().clone(), value)
