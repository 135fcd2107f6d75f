"""Marginalised importance sampling (MIS).

Source: Xie, Ma and Wang (2019), "Towards Optimal Off-Policy Evaluation for Reinforcement Learning
with Marginalized Importance Sampling". Their states are finite; here a forest's leaves stand in.
"""

import numpy as np

from stagewise.core.seeding import derive_seed
from stagewise.evaluation.estimators.bounds import within_range
from stagewise.evaluation.estimators.estimator import Estimand, PointEstimate, bootstrapped
from stagewise.evaluation.estimators.forest import Forest, resampling_weights

_TREES, _LEAF = 10, 10


def mis(estimand: Estimand) -> PointEstimate:
    """Each reward, weighted by the ratio of its state's chances and by its own action's ratio.

    A state's ratio is the mean weight of the patients who arrive in it. So the weights forget how
    a patient came there, and their variance does not grow exponentially with the horizon. What
    the policy remembers is part of the state.
    """
    fitted = estimand.fitted_log
    log, states, seed = fitted.log, fitted.states(), derive_seed(fitted.seed, "mis")
    steps = fitted.agreement(estimand.target) / fitted.chances * log.weights
    counts = resampling_weights(len(states), seed)
    # Each patient's share of the policy's episodes, in the log and in each bootstrap sample.
    shares, values = counts / counts.sum(axis=0), np.zeros(counts.shape[1])
    for stage in np.flatnonzero(log.mask.any(axis=0)).tolist():
        rows = log.mask[:, stage]
        own, count = shares[rows], counts[rows]
        if stage:
            x = np.column_stack([states[rows, stage], log.memory[rows, stage]])
            ratios = own[:, 0] * len(states)
            forest = Forest(x, ratios, _TREES, _LEAF, derive_seed(seed, stage))
            leaves = forest.membership(forest.leaves(x))
            own = count * (leaves @ (leaves.T @ own / (leaves.T @ count).clip(min=1e-300)))
        moved = own * steps[rows, stage, None]
        shares[rows] = moved / moved.sum(axis=0).clip(min=1e-300) * own.sum(axis=0)
        values += log.rewards[rows, stage] @ shares[rows]
    with np.errstate(divide="ignore"):
        point = bootstrapped(values)._replace(log_weights=np.log(shares[:, 0]))
    return within_range(point, log, estimand.level)
