"""Your own off-policy estimator on the leaderboard. From this folder:

stagewise benchmark --suite ope --estimators my_estimator:estimate --jobs 2
"""

import torch

from stagewise.core import Policy
from stagewise.evaluation import Estimate
from stagewise.offline_data import Dataset


def estimate(policy: Policy, data: Dataset, window: int = 2) -> Estimate:
    """Weighted importance sampling that keeps only the last `window` ratios for each reward."""
    logged = data.propensities
    if logged is None:  # a crude stand-in: each treatment's share of the log
        shares = data.actions[data.mask].bincount(minlength=data.arms) / data.mask.sum()
        logged = shares[data.actions].where(data.mask, 1)
    ratios = torch.nn.functional.pad(policy.likelihoods(data) / logged, (window - 1, 0), value=1)
    weights = ratios.unfold(1, window, 1).prod(dim=2)
    weights = weights / weights.mean(dim=0)
    means = (weights * data.rewards).mean(dim=0)
    influence = (weights * (data.rewards - means)).sum(dim=1)
    return Estimate(value=means.sum(), stderr=influence.std() / len(data) ** 0.5)
