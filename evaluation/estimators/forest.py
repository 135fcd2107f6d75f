"""Extra-trees as a fixed partition of the inputs.

Once they are grown, a regression is a mean within leaves. That takes a sparse product, so a
fixed point and its bootstrap cost little, and it cannot diverge.
"""

from typing import Any

import numpy as np

from stagewise.core.seeding import derive_seed
from stagewise.core.utilities.arrays import Array
from stagewise.offline_data.nuisance.crossfit import Rows

BOOTSTRAPS = 20
_MOST_ROWS = 20_000  # that choose the splits; all rows then fill the leaves


class Forest:
    """Trees that are grown to predict `[n]` or `[n, k]` `y`, with at least `leaf` rows a leaf."""

    def __init__(self, x: Array, y: Array, trees: int, leaf: int, seed: int) -> None:
        from sklearn.tree import ExtraTreeRegressor

        some = np.random.default_rng(seed).permutation(len(x))[:_MOST_ROWS]
        x, y = np.asarray(x[some], np.float32), y[some]
        self._trees = [
            ExtraTreeRegressor(min_samples_leaf=leaf, random_state=derive_seed(seed, k)).fit(x, y)
            for k in range(trees)
        ]
        self._starts = np.cumsum([0, *(tree.tree_.node_count for tree in self._trees)])

    def __len__(self) -> int:
        return len(self._trees)

    def leaf(self, tree: int, x: Array) -> Rows:
        """`[n]` each row's leaf in one tree. Leaves are numbered through the whole forest."""
        found = self._trees[tree].tree_.apply(np.ascontiguousarray(x, np.float32))
        return found + self._starts[tree]

    def leaves(self, x: Array) -> Rows:
        """`[n, trees]` each row's leaves."""
        x = np.ascontiguousarray(x, np.float32)
        return np.stack([self.leaf(tree, x) for tree in range(len(self))], axis=1)

    def membership(self, leaves: Rows) -> Any:
        """A sparse `[n, leaves]` matrix, whose product with leaf values is the forest's mean."""
        from scipy import sparse

        shares, starts = np.full(leaves.size, 1 / len(self)), np.arange(len(leaves) + 1) * len(self)
        return sparse.csr_array((shares, leaves.ravel(), starts), (len(leaves), self._starts[-1]))


def resampling_weights(patients: int, seed: int) -> Array:
    """`[n, 1 + BOOTSTRAPS]` ones, and then the Bayesian bootstrap's weights, none of which is 0."""
    draws = np.random.default_rng(seed).exponential(size=(patients, BOOTSTRAPS))
    return np.column_stack([np.ones(patients), draws])
