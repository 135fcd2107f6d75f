"""The settings of the paper's model."""

from dataclasses import dataclass
from typing import Literal

from stagewise.core.errors import StagewiseError
from stagewise.core.options import Count, Index, NonNegative, Options, Probability


@dataclass(frozen=True, kw_only=True)
class PaperSettings(Options):
    """The defaults are the preset `paper-tables`."""

    horizon: Count = 10  # stages
    covariates: Count = 20  # hidden ones included
    rule: Literal["linear", "nonlinear"] = "nonlinear"  # form of the optimal rule
    terms: Literal["sum", "product"] = "sum"  # how a nonlinear term joins its covariates
    shared: bool = False  # one rule and base term for all stages
    random_signs: bool = True  # False makes every coefficient of a sum rule positive
    important_stages: Index = 0  # stages with a large weight; 0 weights all alike
    effect: Literal["sign", "smooth"] = "sign"  # effect size: constant, or proportional to the rule
    base_scale: NonNegative = 0.1  # size of the covariates' own contribution to the reward
    reward_noise: NonNegative = 0.1  # sd of the reward noise that the stage weight scales
    stage_noise: NonNegative = 0.0  # sd of the reward noise that it does not scale
    transition_noise: NonNegative = 1.0  # multiplies the covariates' innovations
    hidden_covariates: Index = 0  # how many of the last covariates are never observed
    observation_noise: NonNegative = 0.0  # sd of the error on observed covariates
    dropout: Probability = 0.0  # chance of leaving after each stage

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.important_stages > self.horizon:
            raise StagewiseError(
                f"important_stages={self.important_stages} exceeds horizon={self.horizon}."
            )
        if self.hidden_covariates >= self.covariates:
            raise StagewiseError(
                f"hidden_covariates={self.hidden_covariates} leaves none of the "
                f"{self.covariates} covariates to observe."
            )
