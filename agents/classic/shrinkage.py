"""Keeping a regression for each of many arms from being too hopeful.

The largest of many noisy values is too large, so estimated regrets are too. Where everyone has the
same stages, that adds about the same to every outcome. Where episodes end early, it adds more to
those that go on, and a cure then looks worse than staying ill.
"""

from typing import Any

import numpy as np

from stagewise.agents.training import Training
from stagewise.core.utilities.arrays import Array
from stagewise.offline_data.nuisance.learners import ridge_blocks

MOST_UNSHRUNK = 3  # arms, up to which a regression is by default the sources' least squares
_PENALTIES = np.logspace(-6, 0, 19)  # for each patient; the marginal likelihood picks one


def slope_penalty(x: Array, given: Any, y: Array, weights: Array) -> float:
    """The ridge on each arm's slopes that has the highest marginal likelihood.

    It is against weights that average 1 within each arm, or a rare arm would be shrunk the least.
    """
    blocks = []
    for arm in np.unique(given):
        own, shares = np.column_stack([y, x])[given == arm], weights[given == arm]
        own = (own - np.average(own, axis=0, weights=shares)) * np.sqrt(shares / shares.mean())[
            :, None
        ]
        blocks.append((own[:, 1:], own[:, :1]))
    return float(ridge_blocks(blocks, _PENALTIES, len(x) - len(blocks))[1][0])


def some_end_before(training: Training, stage: int) -> bool:
    """Whether a stage's regrets reach only some of the patients."""
    ended = training.data.lengths <= stage
    censored = training.data.censored
    return bool((ended if censored is None else ended & ~censored).any())


def calibration(held_out: Array, given: Any, available: Any, y: Array) -> float:
    """The share of the predicted advantages that is real, from 0 to 1.

    It is the slope of `y` on the logged treatment's advantage under `held_out`, `[n, arms]`
    predictions that were not fitted to that patient. It tends to 1 as patients are added.
    """
    level = (held_out * available).sum(axis=1) / available.sum(axis=1)
    x = np.column_stack([np.ones(len(y)), level, held_out[np.arange(len(y)), given] - level])
    return float(np.linalg.lstsq(x, y, rcond=1e-8)[0][2].clip(0, 1))
