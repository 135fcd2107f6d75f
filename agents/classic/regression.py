"""The choice of regressor, for the agents that model the outcome."""

from dataclasses import dataclass
from typing import Any

from stagewise.agents.base import Agent
from stagewise.core.errors import unknown
from stagewise.core.seeding import derive_seed
from stagewise.core.utilities.options import NonNegative

_TREES = 50


@dataclass(frozen=True, kw_only=True)
class UsesRegressor(Agent):
    """The options of an agent that models the outcome.

    Attributes:
        regressor: the model of the outcome: `linear`, `forest`, or any scikit-learn regressor.
        regressor_ridge: the penalty on the linear regressor's slopes. 0 is least squares.
    """

    regressor: Any = "linear"
    regressor_ridge: NonNegative | None = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not hasattr(self.regressor, "fit") and self.regressor not in ("linear", "forest"):
            raise unknown("regressor", self.regressor, ["linear", "forest"])

    def _switched_off(self) -> dict[str, str]:
        if self.regressor == "linear":
            return super()._switched_off()
        return super()._switched_off() | {"regressor_ridge": "it is for a linear regressor"}

    def _regressor(self, seed: int) -> Any:
        from sklearn.base import clone
        from sklearn.ensemble import RandomForestRegressor
        from sklearn.linear_model import LinearRegression, Ridge

        if hasattr(self.regressor, "fit"):
            model = clone(self.regressor)
        elif self.regressor == "forest":
            model = RandomForestRegressor(
                _TREES, min_samples_leaf=10, max_features=0.33, max_samples=0.5
            )
        else:
            model = Ridge(self.regressor_ridge) if self.regressor_ridge else LinearRegression()
        unseeded = [
            k for k, v in model.get_params().items() if k.endswith("random_state") and v is None
        ]
        return model.set_params(**dict.fromkeys(unseeded, derive_seed(seed, "regressor")))
