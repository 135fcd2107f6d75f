"""The generated problems, with continuous doses in place of arms.

As in `generated`, each instance seed draws a new problem, and a setting fixes one of its axes.

## Observation

The markers and any hidden traits are those of `generated`. The doses shift the markers.

## Actions

An action has one dose from 0 to 1 for each drug. The setting `rule` is the shape of the best doses.
The measure `dose` is their sum, so a limit on it is a budget for the whole episode.

## Reward

Q* falls with the squared distance from the best doses, and the reward is Q*(s, a) - V(s') plus
noise, as in `generated`.

## Endings

An episode has `horizon` stages. In some instances it may end sooner, with a chance that varies with
the patient and the doses.

## Logs

The behaviour `source` is a truncated normal, whose mean follows the prognosis as strongly as
`confounding` says.

## Truth

Q* is known by construction. The oracle is exact, or an upper bound if there are hidden traits. The
reference `filter` then gives a score that can be reached, as in `generated`.
"""

import dataclasses

import torch
from torch import Tensor

from stagewise.core.distributions import TruncatedNormal
from stagewise.core.doses import Doses
from stagewise.core.observation import Observation
from stagewise.core.seeding import Noise
from stagewise.core.utilities.options import Count
from stagewise.envs.problem import FILTER, Preset, Problem
from stagewise.envs.problems.generated import Axes, Generated
from stagewise.envs.records import Outcome

_REACH = 0.5  # how far the effects move the best dose, inside its tanh
_CURVATURE = 2.0  # which makes the random policy's regret about 1
_SPREAD = 0.4  # of the doses that `source` logs around its leaning


@dataclasses.dataclass(frozen=True, kw_only=True)
class GeneratedDoseSettings(Axes):
    """The axes, and the number of doses.

    Attributes:
        drugs: the number of doses in an action, each from 0 to 1.
    """

    drugs: Count = 1


class GeneratedDoses(Generated):
    """Q*_t(s, a) = V_t(s) - w_t c mean (a - a*_t(s))^2, where a* has the rule's shape."""

    doses: Doses

    def __init__(self, settings: GeneratedDoseSettings, seed: int) -> None:
        self.doses = Doses([0] * settings.drugs, 1)
        super().__init__(settings, seed)

    def _columns(self) -> int:
        return self.doses.count

    def _by_treatment(self, table: Tensor, action: Tensor) -> Tensor:
        return self.doses.to_unit(action) @ table

    def _action_value(self, state: Observation, action: Tensor) -> Tensor:
        return self.dose_value(state, action)

    def advance(self, state: Observation, action: Tensor, best: Tensor, noise: Noise) -> Outcome:
        outcome = super().advance(state, action, best, noise)
        outcome.measures = {"dose": action.sum(dim=1)}
        return outcome

    def rule(self, state: Observation) -> Tensor:
        effects = self._effect(state.stage, self._inputs(state.covariates))
        return self.doses.from_unit((_REACH * effects).tanh())

    def dose_value(self, state: Observation, dose: Tensor) -> Tensor:
        miss = (2 * (dose - self.rule(state))).square().mean(dim=1)
        value = self._value(state.stage, self._inputs(state.covariates))
        return value - _CURVATURE * self._weights[state.stage] * miss

    def source_behavior(self, state: Observation) -> TruncatedNormal:
        index = self.axes["confounding"] * self._inputs(state.covariates) @ self._prognosis
        leaning = (index[:, None] * torch.ones_like(self._leanings) / 2).tanh()
        return TruncatedNormal(self.doses.from_unit(leaning), _SPREAD, self.doses)


PROBLEM = Problem(
    GeneratedDoses,
    {
        "generated-doses": Preset(
            "A new dosing problem with an exact Q* for each instance seed", patients=2000
        )
    },
    "stagewise",
    GeneratedDoseSettings,
    references=FILTER,
)
