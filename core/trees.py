"""scikit-learn's regression trees as plain tensors, which save without pickle and run in torch."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor


def export_trees(trees: Sequence[Any], scale: float, offset: float = 0.0) -> dict[str, Tensor]:
    """Tensors for `offset + scale * sum(tree.predict(x))`, with all trees' nodes in one table."""
    structures = [tree.tree_ for tree in trees]
    roots = np.cumsum([0] + [tree.node_count for tree in structures[:-1]])
    children = []
    for root, tree in zip(roots, structures, strict=True):
        pairs = np.stack([tree.children_left, tree.children_right], axis=1)
        children.append(root + np.where(pairs < 0, np.arange(len(pairs))[:, None], pairs))
    # scikit-learn compares float32 inputs with float64 thresholds; rounding down keeps its splits.
    exact = np.concatenate([tree.threshold for tree in structures])
    near = exact.astype(np.float32)
    arrays = {
        "roots": roots,
        "children": np.concatenate(children).ravel(),  # a leaf is its own child
        "feature": np.concatenate([tree.feature for tree in structures]).clip(min=0),
        "threshold": np.where(near > exact, np.nextafter(near, np.float32(-np.inf)), near),
        "value": np.concatenate([tree.value[:, 0, 0] for tree in structures]) * scale,
        "offset": np.array([offset]),
        # Only the length matters: reading a number from a tensor would make a GPU wait.
        "levels": np.zeros(max(tree.max_depth for tree in structures) + 1),
    }
    return {name: torch.from_numpy(array) for name, array in arrays.items()}


def predict_trees(tensors: Mapping[str, Tensor], prefix: str, inputs: Tensor) -> Tensor:
    """Predict `[n]` from `[n, d]` with the trees whose tensors' names start with `prefix`."""
    inputs = inputs.float()
    node = tensors[f"{prefix}roots"].expand(len(inputs), -1)
    for _ in range(len(tensors[f"{prefix}levels"]) - 1):
        tested = inputs.gather(1, tensors[f"{prefix}feature"][node])
        node = tensors[f"{prefix}children"][
            2 * node + (tested > tensors[f"{prefix}threshold"][node])
        ]
    return tensors[f"{prefix}value"][node].sum(dim=1) + tensors[f"{prefix}offset"]
