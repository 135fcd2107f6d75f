"""The sepsis simulator of Oberst and Sontag, rebuilt as exact tables.

A patient must be brought to normal vital signs and then taken off all drugs. The only reward comes
at the end, so the problem tests planning over states. Hiding what the physician sees makes it a
test of hidden confounding.

## Observation

Diabetes, four vital signs and the three drugs that the patient is on make 1,440 states. Each is
given as its level, a whole number.

## Actions

The eight treatments are the combinations of an antibiotic, ventilation and a vasopressor. The
measure `drugs` counts how many of the three are given, from 0 to 3 a stage.

## Reward

A discharge pays 1, a death pays -1, and everything else pays 0.

## Endings

A patient with three abnormal vital signs dies. One with none, who is off all drugs, is discharged.
Otherwise the episode stops after `horizon` stages.

## Logs

The behaviour `source` is the physician, who sees the whole state. With probability 0.95 the
physician gives the treatment that is optimal at a discount of 0.99, and otherwise any other. Where
treatments tie, the first is taken.

## Truth

Q* comes from dynamic programming. The oracle is exact, or an upper bound if anything is hidden.
That also holds under a limit on harm; see docs/limits.md.
"""

import functools
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from stagewise.core.utilities.arrays import Array
from stagewise.core.utilities.options import Count, Options
from stagewise.envs.finite_dynamics import TabularDynamics
from stagewise.envs.finite_mdp import FiniteMDP
from stagewise.envs.problem import Preset, Problem

# Each covariate's levels. A state's number is mixed radix in this order.
_LEVELS = {
    "diabetic": 2,
    "heart_rate": 3,
    "blood_pressure": 3,
    "oxygen": 2,
    "glucose": 5,
    "on_antibiotic": 2,
    "on_vasopressor": 2,
    "on_ventilation": 2,
}
_STATES = np.array(list(np.ndindex(*_LEVELS.values())))
_NORMAL = (1, 1, 1, 2)  # the four vitals' normal levels
_DRUGS = ("antibiotic", "ventilation", "vasopressor")  # a treatment's bits, from the highest
_FATAL = 3  # abnormal vitals
_PHYSICIAN_DISCOUNT, _PHYSICIAN_ERRS = 0.99, 0.05


@dataclass(frozen=True, kw_only=True)
class SepsisSettings(Options):
    """The source has the original glucose, and hides both diabetes and glucose.

    Attributes:
        horizon: the most stages. An episode that is unfinished by then pays 0.
        glucose: in the `original`, a non-diabetic's glucose "rises" to level 1 from wherever it
            was, so a low one never recovers. Tang and Wiens `corrected` that. Every result names
            its version.
        hide_diabetes: whether agents cannot see diabetes. The physician sees it, so hiding it
            confounds the log.
        hide_glucose: the same for glucose. The source hides both.
    """

    horizon: Count = 20
    glucose: Literal["corrected", "original"] = "corrected"
    hide_diabetes: bool = False
    hide_glucose: bool = False


def _chain(levels: int, moves: dict[tuple[int, int], float]) -> Array:
    """A transition matrix from the chances of moves (from, to). Otherwise a level stays."""
    matrix = np.zeros((levels, levels))
    for (before, after), chance in moves.items():
        matrix[before, after] = chance * (before != after)
    return matrix + np.diag(1 - matrix.sum(axis=1))


def _drift(levels: int, down: float, up: float) -> Array:
    steps = range(levels - 1)
    return _chain(levels, {(k + 1, k): down for k in steps} | {(k, k + 1): up for k in steps})


def _vitals(diabetic: int, was: tuple[int, ...], now: tuple[int, ...], original: bool) -> Array:
    """`[90, 90]` moves of the four vitals. `was` and `now` flag the drugs in the state's order."""
    antibiotic, vasopressor, ventilation = (
        "on" if given else "stopped" if before else "off"
        for before, given in zip(was, now, strict=True)
    )
    antibiotics = {"on": _chain(3, {(2, 1): 0.5}), "stopped": _chain(3, {(1, 2): 0.1})}
    pressors = {"on": _drift(3, 0, 0.7), "stopped": _drift(3, 0.1, 0)}
    if diabetic:
        raised = _chain(3, {(1, 2): 0.9, (0, 1): 0.5, (0, 2): 0.4})
        pressors = {"on": raised, "stopped": _drift(3, 0.05, 0)}
    heart = antibiotics.get(antibiotic, _drift(3, 0.1, 0.1))
    pressure = antibiotics.get(antibiotic, np.eye(3)) @ pressors.get(vasopressor, np.eye(3))
    if antibiotic == vasopressor == "off":
        pressure = _drift(3, 0.1, 0.1)
    oxygen = _drift(2, *{"on": (0, 0.7), "stopped": (0.1, 0), "off": (0.1, 0.1)}[ventilation])
    if vasopressor == "on":
        glucose = _drift(5, 0, 0.5 * diabetic)
    elif diabetic:
        glucose = _drift(5, 0.3, 0.3)
    elif original:
        glucose = _drift(5, 0.1, 0) + 0.1 * (np.eye(5)[[1] * 5] - np.eye(5))
    else:
        glucose = _drift(5, 0.1, 0.1)
    return np.asarray(np.kron(np.kron(heart, pressure), np.kron(oxygen, glucose)))


