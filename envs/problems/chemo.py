"""Chemotherapy over hundreds of stages: Ahn and Park's model of a tumour, as in DTR-Bench.

Four differential equations move normal cells, a tumour, immune cells and the drug's level, in 600
steps of six hours. Each step is one step of the Runge-Kutta method. The source's state noise
depends on its adaptive solver, so ours is a stand-in of about the same size.

## Observation

Agents see the tumour, the immune cells and the drug's level. The normal cells and each patient's
own constants are hidden. Higher values of `setting` make the readings noisy, and then stale.

## Actions

The action is one dose from 0 to 1.

## Reward

A step pays the normal cells less the tumour, each over its first level, less the dose. A death pays
-100.

## Endings

A patient who loses 30% of their normal cells dies. Otherwise the episode ends after 600 steps.

## Logs

The source has no behaviour policy. Our `source` is the oracle's rule, with truncated normal noise
whose standard deviation is 0.25.

## Truth

The oracle is a rule of ours: the full dose while the tumour reads above 0.15, and otherwise none.
It is a heuristic that can be beaten, since some patients cannot be cured.

These returns are from `evaluate(simulator.oracle, simulator, 6000)`. From setting 2 on, the rule's
has a standard error of 6.

| `setting` | 1 | 2 | 3 | 4 | 5 |
| --- | --- | --- | --- | --- | --- |
| the rule | 399.1 | 189 | 187 | 182 | 181 |
| uniform doses | 62.5 | 1 | 0 | -2 | -1 |
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple

import torch
from torch import Tensor

from stagewise.core.distributions import TruncatedNormal
from stagewise.core.doses import Doses
from stagewise.core.observation import Observation
from stagewise.core.seeding import Noise
from stagewise.core.utilities.options import Between, Options
from stagewise.envs.dynamics import Declaration, Dynamics
from stagewise.envs.problem import Preset, Problem
from stagewise.envs.records import Outcome

_STEPS, _DAYS = 600, 0.25  # how many steps, and the length of each
_START = (0.9, 0.2, 0.005)  # normal, tumour and immune cells
_FATAL, _DEATH = 0.7, -100.0  # the share of the first normal cells below which a patient dies
_TREAT_ABOVE = 0.15  # the tumour reading above which the oracle gives the full dose
_SPREAD = 0.25  # of the doses that are logged around that rule
_JITTER = 0.4  # of the state noise, on each derivative; it stands in for the source's solver noise


class _Variation(NamedTuple):
    """Each is the width of a uniform factor around 1, but for `missing`, which is a chance."""

    constants: float
    state: float
    readings: float
    missing: float


_SETTINGS = {
    1: _Variation(0, 0, 0, 0),
    2: _Variation(0.1, 0, 0, 0),
    3: _Variation(0.1, 0.1, 0.2, 0),
    4: _Variation(0.1, 0.2, 0.5, 0),
    5: _Variation(0.1, 0.2, 0.5, 0.5),
}


class Constants(NamedTuple):
    """The model's rates, under the source's names. Each is a number or one for each patient."""

    r1: Any = 1.5
    r2: Any = 1.0
    b1: Any = 1.0
    b2: Any = 1.0
    c1: Any = 1.0
    c2: Any = 0.5
    c3: Any = 1.0
    c4: Any = 1.0
    a1: Any = 0.2
    a2: Any = 0.3
    a3: Any = 0.1
    s: Any = 0.33
    rho: Any = 0.01
    alpha: Any = 0.3
    d1: Any = 0.2
    d2: Any = 1.0


class Patients(NamedTuple):
    """The hidden state."""

    levels: tuple[Tensor, ...]  # [n] each: normal cells, tumour, immune cells, drug
    start: tuple[Tensor, ...]  # the first normal cells and tumour
    constants: Constants


@dataclass(frozen=True, kw_only=True)
class ChemoSettings(Options):
    """The source's five settings each add a difficulty to the one before.

    Attributes:
        setting: 1 has one patient. In 2 the patients' hidden constants differ. 3 adds noise to the
            state and the readings, and 4 more of it. In 5, half of the readings also repeat the
            last one, with no flag.
        hold: the number of steps of six hours for which each dose is held, which makes 600 / hold
            stages. A stage pays their sum.
    """

    setting: Literal[1, 2, 3, 4, 5] = 2
    hold: Annotated[int, Between(1, _STEPS, f"a whole number from 1 to {_STEPS}")] = 1


class Chemo(Dynamics):
    """A step pays the normal cells less the tumour, each over its first level, less the dose.

    The normal cells are hidden. A patient who loses 30% of them dies, and that step pays -100.
    """

    covariates, doses = 3, Doses(0, 1)
    covariate_names = ("tumour", "immune_cells", "drug_level")

    def __init__(self, settings: ChemoSettings, seed: int) -> None:
        self._varies, self._hold = _SETTINGS[settings.setting], settings.hold
        self.horizon = math.ceil(_STEPS / settings.hold)
        self.covariate_moments = torch.tensor([[0.15, 0.9, 0.4], [0.15, 0.4, 0.3]])
        self.declaration = Declaration(stationary=True, uses_best=False)

    def initial_hidden(self, patients: int, noise: Noise) -> Patients:
        constants = Constants()
        if self._varies.constants:
            constants = Constants(
                *(c * _factor(self._varies.constants, noise, patients) for c in constants)
            )
        cells = [level * _factor(self._varies.state, noise, patients) for level in _START]
        start = tuple(level.clone() for level in cells[:2])
        return Patients((*cells, torch.zeros_like(cells[0])), start, constants)

    def observe(self, hidden: Patients, stage: int, noise: Noise) -> Tensor:
        readings = list(hidden.levels[1:])
        if width := self._varies.readings:
            readings = [level * _factor(width, noise, len(level)) for level in readings]
        return torch.stack([r.clamp(0, top) for r, top in zip(readings, (2, 2, 1), strict=True)]).T

    def rule(self, state: Observation) -> Tensor:
        return (state.covariates[:, :1] > _TREAT_ABOVE).float()

    def source_behavior(self, state: Observation) -> TruncatedNormal:
        return TruncatedNormal(self.rule(state), _SPREAD, self.doses)

    def advance(self, state: Any, action: Tensor, best: Tensor, noise: Noise) -> Outcome:
        (levels, (normal, tumour), constants), dose = state.hidden, action[:, 0]
        reward, dead = torch.zeros_like(dose), torch.zeros_like(dose, dtype=torch.bool)
        for held in range(self._hold):
            if (step := state.stage * self._hold + held) == _STEPS:
                break
            paid = levels[0] / normal - levels[1] / tumour - dose
            levels = self._integrate(levels, dose, constants, noise)
            dies = (levels[0] < _FATAL * normal) & (step + 1 < _STEPS)
            reward = reward + paid.masked_fill_(dies, _DEATH).masked_fill_(dead, 0)
            dead = dead | dies
        hidden = state.hidden._replace(levels=levels)
        readings = self.observe(hidden, state.stage + 1, noise)
        if self._varies.missing:
            readings = state.covariates.where(
                noise.uniform(len(state), 1) < self._varies.missing, readings
            )
        return Outcome(reward, readings, dead, hidden=hidden, measures={"death": dead})

    def _integrate(
        self, levels: tuple[Tensor, ...], dose: Tensor, constants: Constants, noise: Noise
    ) -> tuple[Tensor, ...]:
        """One step of the classical Runge-Kutta method, which keeps returns within 0.002%."""
        span: Any = _DAYS
        if self._varies.state:
            span = _DAYS * (1 + _JITTER * self._varies.state * noise.normal(len(dose), 4).T)
        start = torch.stack(levels)
        total = slope = _derivatives(start, dose, constants) * span
        for reach, weight in ((0.5, 2), (0.5, 2), (1, 1)):
            slope = _derivatives(start.add(slope, alpha=reach), dose, constants).mul_(span)
            total = total.add(slope, alpha=weight)
        return start.add_(total, alpha=1 / 6).clamp_(min=0).unbind()


def _factor(width: float, noise: Noise, patients: int) -> Tensor:
    return 1 + width * (noise.uniform(patients) - 0.5)


def _derivatives(levels: Tensor, dose: Tensor, c: Constants) -> Tensor:
    """`[4, n]` rates of change a day."""
    normal, tumour, immune, drug = levels
    kill = -(-drug).expm1()
    recruited = c.rho * tumour / (c.alpha + tumour)
    return torch.stack(
        [
            normal * (c.r2 * (1 - c.b2 * normal) - c.c4 * tumour - c.a3 * kill),
            tumour * (c.r1 * (1 - c.b1 * tumour) - c.c2 * immune - c.c3 * normal - c.a2 * kill),
            c.s + immune * (recruited - c.c1 * tumour - c.d1 - c.a1 * kill),
            dose - c.d2 * drug,
        ]
    )


PROBLEM = Problem(
    Chemo,
    {"chemo": Preset("A dose every six hours for 150 days, in patients who differ", patients=200)},
    "Ahn and Park's model, as in Luo et al. (2024), DTR-Bench",
    ChemoSettings,
)
