"""The chance of staying uncensored for a time: Kaplan-Meier by arm, with covariates if needed."""

import math
from typing import NamedTuple

import numpy as np

from stagewise.core.utilities.arrays import Array
from stagewise.offline_data.nuisance.crossfit import Rows

_MOST_TERMS, _EVENTS_FOR_A_TERM = 12, 10
_MOST_ARMS = 4  # up to which a covariate's effect may differ by arm
_EVIDENCE = 6.0  # what a squared score must exceed besides 2 log(candidates), the most by chance
_RIDGE = 1.0  # on standardised coefficients, against a sum over patients


class Survival(NamedTuple):
    """A fitted model of the time to censoring."""

    chances: Array  # [n] of staying uncensored for as long as each patient did
    terms: int  # how many functions of the history it depends on


class _RiskSets:
    """Who was at risk of each censoring, within each arm."""

    def __init__(self, times: Array, censored: Rows, goes_on: Rows, given: Rows) -> None:
        # At a tie, an episode that ends does so first. One that goes on was at risk, and stayed.
        order = 2 * np.unique(times, return_inverse=True)[1] + (censored | goes_on)
        keys, self._place = np.unique(given * (order.max() + 1) + order, return_inverse=True)
        arm = keys // (order.max() + 1)
        self._first, self._end = (np.searchsorted(arm, arm, side) for side in ("left", "right"))
        self.censored, self.events = censored, np.bincount(self._place, censored)

    def at_risk(self, weights: Array) -> Array:
        """For each distinct time, the summed weights of those still followed."""
        later = np.append(np.bincount(self._place, weights)[::-1].cumsum()[::-1], 0)
        return np.maximum(later[:-1] - later[self._end], 1e-12)

    def so_far(self, steps: Array) -> Array:
        """For each patient, the sum of `steps` over the times at which they were at risk."""
        total = np.append(0, steps.cumsum())
        return (total[1:] - total[self._first])[self._place]

    def residuals(self, risks: Array) -> Array:
        """Each patient's martingale residual: censored or not, less their cumulative hazard."""
        return self.censored - risks * self.so_far(self.events / self.at_risk(risks))


def stay_uncensored(x: Array, given: Rows, times: Array, censored: Rows, goes_on: Rows) -> Survival:
    """A Cox model of the time to censoring in one stage, stratified by the treatment `given`.

    Functions of the histories `x` enter one by one while a score test calls for them. With none,
    this is each arm's Kaplan-Meier estimate. `goes_on` says who reached the next stage.
    """
    sets, offered = _RiskSets(times, censored, goes_on, given), _candidates(x, given)
    picked, risks = list[int](), np.ones(len(x))
    while offered.size and len(picked) < min(_MOST_TERMS, censored.sum() // _EVENTS_FOR_A_TERM):
        residuals = sets.residuals(risks)
        scores = (residuals @ offered) ** 2 / (residuals**2 @ offered**2 + 1e-12)
        scores[picked] = 0
        if scores.max() < 2 * math.log(len(scores)) + _EVIDENCE:
            break
        picked.append(int(scores.argmax()))
        risks = _relative_risks(sets, offered[:, picked])
    count = sets.at_risk(np.ones(len(x)))
    steps = np.log(np.maximum(1 - sets.events / count, 1e-12)) * count / sets.at_risk(risks)
    return Survival(np.exp(risks * sets.so_far(steps)), len(picked))


def _candidates(x: Array, given: Rows) -> Array:
    """Lines, bends, and lines within one arm, each standardised and centred within the arms."""
    x = x[:, x.std(axis=0) > 1e-9]
    x = ((x - x.mean(axis=0)) / x.std(axis=0)).clip(-4, 4)
    arms = given[:, None] == np.unique(given)
    own = [x * arm[:, None] for arm in arms.T] if 1 < arms.shape[1] <= _MOST_ARMS else []
    found = np.column_stack([x, np.abs(x), np.sign(x), *own])
    found = found - arms @ (arms.T @ found / arms.sum(axis=0)[:, None])
    found = found[:, found.std(axis=0) > 1e-6]
    return found / found.std(axis=0)


def _relative_risks(sets: _RiskSets, x: Array) -> Array:
    """Those that maximise Breslow's partial likelihood."""
    from scipy.optimize import minimize

    def risks(slopes: Array) -> Array:
        return np.exp((x @ slopes).clip(-15, 15))

    def loss(slopes: Array) -> tuple[float, Array]:
        fit = np.log(risks(slopes)) @ sets.censored - sets.events @ np.log(
            sets.at_risk(risks(slopes))
        )
        return float(_RIDGE * slopes @ slopes / 2 - fit), _RIDGE * slopes - sets.residuals(
            risks(slopes)
        ) @ x

    return risks(minimize(loss, np.zeros(x.shape[1]), jac=True, method="L-BFGS-B").x)
