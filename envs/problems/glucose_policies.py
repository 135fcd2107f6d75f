"""What agents see of a patient with diabetes, and the rules that dose insulin from it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stagewise.core.distributions import TruncatedNormal
from stagewise.core.doses import Doses
from stagewise.core.observation import Observation
from stagewise.core.policy import Policy

STAGE = 30  # minutes
DOSES = Doses(0, 5, "insulin")
_TARGET, _CORRECT_ABOVE = 140, 150  # mg/dL
_SPREAD = 0.3  # of a logged dose around its rule's


class Chart(NamedTuple):
    """The covariates, `[n]` each."""

    sensor: Tensor
    sensor_change: Tensor
    sensor_age: Tensor
    carbohydrate: Tensor
    insulin_on_board: Tensor
    basal_rate: Tensor
    carb_ratio: Tensor
    correction_factor: Tensor
    weight: Tensor


Rule = Callable[[Chart], Tensor]  # the units of insulin for the coming stage


def basal_bolus(chart: Chart) -> Tensor:
    """The standard of care: basal insulin, and at a meal a bolus that also corrects a high."""
    return STAGE * chart.basal_rate + _bolus(chart)


def cautious(chart: Chart) -> Tensor:
    """For fear of a low, it gives too little of both."""
    return 0.8 * STAGE * chart.basal_rate + 0.5 * _bolus(chart)


def tuned(chart: Chart) -> Tensor:
    """A linear rule whose five weights were tuned on simglucose's thirty patients."""
    high = 0.09 * (chart.sensor - _TARGET) + 0.08 * chart.sensor_change
    return (
        1.26 * STAGE * chart.basal_rate
        + 1.35 * chart.carbohydrate / chart.carb_ratio
        + high / chart.correction_factor
        - 0.1 * chart.insulin_on_board
    )


def refined(chart: Chart) -> Tensor:
    """It also minds the patient's size, the side of each error, and how stale the reading is.

    Its twelve numbers were tuned on the pools of instance seeds 500 to 505.
    """
    size, error = (chart.weight / 50).log(), chart.sensor - _TARGET
    high = _kinked(error, 0.131 * (0.182 * size).exp(), 0.115)
    trend = _kinked(chart.sensor_change, 0.243, 0.152)
    return (
        (1.539 - 0.043 * size) * STAGE * chart.basal_rate
        + (1.829 - 0.257 * size) * chart.carbohydrate / chart.carb_ratio
        + (-0.419 * chart.sensor_age / 60).exp() * (high + trend) / chart.correction_factor
        - _kinked(chart.insulin_on_board, 0.191, 0.103)
    )


def _kinked(values: Tensor, above: Tensor | float, below: float) -> Tensor:
    """A line through 0, with one slope above it and another below."""
    return above * values.clamp(min=0) + below * values.clamp(max=0)


def _bolus(chart: Chart) -> Tensor:
    high = (chart.sensor - _TARGET).where(chart.sensor > _CORRECT_ABOVE, 0)
    units = chart.carbohydrate / chart.carb_ratio + high / chart.correction_factor
    return units.where(chart.carbohydrate > 0, 0)


def dose_of(rule: Rule, seen: Observation) -> Tensor:
    """`[n, 1]` the dose that gives a rule's units, or comes nearest."""
    chart = Chart(*seen.covariates.to(torch.float32).unbind(dim=1))
    return DOSES.clip((rule(chart) / (STAGE * chart.basal_rate)).relu().sqrt()[:, None])


def logged(rule: Rule, seen: Observation) -> TruncatedNormal:
    """A rule's dose as patients really take it."""
    return TruncatedNormal(dose_of(rule, seen), _SPREAD, DOSES)


class RulePolicy(Policy):
    """Follows a rule, exactly or with the noise of a log."""

    _trusted = True
    covariates, arms, doses = len(Chart._fields), 0, DOSES

    def __init__(self, rule: Rule, noisy: bool = False) -> None:
        self._rule, self._noisy = rule, noisy

    def act(self, observation: Observation, memory: Any) -> tuple[Any, Any]:
        return (logged if self._noisy else dose_of)(self._rule, observation), None
