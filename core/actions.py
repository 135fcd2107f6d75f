"""How to check, sample and weigh a choice among arms. `Doses` has the same methods."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from numpy.typing import NDArray
from torch import Tensor

from stagewise.core.doses import Doses
from stagewise.core.errors import StagewiseError
from stagewise.core.masks import as_given, is_distribution, pick, sample
from stagewise.core.observation import one_hot
from stagewise.core.seeding import Noise


@dataclass(frozen=True)
class Arms:
    """A choice among `count` treatments. An action is an index, and a batch has shape `[n]`.

    A `choice` is what a policy returned: such indices, or `[n, count]` probabilities.
    """

    count: int

    def space(self) -> Any:
        """The Gymnasium space of one action."""
        return spaces.Discrete(self.count)

    def none(self, patients: int, device: torch.device) -> Tensor:
        """What stands for the last action before the first stage."""
        return torch.full((patients,), -1, device=device)

    def shaped(self, action: Any, patients: int, what: str = "actions") -> Tensor:
        """`action`, if it has the shape `[n]`."""
        if not isinstance(action, Tensor) or action.shape != (patients,):
            found = list(action.shape) if isinstance(action, Tensor) else type(action).__name__
            raise StagewiseError(f"Expected {what} as a tensor of shape {[patients]}, not {found}.")
        return action

    def are_valid(self, actions: NDArray[np.int64]) -> bool:
        """Whether `checked` would pass them, for a small part of its cost."""
        unsigned = actions.view(np.uint64)
        return bool(unsigned.item(unsigned.argmax()) < self.count)

    def checked(self, actions: Any, patients: int) -> Tensor:
        """What an environment was given, as a batch of actions."""
        if not isinstance(actions, Tensor):
            actions = np.array(actions)
            if actions.dtype.kind not in "biuf":
                raise StagewiseError(f"Actions must be treatment indices, not {actions!r}.")
            actions = torch.from_numpy(actions)
        if actions.shape != (patients,):
            raise StagewiseError(f"Expected {patients} actions, not shape {list(actions.shape)}.")
        indices = actions.long().clamp(0, self.count - 1)
        # Checking actions that are already on a GPU would make it wait, so those are only clamped.
        if actions.device.type == "cpu" and (indices != actions).any():
            raise StagewiseError(
                f"Actions are treatment indices 0 to {self.count - 1}, "
                f"not {actions[indices != actions][0].item()}."
            )
        return indices

    def draw(self, choice: Tensor, noise: Noise, patients: int) -> tuple[Tensor, Tensor]:
        """Each patient's pick, and `[n]` whether their choice was a valid one."""
        if choice.ndim == 1:
            picked = choice.long().clamp(0, self.count - 1)
            return picked, picked == choice
        return sample(choice, noise.uniform(patients)), is_distribution(choice)

    def admitted(self, picked: Tensor, allowed: Tensor | None, noise: Noise) -> Tensor:
        """What is really given: a forbidden pick is replaced by an allowed one at random."""
        if allowed is None:
            return picked
        return picked.where(pick(allowed, picked), sample(allowed, noise.uniform(len(picked))))

    def propensity(
        self, choice: Tensor, picked: Tensor, given: Tensor, allowed: Tensor | None
    ) -> Tensor | None:
        """`[n]` the chance of the treatment given; None if it was certain."""
        if choice.ndim == 1:
            if allowed is None:
                return None
            choice = one_hot(picked, self.count)
        chance = pick(as_given(choice, allowed), given).clamp(max=1)
        return chance if allowed is None else chance.where(allowed.sum(dim=1) > 1, 1)

    def invalid(self) -> StagewiseError:
        """The error for a policy whose output is neither treatments nor probabilities."""
        return StagewiseError(
            f"The policy returned something other than action indices 0 to {self.count - 1} "
            "or finite probabilities that sum to 1."
        )


Actions = Arms | Doses
