"""What any estimator returns."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Estimate:
    """An off-policy estimate, with what is needed to judge it.

    An estimator of your own gives only what it knows, as in `Estimate(value=0.4, stderr=0.1)`.

    Attributes:
        method: the estimator's name.
        value: the estimated mean return of the policy.
        stderr: its standard error.
        interval: its confidence interval. If only `stderr` is given, `estimate_value` and studies
            form the normal one.
        effective_sample_size: (sum of weights)^2 / (sum of squared weights).
        matched: the patients whom the policy could have treated as logged at every stage.
        patients: those in the log.
        propensities: `logged` or `estimated`.
        notes: reasons for doubt, as sentences.
    """

    method: str = ""
    value: float = math.nan
    stderr: float = math.nan
    interval: tuple[float, float] = (math.nan, math.nan)
    effective_sample_size: float = math.nan
    matched: int = 0
    patients: int = 0
    propensities: str = ""
    notes: tuple[str, ...] = ()
