"""The interface of a problem's ground truth."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from stagewise.core.errors import StagewiseError
from stagewise.core.masks import only_allowed
from stagewise.core.observation import Observation
from stagewise.core.seeding import Noise


class Outcome(NamedTuple):
    """What `Dynamics.advance` returns."""

    reward: Tensor  # [n]
    covariates: Tensor  # [n, p] at the next stage; ignored after the last
    ended: Tensor | None = None  # [n] whose episode ends now; None if nobody's can


class Dynamics:
    """A rule, a transition and a reward, each a batched function of explicit state and noise.

    Subclass it and pass an instance to `Simulator` to get environments, logging and evaluation for
    your own problem. Define `rule` or `q_star`, and either `reward` and `transition` or `advance`.
    Take all randomness from `noise`, draw the same amount whatever the actions, and do not change
    `state` in place. Tensors kept as attributes follow the simulator's device.
    """

    horizon: int
    covariates: int
    arms: int = 2
    exact: bool = False  # True promises that no policy beats `rule`
    stage_weights: Tensor | None = None  # each stage's true importance, if that has a meaning
    covariate_names: Sequence[str] | None = None
    treatment_names: Sequence[str] | None = None
    unobserved_columns: Sequence[int] = ()  # covariates that only the oracle sees
    # [2, p] a typical centre and spread, for the `confounded` behaviour; None means 0 and 1.
    covariate_moments: Tensor | None = None

    _observation_noise = 0.0  # sd of the error on observed covariates
    _dropout = 0.0  # chance of leaving after each stage
    # Every stage follows one law, and draws noise as `[patients]` vectors only. Patients at
    # different stages can then step together, and those who have ended can be left out.
    _stationary = False
    _instance: dict[str, Any] | None = (
        None  # what tells this problem's rules from others of its class
    )
    _gap: float | None = None  # the optimal value less the random policy's, if known exactly

    def initial(self, patients: int, noise: Noise) -> Tensor:
        """Baseline covariates `[n, p]`. Standard normal unless overridden."""
        return noise.normal(patients, self.covariates)

    def allowed_treatments(self, state: Observation) -> Tensor | None:
        """`[n, arms]` booleans, or None for all. They become `state.allowed`."""
        return None

    def rule(self, state: Observation) -> Tensor:
        """The oracle's treatment indices `[n]`. By default, the best allowed one under `q_star`."""
        return only_allowed(self.q_star(state), state.allowed).argmax(dim=1)

    def reward(self, state: Observation, action: Tensor, best: Tensor, noise: Noise) -> Tensor:
        """This stage's rewards `[n]`. `best` is what `rule` returned for `state`."""
        raise StagewiseError(f"{type(self).__name__} must define reward, or advance.")

    def transition(self, state: Observation, action: Tensor, noise: Noise) -> Tensor:
        """The next stage's covariates `[n, p]`."""
        raise StagewiseError(f"{type(self).__name__} must define transition, or advance.")

    def advance(self, state: Observation, action: Tensor, best: Tensor, noise: Noise) -> Outcome:
        """One whole stage. Override it if episodes end, or rewards depend on the next state."""
        reward = self.reward(state, action, best, noise)
        last = state.stage + 1 == self.horizon
        return Outcome(reward, state.covariates if last else self.transition(state, action, noise))

    def q_star(self, state: Observation) -> Tensor:
        """`[n, arms]`: expected reward from here on, of each treatment followed by optimal ones."""
        raise StagewiseError(
            f"This problem has no exact Q*: {type(self).__name__} does not define q_star."
        )

    def lookahead(self, state: Observation) -> Tensor:
        """A reference rule that also counts the treatment's effect on later covariates."""
        return self.rule(state)

    def source_behavior(self, state: Observation) -> Tensor:
        """`[n, arms]` probabilities with which the problem's authors logged it."""
        raise StagewiseError(
            f"{type(self).__name__} does not define source_behavior. Choose another behavior."
        )

    def to(self, device: torch.device) -> Self:
        """A copy whose tensors are on `device`."""
        clone = copy.copy(self)
        vars(clone).update(_moved(vars(self), device))
        return clone

    def _regrets(self, state: Observation) -> Tensor:
        """`[n, arms]` V* less Q*: exactly 0 for any treatment that ties with the best."""
        return regrets(self.q_star(state), state.allowed)

    def _advantages(self, state: Observation) -> Tensor | None:
        """`[n, arms]` Q less V of the random policy, if `_gap` is known."""
        return None

    def _pack(self, covariates: Tensor) -> Tensor:
        """Patients in the form that is cheapest to store and to pick rows from."""
        return covariates

    def _unpack(self, packed: Tensor) -> Tensor:
        return packed


def regrets(values: Tensor, allowed: Tensor | None) -> Tensor:
    """`[..., arms]` shortfalls from the best allowed value. Rounding error counts as 0."""
    best = only_allowed(values, allowed).amax(dim=-1, keepdim=True)
    shortfall = best - values
    counts = shortfall > 4 * torch.finfo(torch.float32).eps * best.abs()
    return shortfall.where(counts if allowed is None else counts & allowed, 0)


def _moved(value: Any, device: torch.device) -> Any:
    if isinstance(value, Tensor | Dynamics):
        return value.to(device)
    if isinstance(value, dict):
        return {key: _moved(item, device) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_moved(item, device) for item in value)
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(_moved(item, device) for item in value)
    return value
