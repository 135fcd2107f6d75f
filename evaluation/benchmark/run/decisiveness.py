"""The blind control of a ladder: an estimator that reads no outcome."""

import torch

from stagewise.core.distributions import DoseDistribution
from stagewise.core.policy import Policy
from stagewise.offline_data import Dataset


def decisiveness(policy: Policy, data: Dataset) -> float:
    """The less random a policy is on the log, the higher. Only the order means anything."""
    if not data.doses:
        return float(policy.probabilities(data).amax(dim=2)[data.mask].mean())
    spreads = torch.zeros(data.mask.shape)
    for seen, choice in policy._replay(data):
        if isinstance(choice, DoseDistribution):
            low, high = (
                choice.quantile(torch.full_like(seen.last_action, q)) for q in (0.25, 0.75)
            )
            spreads[:, seen.stage] = (high - low).mean(dim=1)
    return -float(spreads[data.mask].mean())