def _transitions(original: bool) -> Any:
    from scipy import sparse

    number = np.arange(1440).reshape(2, 90, 2, 2, 2)  # by diabetes, vitals and the three flags
    entries = []
    for diabetic, *was in np.ndindex(2, 2, 2, 2):
        for action, (antibiotic, ventilation, vasopressor) in enumerate(np.ndindex(2, 2, 2)):
            now = (antibiotic, vasopressor, ventilation)
            moves = _vitals(diabetic, tuple(was), now, original)
            before, after = moves.nonzero()
            rows, columns = number[diabetic, before, *was], number[diabetic, after, *now]
            entries.append((moves[before, after], 8 * rows + action, columns))
    chances, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sparse.coo_array((chances, (rows, columns)), shape=(8 * 1440, 1440))


def _start(states: Any, terminal: Any) -> Array:
    diabetic, heart, pressure, oxygen, glucose = states.T[:5]
    glucoses = np.array([[0.05, 0.15, 0.6, 0.15, 0.05], [0.01, 0.05, 0.15, 0.6, 0.19]])
    three = np.array([0.25, 0.5, 0.25])
    chances = np.array([0.8, 0.2])[diabetic] * three[heart] * three[pressure]
    chances *= np.array([0.2, 0.8])[oxygen] * glucoses[diabetic, glucose]
    chances *= ~states[:, 5:].any(axis=1) & ~terminal
    return chances / chances.sum()


def _endings() -> tuple[Any, Any]:
    """Which states are a death, and which a discharge."""
    abnormal = (_STATES[:, 1:5] != _NORMAL).sum(axis=1)
    return abnormal >= _FATAL, (abnormal == 0) & ~_STATES[:, 5:].any(axis=1)


@functools.cache  # solving for the physician takes most of the time to build the problem
def _tables(original: bool) -> tuple[tuple[Any, Array, Array], Any]:
    """The transitions, the rewards and the start; and the physician's treatment in each state."""
    died, discharged = _endings()
    terminal = died | discharged
    tables = (_transitions(original), 1.0 * discharged - died, _start(_STATES, terminal))
    best = FiniteMDP(*tables, terminal, None).solve_discounted(_PHYSICIAN_DISCOUNT)
    return tables, best.round(10).argmax(axis=1)  # rounded, so that a tie goes to the first


@functools.lru_cache(maxsize=2)
def _dynamics(settings: SepsisSettings) -> TabularDynamics:
    tables, chosen = _tables(settings.glucose == "original")
    died, discharged = _endings()
    hidden = {"diabetic": settings.hide_diabetes, "glucose": settings.hide_glucose}
    drugs = [sum(bits) for bits in np.ndindex(2, 2, 2)]
    return TabularDynamics(
        *tables,
        settings.horizon,
        terminal=died | discharged,
        covariates=_STATES,
        covariate_names=list(_LEVELS),
        treatment_names=[
            "+".join(np.compress(bits, _DRUGS)) or "none" for bits in np.ndindex(2, 2, 2)
        ],
        unobserved_columns=[column for column, name in enumerate(_LEVELS) if hidden.get(name)],
        behavior=np.where(np.eye(8)[chosen], 1 - _PHYSICIAN_ERRS, _PHYSICIAN_ERRS / 7),
        measures={
            "death": died,
            "discharge": discharged,
            "drugs": np.tile(drugs, (len(_STATES), 1)),
        },
    )


PROBLEM = Problem(
    lambda settings, seed: _dynamics(settings),
    {
        "sepsis": Preset(
            "Oberst and Sontag's simulator: 8 treatments, until death or discharge",
            {"glucose": "corrected"},  # stated, so that every result names its version
            patients=1000,
        )
    },
    'Oberst and Sontag (2019), "Counterfactual Off-Policy Evaluation with Gumbel-Max Structural '
    "Causal Models\"; the corrected glucose is Tang and Wiens's",
    SepsisSettings,
    fixed={"covariates": len(_LEVELS)},
)
