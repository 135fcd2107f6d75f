"""What every other package shares: the policy interface, errors and randomness."""

from stagewise.core.adapters import as_policy
from stagewise.core.costs import Limit
from stagewise.core.distributions import DoseDistribution, TruncatedNormal
from stagewise.core.doses import Doses
from stagewise.core.errors import (
    DynamicsError,
    FormatError,
    MissingExtraError,
    NoMatchError,
    NotApplicableError,
    PositivityWarning,
    StagewiseError,
)
from stagewise.core.observation import Observation
from stagewise.core.policy import Policy
from stagewise.core.seeding import Noise

__all__ = [
    "DoseDistribution",
    "Doses",
    "DynamicsError",
    "FormatError",
    "Limit",
    "MissingExtraError",
    "NoMatchError",
    "Noise",
    "NotApplicableError",
    "Observation",
    "Policy",
    "PositivityWarning",
    "StagewiseError",
    "TruncatedNormal",
    "as_policy",
]
