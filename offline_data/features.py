"""Histories as standardised features, formed alike for learning and for acting."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stagewise.core.devices import CPU, require_memory
from stagewise.core.doses import Doses
from stagewise.core.observation import one_hot
from stagewise.offline_data.dataset import Dataset


def moments(values: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the reciprocal standard deviation of each column; 0 for a constant one."""
    if not len(values):
        return values.new_zeros(values.shape[1:]).double(), values.new_zeros(
            values.shape[1:]
        ).double()
    spread, mean = torch.std_mean(values.double(), dim=0, correction=0)
    return mean, torch.where(spread > 1e-12 * mean.abs(), 1 / spread, 0)


def treatment_code(action: Tensor, arms: int) -> Tensor:
    """`arms - 1` contrasts with treatment 0: for two arms, -1 or +1. No treatment (-1) gives 0."""
    indicators = one_hot(action, arms)
    return indicators[..., 1:] - indicators[..., :1]


def feature_names(names: Mapping[str, Any], stage: int, history: str) -> list[str]:
    """What each column of `Features.at(stage)` is, from `covariate_names` and `labels`."""
    found, (first, *others) = [], names["labels"]
    for earlier in range(stage, -1 if history == "full" else stage - 1, -1):
        when = "" if earlier == stage else f" at stage {earlier + 1}"
        found += [name + when for name in names["covariate_names"]]
        found += [f"treatment at stage {earlier} ({label} +1, {first} -1)" for label in others]
    return found


class Scaling(NamedTuple):
    """How each stage's covariates are standardised."""

    mean: Tensor  # [T, p]
    scale: Tensor  # [T, p]

    @classmethod
    def fit(cls, data: Dataset, pooled: bool = False) -> "Scaling":
        """Moments of each stage, or of all stages together."""
        if pooled:
            stages = [moments(data.covariates[data.mask])] * data.horizon
        else:
            stages = [moments(data.covariates[data.mask[:, t], t]) for t in range(data.horizon)]
        return cls(*map(torch.stack, zip(*stages, strict=True)))

    def encode(
        self, stage: int, covariates: Tensor, last_action: Tensor, arms: int | Doses
    ) -> Tensor:
        """The standardised covariates, then the previous treatment's contrasts or its doses."""
        kind = covariates.dtype
        standard = (covariates - self.mean[stage].to(kind)) * self.scale[stage].to(kind)
        if isinstance(arms, Doses):
            return torch.cat([standard, arms.to_unit(last_action.to(kind)) * (stage > 0)], dim=1)
        return torch.cat([standard, treatment_code(last_action, arms).to(kind)], dim=1)


class Features:
    """A dataset's histories, stage first. Padding is zero."""

    def __init__(self, data: Dataset, scaling: Scaling, full: bool = False) -> None:
        self.full = full
        self.mask = data.mask.T.contiguous()
        self.actions = data.actions.transpose(0, 1).contiguous()
        width = data.covariates.shape[2] + (data.doses.count if data.doses else data.arms - 1)
        require_memory(24 * self.mask.numel() * width, "Learning from this dataset")
        self.current = torch.empty(*self.mask.shape, width, dtype=torch.float64)  # [T, n, q]
        last = data._arrays().action_set.none(len(data), CPU)
        for stage, given in enumerate(self.actions):
            encoded = scaling.encode(
                stage, data.covariates[:, stage].double(), last, data.doses or data.arms
            )
            self.current[stage], last = encoded * self.mask[stage, :, None], given

    def at(self, stage: int) -> Tensor:
        """`[n, d]` for one stage. A full history runs from the latest stage back to the first."""
        if not self.full:
            return self.current[stage]
        return torch.cat([self.current[earlier] for earlier in range(stage, -1, -1)], dim=1)

    def units(self, scaling: Scaling, stage: int) -> tuple[Tensor, Tensor]:
        """The mean and scale of each column of `at(stage)`."""
        codes = self.current.shape[2] - scaling.mean.shape[1]
        stages = list(range(stage, -1, -1)) if self.full else [stage]
        mean = torch.nn.functional.pad(scaling.mean[stages], (0, codes))
        scale = torch.nn.functional.pad(scaling.scale[stages], (0, codes), value=1)
        return mean.flatten(), scale.flatten()

    @property
    def width(self) -> int:
        """The number of features at the last stage."""
        return self.current.shape[2] * (len(self.current) if self.full else 1)

    def stacked(self) -> Tensor:
        """`[T, n, width]` in float32, with the shorter histories of early stages padded."""
        require_memory(12 * self.mask.numel() * self.width, "The full history of this dataset")
        stack = torch.zeros(*self.mask.shape, self.width, dtype=torch.float32)
        for stage in range(len(stack)):
            features = self.at(stage)
            stack[stage, :, : features.shape[1]] = features
        return stack
