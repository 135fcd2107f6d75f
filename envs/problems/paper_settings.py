"""The settings of the paper's model."""

from dataclasses import dataclass
from typing import Literal

from stagewise.core.errors import StagewiseError
from stagewise.core.utilities.options import Count, Index, NonNegative, Options, Probability


@dataclass(frozen=True, kw_only=True)
class PaperSettings(Options):
    """The defaults are the preset `paper-tables`.

    Attributes:
        horizon: the number of stages.
        covariates: the number of covariates, hidden ones included.
        rule: the form of f_t, whose sign is the best treatment: `linear` or `nonlinear`.
        terms: what a nonlinear rule adds up. `sum` is 10 to 15 standardised sums of 1 or 2
            transformed covariates. `product` is 5 to 20 products of 1 to 3, with normal
            coefficients.
        shared: whether all stages have the same rule and base term.
        random_signs: False makes every coefficient of a `sum` rule positive.
        important_stages: this many stage weights are uniform on 0.8 to 1, and the rest on 0 to 0.2,
            before they are scaled to sum to 1. 0 makes them equal.
        effect: with `sign`, the right treatment gains the same for every patient. With `smooth`,
            the gain is proportional to f_t(X).
        base_scale: the size of the covariates' own contribution to the reward.
        reward_noise: the standard deviation of the reward noise that the stage weight scales.
        stage_noise: the standard deviation of the reward noise that it does not scale.
        transition_noise: a factor on the fresh noise in the next covariates.
        hidden_covariates: how many of the last covariates only the oracle sees.
        observation_noise: the standard deviation of a normal error on each observed covariate.
        dropout: each patient's chance of leaving after each stage.
    """

    horizon: Count = 10
    covariates: Count = 20
    rule: Literal["linear", "nonlinear"] = "nonlinear"
    terms: Literal["sum", "product"] = "sum"
    shared: bool = False
    random_signs: bool = True
    important_stages: Index = 0
    effect: Literal["sign", "smooth"] = "sign"
    base_scale: NonNegative = 0.1
    reward_noise: NonNegative = 0.1
    stage_noise: NonNegative = 0.0
    transition_noise: NonNegative = 1.0
    hidden_covariates: Index = 0
    observation_noise: NonNegative = 0.0
    dropout: Probability = 0.0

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
