"""Two decisions that prolong a survival time, which logs see only until it is censored.

A log may stop following a patient who is still alive. A learner that takes those patients for dead,
or drops them, is biased.

## Observation

A marker is measured at time 0. Patients who are alive at time 1 have a second marker, which is 0
before that.

## Actions

One of two treatments is given at time 0, and again at time 1.

## Reward

A stage pays the time lived in it. The time to death is exponential, at a rate that depends on the
markers and the treatments. We restrict survival to time 4.

## Endings

An episode ends with death, or at time 4. Censoring affects logs only: policies are scored, and the
environments run, without it.

## Logs

The behaviour `source` is a fair coin. The setting `censoring` says when a record stops early.

## Truth

Q* has a closed form but for one integral, which is taken by quadrature. The oracle is exact.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from stagewise.core.observation import Observation
from stagewise.core.seeding import Noise
from stagewise.core.utilities.options import Between, Options
from stagewise.envs.dynamics import Declaration, Dynamics
from stagewise.envs.problem import Preset, Problem
from stagewise.envs.records import Censoring, Outcome
from stagewise.envs.references import uniform

_STARTS, _SPANS = (0.0, 1.0), (1.0, 3.0)  # of the two stages; survival is restricted to their end
_STUDY_END = 5.0  # the source's censoring time is uniform up to here
_ARM_RATES = (0.05, 0.5)  # of censoring under each treatment
_TURN = 2.0  # the interim marker at which the second treatment's effect changes sign
_NODES = 16  # of the Gauss-Legendre rule on each side of it


class _Hazards(NamedTuple):
    """Each stage's rate of death, given the markers x and the treatments a so far."""

    first: Callable[[Tensor, Any], Tensor]
    second: Callable[[Tensor, Any, Tensor, Any], Tensor]


_CASES = {
    "a": _Hazards(
        lambda x0, a0: 0.5 * (1.75 * (a0 - 0.5) * (x0 - 2)).exp(),
        lambda x0, a0, x1, a1: 0.3 * (2.5 * (a1 - 0.4) * (x1 - 2) - a0 * (x0 - 2)).exp(),
    ),
    "b": _Hazards(
        lambda x0, a0: 0.1 * (2 * (a0 - 0.5) * (x0 - 2)).exp(),
        lambda x0, a0, x1, a1: 0.2 * (3 * (a1 - 0.4) * (x1 - 2) - 3 * (a0 - 0.5) * (x0 - 2)).exp(),
    ),
    "c": _Hazards(
        lambda x0, a0: 0.3 * (3 * (a0 - 0.3) * (x0 - 3)).exp(),
        lambda x0, a0, x1, a1: (
            0.3 * (2 * (a1 - 0.5) * (x1 - 2) - 0.5 * (a0 - 0.3) * (x0 - 3)).exp()
        ),
    ),
}


@dataclass(frozen=True, kw_only=True)
class SurvivalSettings(Options):
    """Only case b tests planning as well as censoring.

    Attributes:
        case: which of the source's three pairs of hazards. Only in `b` does the myopic rule fall
            short.
        censoring: `source` is a time that is uniform on 0 to 5, independent of everything. `arm` is
            ours: in each stage an exponential time, at rate 0.05 under treatment 0 and 0.5 under
            treatment 1. `none` logs everything.
        highest_marker: the baseline marker is uniform from 0 up to this. At the source's 4, the
            best treatments of cases `a` and `b` change at about the markers' means, so a rule that
            has no intercept does well by luck.
    """

    case: Literal["a", "b", "c"] = "b"
    censoring: Literal["source", "arm", "none"] = "source"
    highest_marker: Annotated[float, Between(1, 8, "a number from 1 to 8")] = 4.0


