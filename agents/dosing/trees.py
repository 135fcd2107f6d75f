"""A dosing rule of any form, as boosted trees that save without pickle and roll out quickly."""

from collections.abc import Callable

import numpy as np
import torch

from stagewise.agents.dosing.policies import DoseTreesPolicy
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.policies.critic import Critic
from stagewise.agents.policies.fitted import prefixed
from stagewise.agents.policies.layers import with_clock
from stagewise.core.seeding import derive_seed
from stagewise.core.tensor_trees import export_trees
from stagewise.core.utilities.arrays import Array

_MOST_STATES, _COPIES = 8000, 8  # that the trees are fitted on: in all, and for each logged one
_SWAPPED = 0.3  # the share of a made-up state's columns that are another patient's


def decision_states(training: DoseTraining) -> Array:
    """Every decision's history, padded to one width, then its stage. They come stage by stage."""
    stages = torch.arange(training.data.horizon)[:, None, None]
    return with_clock(training.features.stacked(), stages, training.data.horizon)[
        training.mask
    ].numpy()


def imitate(
    training: DoseTraining, rule: Callable[[Array], Array], seed: int, critic: Critic | None = None
) -> DoseTreesPolicy:
    """Trees that give the `[n, d]` doses of `rule`, a function of `decision_states`.

    A small log is filled up with made-up states, each a mix of two patients at one stage.
    """
    states, rng = decision_states(training), np.random.default_rng(derive_seed(seed, "imitation"))
    count = min(_MOST_STATES, _COPIES * len(states))
    own = np.sort(rng.permutation(max(len(states), count))[:count] % len(states))
    first, end = (
        np.searchsorted(states[:, -1], states[own, -1], side) for side in ("left", "right")
    )
    swapped = (rng.random((count, states.shape[1])) < _SWAPPED) & (np.diff(own, prepend=-1) == 0)[
        :, None
    ]
    states = np.where(swapped, states[rng.integers(first, end)], states[own])
    trees = _fit_trees(states, rule(states), seed)
    return training.policy(DoseTreesPolicy, trees, critic, width=training.features.width)


def _fit_trees(states: Array, doses: Array, seed: int) -> dict[str, torch.Tensor]:
    """Boosted trees from `decision_states` to each of the doses."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    tensors: dict[str, torch.Tensor] = {}
    for column, dose in enumerate(doses.T):
        model = HistGradientBoostingRegressor(
            max_iter=40,
            learning_rate=0.2,
            max_depth=5,
            min_samples_leaf=10,
            early_stopping=False,
            random_state=derive_seed(seed, "doses"),
        )
        tensors |= prefixed(f"{column}.", export_trees(model.fit(states, dose), states))
    return tensors
