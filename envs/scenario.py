"""Families of problems. A scenario and an instance seed fix one problem."""

import dataclasses
from typing import Any, Literal

from stagewise.core.errors import StagewiseError, unknown
from stagewise.core.options import Count, Index, NonNegative, Options, Probability, check_names

_SMART = {"family": "smart", "horizon": 2, "covariates": 2, "reward_noise": 0.5}
PRESETS: dict[str, tuple[str, dict[str, Any]]] = {
    "paper-tables": ("The setting that gives the paper's tables", {}),
    "paper-equations": (
        "The paper's equations as printed: product rule, heavy noise",
        {"terms": "product", "base_scale": 1.0, "reward_noise": 0.0, "stage_noise": 1.0},
    ),
    "interactions": ("The equations' product rule with the tables' reward", {"terms": "product"}),
    "smooth": ("Effects proportional to the rule: most patients gain little", {"effect": "smooth"}),
    "delayed": (
        "Misleading immediate rewards and an exact Q*",
        {"family": "delayed", "rule": "linear"},
    ),
    "smart": ("A discrete two-stage trial solved by dynamic programming", _SMART),
}
# Fields that a family has no use for: setting one is a mistake, not a no-op.
_UNUSED = {
    "paper": ("optimal_dominance",),
    "delayed": ("optimal_dominance", "effect"),
    "smart": (
        *("rule", "terms", "shared", "random_signs", "important_stages", "effect", "base_scale"),
        *("transition_noise", "hidden_covariates", "observation_noise", "dropout"),
    ),
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scenario(Options):
    """The settings of a problem. The defaults are the preset `paper-tables`."""

    name: str = "paper-tables"  # the label in results
    family: Literal["paper", "delayed", "smart"] = "paper"  # which dynamics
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
    optimal_dominance: bool = True  # `smart` only: whether the paper's Condition 1 holds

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
        if self.family == "smart" and (self.horizon, self.covariates) != (2, 2):
            raise StagewiseError("The smart trial always has horizon=2 and covariates=2.")
        for name in _UNUSED[self.family]:
            if getattr(self, name) != getattr(Scenario, name):
                raise StagewiseError(f"{name} does not apply to the {self.family} family.")

    @classmethod
    def preset(cls, name: str, /, **changes: Any) -> "Scenario":
        """A named scenario, with any fields changed."""
        if not isinstance(name, str) or name not in PRESETS:
            raise unknown("preset", name, PRESETS)
        return cls(name=name, **PRESETS[name][1]).replace(**changes)

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with some fields changed."""
        check_names("scenario field", changes, self)
        return dataclasses.replace(self, **changes)


def presets() -> dict[str, str]:
    """The presets' names, each with a one-line description."""
    return {name: description for name, (description, _) in PRESETS.items()}
