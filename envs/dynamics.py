"""The interface of a problem's ground truth."""

import copy
from abc import ABC, abstractmethod
from typing import Any, Self

import torch
from torch import Tensor

from stagewise.core.errors import StagewiseError
from stagewise.core.observation import Observation
from stagewise.core.seeding import Noise


class Dynamics(ABC):
    """A rule, a transition and a reward, each a batched function of explicit state and noise.

    Subclass it and pass an instance to `Simulator` to get environments, logging and evaluation for
    your own problem. Take all randomness from `noise`, draw the same amount whatever the actions,
    and do not change `state` in place. Tensors kept as attributes follow the simulator's device.
    """

    horizon: int
    covariates: int
    arms: int = 2
    exact: bool = False  # True promises that no policy beats `rule`
    stage_weights: Tensor | None = None  # each stage's true importance, if that has a meaning

    def initial(self, patients: int, noise: Noise) -> Tensor:
        """Baseline covariates `[n, p]`. Standard normal unless overridden."""
        return noise.normal(patients, self.covariates)

    @abstractmethod
    def rule(self, state: Observation) -> Tensor:
        """The oracle's treatment indices `[n]`."""

    @abstractmethod
    def reward(self, state: Observation, action: Tensor, best: Tensor, noise: Noise) -> Tensor:
        """This stage's rewards `[n]`. `best` is what `rule` returned for `state`."""

    @abstractmethod
    def transition(self, state: Observation, action: Tensor, noise: Noise) -> Tensor:
        """The next stage's covariates `[n, p]`."""

    def q_star(self, state: Observation) -> Tensor:
        """`[n, arms]`: expected reward from here on, of each treatment followed by optimal ones."""
        raise StagewiseError("This problem has no exact Q*. The presets delayed and smart do.")

    def lookahead(self, state: Observation) -> Tensor:
        """A reference rule that also counts the treatment's effect on later covariates."""
        return self.rule(state)

    def to(self, device: torch.device) -> Self:
        """A copy whose tensors are on `device`."""
        clone = copy.copy(self)
        vars(clone).update(_moved(vars(self), device))
        return clone


def _moved(value: Any, device: torch.device) -> Any:
    if isinstance(value, Tensor):
        return value.to(device)
    if isinstance(value, dict):
        return {key: _moved(item, device) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_moved(item, device) for item in value)
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(_moved(item, device) for item in value)
    return value
