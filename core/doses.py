"""Bounded, continuous actions: one dose or several."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from numpy.typing import NDArray
from torch import Tensor

from stagewise.core.errors import NotApplicableError, StagewiseError
from stagewise.core.seeding import Noise
from stagewise.core.sizes import check_sizes


@dataclass(frozen=True, init=False)
class Doses:
    """The range of each of d doses. An action is d numbers, and a batch has shape `[n, d]`.

    Args:
        low, high: the bounds, as numbers for one dose or as sequences for several.
        names: what each dose is of.
    """

    low: tuple[float, ...]
    high: tuple[float, ...]
    names: tuple[str, ...]

    def __init__(self, low: Any, high: Any, names: Sequence[str] | None = None) -> None:
        try:
            bounds = np.array(np.broadcast_arrays(*np.atleast_1d(low, high)), dtype=np.float64)
        except (TypeError, ValueError):
            bounds = np.zeros(0)
        if (
            bounds.ndim != 2
            or not bounds.size
            or not (np.isfinite(bounds).all() and (bounds[0] < bounds[1]).all())
        ):
            raise StagewiseError(
                f"Doses need finite bounds, each low below its high, not {low!r} and {high!r}."
            )
        count = bounds.shape[1]
        check_sizes(arms=count)
        if names is None:
            names = ["dose"] if count == 1 else [f"dose_{number + 1}" for number in range(count)]
        names = [names] if isinstance(names, str) else list(map(str, names))
        if len(set(names)) != count or len(names) != count:
            raise StagewiseError(f"{count} doses need as many different names, not {names}.")
        for name, values in zip(("low", "high", "names"), (*bounds.tolist(), names), strict=True):
            object.__setattr__(self, name, tuple(values))

    def __str__(self) -> str:
        ranges = zip(self.names, self.low, self.high, strict=True)
        return ", ".join(f"{name} from {low:g} to {high:g}" for name, low, high in ranges)

    @property
    def count(self) -> int:
        """The number of doses, d."""
        return len(self.low)

    @property
    def volume(self) -> float:
        """The product of the ranges' lengths: 1 over the uniform density."""
        return math.prod(high - low for low, high in zip(self.low, self.high, strict=True))

    def bounds(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """`low` and `high` as `[d]` tensors beside `like`. A GPU makes them without a transfer.

        Args:
            like: a tensor whose device and type they take.
        """
        low, high = (
            torch.stack([like.new_full((), end) for end in ends]) for ends in (self.low, self.high)
        )
        return low, high

    def clip(self, dose: Tensor) -> Tensor:
        """`[..., d]` doses, moved into their ranges.

        Args:
            dose: doses in their own units.
        """
        return (
            dose.clamp(self.low[0], self.high[0])
            if self.count == 1
            else dose.clamp(*self.bounds(dose))
        )

    def to_unit(self, dose: Tensor) -> Tensor:
        """`[..., d]` doses on a scale from -1 to 1, as most RL code wants them.

        Args:
            dose: doses in their own units.
        """
        low, high = self.bounds(dose)
        return 2 * (dose - low) / (high - low) - 1

    def from_unit(self, unit: Tensor) -> Tensor:
        """The inverse of `to_unit`. It takes -1 and 1 to the bounds exactly.

        Args:
            unit: doses on the scale from -1 to 1.
        """
        return torch.lerp(*self.bounds(unit), (unit + 1) / 2)

    def fits(self, other: "Doses | None") -> bool:
        """Whether `other` has the same ranges, whatever its names.

        Args:
            other: other ranges, or None.
        """
        return other is not None and all(
            np.array_equal(np.array(mine, np.float32), np.array(theirs, np.float32))
            for mine, theirs in ((self.low, other.low), (self.high, other.high))
        )

    # What follows is the interface that `Arms` has too. A `choice` is what a policy returned: doses
    # or a `DoseDistribution`.

    def space(self) -> Any:
        """The Gymnasium space of one action."""
        return spaces.Box(np.array(self.low, np.float32), np.array(self.high, np.float32))

    def none(self, patients: int, device: torch.device) -> Tensor:
        """What stands for the last action before the first stage: zeros.

        Args:
            patients: the number of patients, n.
            device: a torch device.
        """
        return torch.zeros(patients, self.count, device=device, dtype=torch.float32)

    def shaped(self, action: Any, patients: int, what: str = "actions") -> Tensor:
        """`action` as `[n, d]` in float32. One dose may come as `[n]`.

        Args:
            action: a batch of doses.
            patients: the number of patients, n.
            what: what an error should call them.
        """
        shapes = [(patients, self.count), *[(patients,)] * (self.count == 1)]
        if not isinstance(action, Tensor) or action.shape not in shapes:
            found = list(action.shape) if isinstance(action, Tensor) else type(action).__name__
            raise StagewiseError(
                f"Expected {what} as doses of shape {list(shapes[0])}, not {found}."
            )
        return action.float().reshape(shapes[0])

    def are_valid(self, actions: NDArray[np.float32]) -> bool:
        """Whether `checked` would pass them, for a small part of its cost.

        Args:
            actions: doses of the right shape.
        """
        return math.isfinite(actions.item(actions.argmax()) - actions.item(actions.argmin()))

    def checked(self, actions: Any, patients: int) -> Tensor:
        """What an environment was given, as a batch of actions. They are not yet clipped.

        Args:
            actions: an array, tensor or list of doses.
            patients: the number of patients, n.
        """
        if not isinstance(actions, Tensor):
            actions = np.array(actions)
            if actions.dtype.kind not in "biuf":
                raise StagewiseError(f"Actions must be doses, not {actions!r}.")
            actions = torch.from_numpy(actions)
        actions = self.shaped(actions.detach(), patients)
        if actions.is_cpu and not actions.isfinite().all():  # looking would make a GPU wait
            raise StagewiseError("A dose must be a finite number, not NaN or infinite.")
        return actions

    def draw(self, choice: Any, noise: Noise, patients: int) -> tuple[Tensor, Tensor]:
        """Each patient's pick, and `[n]` whether their choice was a valid one.

        Args:
            choice: what a policy returned: doses, or a `DoseDistribution`.
            noise: the source of all randomness.
            patients: the number of patients, n.
        """
        picked = self.sampled(choice, noise, patients)
        return picked.nan_to_num(), picked.isfinite().all(dim=1)

    def sampled(self, choice: Any, noise: Noise, patients: int) -> Tensor:
        """`[n, d]` the doses that a policy returned, or a draw from its distribution.

        Args:
            choice: what a policy returned: doses, or a `DoseDistribution`.
            noise: the source of all randomness.
            patients: the number of patients, n.
        """
        if not isinstance(choice, Tensor):
            choice = choice.quantile(noise.uniform(patients, self.count).clamp(min=2.0**-25))
        return self.shaped(choice, patients, "a policy's output")

    def admitted(self, picked: Tensor, allowed: Tensor | None, noise: Noise) -> Tensor:
        """What is really given: a dose out of range is clipped.

        Args:
            picked: `[n, d]` the doses that a policy chose.
            allowed: unused, since doses have no mask.
            noise: unused, since clipping is not random.
        """
        return self.clip(picked)

    def propensity(
        self, choice: Any, picked: Tensor, given: Tensor, allowed: Tensor | None
    ) -> Tensor:
        """`[n]` the density of the dose given; NaN if it has none, being certain or clipped.

        Args:
            choice: what a policy returned: doses, or a `DoseDistribution`.
            picked: `[n, d]` the doses that were drawn from it.
            given: `[n, d]` those doses after clipping.
            allowed: unused, since doses have no mask.
        """
        if isinstance(choice, Tensor):
            return torch.full_like(given[:, 0], math.nan)
        return choice.log_density(given).exp().where((picked == given).all(dim=1), math.nan)

    def invalid(self) -> StagewiseError:
        """The error for a policy whose output is no action."""
        return StagewiseError("The policy returned a NaN or infinite dose.")


def needs_arms(what: str, otherwise: str = "") -> NotApplicableError:
    """The error for something that cannot take doses, with the remedy."""
    return NotApplicableError(
        f"{what} is for a choice among arms, not for continuous doses. Give the problem the "
        f"setting doses=K (--set doses=K) to turn its range into K even arms{otherwise}."
    )
