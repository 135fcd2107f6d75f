"""A control's key `hide`: some covariates always read as their mean over the log."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from stagewise.core.adapters import as_policy
from stagewise.core.errors import NotApplicableError
from stagewise.core.observation import Observation
from stagewise.core.policy import Policy, guarded
from stagewise.offline_data import Dataset


def _readings(data: Dataset, names: Sequence[str]) -> Tensor:
    """`[p]` the mean of each hidden covariate, and NaN for the others."""
    is_hidden = torch.tensor([name in names for name in data.covariate_names])
    return data.covariates[data.mask].mean(dim=0).where(is_hidden, torch.nan)


def hidden_log(data: Dataset, names: Sequence[str]) -> Dataset:
    """The log from which such a control learns."""
    readings = _readings(data, names)
    shown = readings.isnan() | ~data.mask[..., None]
    return data.replace(covariates=data.covariates.where(shown, readings))


def hidden_from(policy: Any, data: Dataset, names: Sequence[str]) -> Policy:
    """A learned or a reference policy, which is shown of new patients what `hidden_log` shows."""
    if (policy := as_policy(policy)).privileged:
        raise NotApplicableError("This policy sees the true state, so nothing is hidden from it.")
    return _Hiding(policy, _readings(data, names))


class _Hiding(Policy):
    _trusted = True

    def __init__(self, policy: Policy, readings: Tensor) -> None:
        self._policy, self._readings = guarded(policy), readings
        self._stand_in_for(policy)

    def act(self, observation: Observation, memory: Any) -> tuple[Any, Any]:
        covariates = observation.covariates.where(self._readings.isnan(), self._readings)
        return self._policy.act(dataclasses.replace(observation, covariates=covariates), memory)

    def to(self, device: torch.device) -> Self:
        return type(self)(self._policy.to(device), self._readings.to(device))