class Survival(Dynamics):
    """Treatments are given at times 0 and 1. A stage's reward is the time survived in it.

    `interim_marker` is 0 at the first stage.
    """

    horizon, covariates, exact = 2, 2, True
    covariate_names = ("baseline_marker", "interim_marker")
    treatment_names = ("control", "treated")

    def __init__(self, settings: SurvivalSettings, seed: int) -> None:
        self._case, self._censoring = settings.case, settings.censoring
        self._highest = settings.highest_marker
        self.declaration = Declaration(uses_best=False, instance={"case": settings.case})
        self.covariate_moments = self._highest / 4 * torch.tensor([[2.0, 1.0], [1.15, 1.15]])
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        self._nodes, self._weights = (
            torch.from_numpy(a).float() for a in ((nodes + 1) / 2, weights / 2)
        )

    def initial(self, patients: int, noise: Noise) -> Tensor:
        return torch.nn.functional.pad(self._highest * noise.uniform(patients, 1), (0, 1))

    def advance(self, state: Observation, action: Tensor, best: Tensor, noise: Noise) -> Outcome:
        x0, span = state.covariates[:, 0], _SPANS[state.stage]
        death, rise, loss = noise.uniform(len(state), 3).unbind(dim=1)
        time = -(-death).log1p() / self._hazard(state, action)
        lived, died = time.clamp(max=span), time < span
        return Outcome(
            lived,
            torch.stack([x0, _least_interim(x0, action) + 2 * rise], dim=1),
            died,
            measures={"death": died},
            censoring=self._censor(state.stage, action, lived, loss),
        )

    def q_star(self, state: Observation) -> Tensor:
        now = [_mean_life(self._hazard(state, arm), _SPANS[state.stage]) for arm in (0, 1)]
        if state.stage == 0:
            now = [life + self._later(state, arm) for arm, life in enumerate(now)]
        return torch.stack(now, dim=1)

    def source_behavior(self, state: Observation) -> Tensor:
        return uniform(state)

    def _hazard(self, state: Observation, action: Tensor | int) -> Tensor:
        (x0, x1), hazards = state.covariates.unbind(dim=1), _CASES[self._case]
        if state.stage == 0:
            return hazards.first(x0, action)
        return hazards.second(x0, state.last_action, x1, action)

    def _later(self, state: Observation, first: int) -> Tensor:
        """The mean time lived in the second stage, with treatment 1 below the turn and 0 above."""
        x0, total = state.covariates[:, :1], torch.zeros_like(state.covariates[:, 0])
        low = _least_interim(x0, first)
        turn = low + (_TURN - low).clamp(0, 2)
        for second, start, end in ((1, low, turn), (0, turn, low + 2)):
            rate = _CASES[self._case].second(x0, first, start + (end - start) * self._nodes, second)
            total += (_mean_life(rate, _SPANS[1]) @ self._weights) * (end - start)[:, 0] / 2
        return total * (-self._hazard(state, first) * _SPANS[0]).exp()

    def _censor(self, stage: int, action: Tensor, lived: Tensor, draw: Tensor) -> Censoring | None:
        if self._censoring == "none":
            return None
        if self._censoring == "source":  # the time that is left, given that it has not come yet
            time = (_STUDY_END - _STARTS[stage]) * draw
        else:
            time = -(-draw).log1p() / torch.where(action == 1, _ARM_RATES[1], _ARM_RATES[0])
        return Censoring(time < lived, reward=time, duration=time.minimum(lived))


def _least_interim(x0: Tensor, first: Tensor | int) -> Tensor:
    """The interim marker is uniform from here to 2 above."""
    return 0.5 * x0 - 0.4 * (first - 0.5)


def _mean_life(rate: Tensor, span: float) -> Tensor:
    """E min(T, span) for an exponential time T."""
    return -(-rate * span).expm1() / rate


PROBLEM = Problem(
    Survival,
    {"survival": Preset("A restricted survival time, censored in the logs", patients=5000)},
    "Jiang, Lu, Song and Davidian (2017), as coded in the R package QTOCen",
    SurvivalSettings,
)
