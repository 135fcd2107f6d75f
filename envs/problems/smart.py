"""A small sequential multiple-assignment randomised trial (SMART).

It shows when one step of policy improvement is enough. With `optimal_dominance=true` it is, and SAL
finds the optimum. With `false`, the best first treatment for severe patients pays only if the
second decision is right. SAL then misses it however many patients it has, and Q-learning does not.

## Observation

There are two binary covariates: whether the illness is severe, and whether the patient responded to
the first treatment, which is 0 at the first stage.

## Actions

There are two treatments at each stage. The intensive first treatment, 1, raises the chance of a
response and makes the second decision matter much more.

## Reward

Each stage pays an amount from a small table, plus normal noise. Every instance seed gives the same
trial.

## Endings

Every episode has two stages.

## Logs

The behaviour `source` is a fair coin.

## Truth

Q* comes from dynamic programming, and the oracle is exact.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from stagewise.core.observation import Observation
from stagewise.core.utilities.options import NonNegative, Options
from stagewise.envs.finite_dynamics import TabularDynamics
from stagewise.envs.problem import Preset, Problem

_RESPONSE = ((0.5, 0.7), (0.3, 0.5))  # by severity, then first treatment
_HALF_CONTRAST = ((0.125, 0.75), (-0.125, 0.5))  # of the second decision, by response, then first
_RESPONDER_GAIN = 0.25


@dataclass(frozen=True, kw_only=True)
class SmartSettings(Options):
    """The noise, and the kind of trial.

    Attributes:
        reward_noise: the standard deviation of normal noise on each reward.
        stage_noise: that of a second such noise, as in the paper's model with a stage weight of 1.
        optimal_dominance: whether the best first treatment is also the best when the second is
            random.
    """

    reward_noise: NonNegative = 0.5
    stage_noise: NonNegative = 0.0
    optimal_dominance: bool = True


class SmartDynamics(TabularDynamics):
    """Two stages and two binary covariates: `severe`, and `responded` (0 at the first stage).

    The intensive first treatment is optimal for severe patients. Without optimal dominance it costs
    them so much at once that a learner who assumes a random second decision avoids it.
    """

    def __init__(self, settings: SmartSettings, seed: int) -> None:
        moves, rewards, covariates = np.zeros((10, 2, 10)), np.zeros((10, 2)), np.zeros((10, 2))
        first = ((0.5, -0.5), (0.0, 0.25 if settings.optimal_dominance else -0.3))
        for severe, given, responded in np.ndindex(2, 2, 2):
            before, after = 1 - severe, _second_state(severe, given, responded)
            chance = _RESPONSE[severe][given]
            moves[before, given, after] = chance if responded else 1 - chance
            moves[after, :, after] = 1
            half = _HALF_CONTRAST[responded][given]
            rewards[before] = first[severe]
            rewards[after] = np.array([-half, half]) + _RESPONDER_GAIN * responded
            covariates[before], covariates[after] = (severe, 0), (severe, responded)
        super().__init__(
            moves,
            rewards,
            np.pad([0.5, 0.5], (0, 8)),
            horizon=2,
            covariates=covariates,
            behavior=np.full((10, 2), 0.5),
            reward_noise=math.hypot(settings.reward_noise, settings.stage_noise),
        )
        self.covariate_moments = None

    def locate(self, state: Observation) -> Tensor:
        severe, responded = state.covariates.long().unbind(dim=1)
        if state.stage == 0:
            return 1 - severe
        return _second_state(severe, state.last_action.clamp(min=0), responded)


def _second_state(severe: Any, given: Any, responded: Any) -> Any:
    """Severe patients and responders come first, so that a small uniform draw picks them."""
    return 2 + 4 * severe + 2 * given + (1 - responded)


PROBLEM = Problem(
    SmartDynamics,
    {"smart": Preset("A discrete two-stage trial solved by dynamic programming")},
    "stagewise",
    SmartSettings,
    fixed={"horizon": 2, "covariates": 2},
)
