"""Calling a researcher's policy: on copies of its inputs, placed where its state lives."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stagewise.core.devices import CPU
from stagewise.core.distributions import DoseDistribution
from stagewise.core.errors import StagewiseError
from stagewise.core.observation import Observation
from stagewise.core.utilities.nested import map_tensors
from stagewise.core.utilities.reachable import reachable

Method = Callable[[Observation, Any], tuple[Any, Any]]


class Guard:
    """Calls on behalf of `holder`. Unless `device` is given, it is that of the holder's tensors."""

    def __init__(self, holder: Any, device: torch.device | None = None) -> None:
        self._holder, self._device = holder, device
        self._settled = device is not None

    def call(self, method: Method, seen: Observation, memory: Any) -> tuple[Any, Any]:
        """`method(seen, memory)`, with its first result as a tensor beside `seen`."""
        here = seen.covariates.device
        if self._device is None:
            self._device = _home(self._holder)
        tried = self._device
        try:
            returned = method(_copy(seen, tried), memory)
        except (RuntimeError, TypeError) as error:
            # Its state may be out of sight, or it may hold tensors that it does not act with.
            other = here if tried == CPU else CPU
            if self._settled or other == tried or not _about_devices(error):
                raise
            returned = method(_copy(seen, other), memory)
            self._device = other
        if not (isinstance(returned, tuple | list) and len(returned) == 2):
            raise StagewiseError(
                f"A policy's act and scores must return a pair: its result and its memory, "
                f"which may be None. It returned a {type(returned).__name__}."
            )
        result, memory = returned
        if seen.doses is not None and isinstance(
            result, DoseDistribution | torch.distributions.Distribution
        ):
            return map_tensors(lambda part: _as_tensor(part, here), result), memory
        return _as_tensor(result, here), memory


def _home(holder: Any) -> torch.device:
    if not (torch.cuda.is_initialized() or torch.backends.mps.is_available()):
        return CPU
    devices = (thing.device for thing in reachable(holder) if isinstance(thing, Tensor))
    return next((device for device in devices if device != CPU), CPU)


def _about_devices(error: Exception) -> bool:
    return any(word in str(error).lower() for word in ("device", "cuda", "mps"))


def _copy(seen: Observation, device: torch.device) -> Observation:
    return map_tensors(lambda tensor: tensor.to(device, copy=True), seen)


def _as_tensor(result: Any, device: torch.device) -> Tensor:
    if not isinstance(result, Tensor):
        try:
            result = torch.from_numpy(np.array(result))
        except (TypeError, ValueError, RuntimeError) as error:
            raise StagewiseError(
                "A policy must return treatment indices, probabilities or doses, as a tensor or an "
                f"array, not {type(result).__name__}."
            ) from error
    too_wide = result.dtype == torch.float64 and device != CPU  # MPS has no float64
    return (result.float() if too_wide else result).detach().to(device, copy=True)
