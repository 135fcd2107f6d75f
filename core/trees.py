"""scikit-learn's regression trees as plain tensors, which save without pickle and run in torch."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

_CELLS = 1 << 17  # patients times trees that descend together on the CPU, to stay in its cache


class _Tree(NamedTuple):
    left: Any  # negative in a leaf
    right: Any
    feature: Any
    threshold: Any
    value: Any
    depth: int


def export_trees(trees: Sequence[Any], scale: float, offset: float = 0.0) -> dict[str, Tensor]:
    """Tensors for `offset + scale * sum(tree.predict(x))`, with all trees' nodes in one table."""
    structures = (tree.tree_ for tree in trees)
    plain = [
        _Tree(
            t.children_left,
            t.children_right,
            t.feature,
            t.threshold,
            t.value[:, 0, 0] * scale,
            t.max_depth,
        )
        for t in structures
    ]
    return _export(plain, offset)


def export_boosting(*models: Any) -> dict[str, Tensor]:
    """The same for the mean of `HistGradientBoostingRegressor`s on numeric inputs."""
    plain = []
    # scikit-learn has no public view of these trees.
    for (predictor,) in (own for model in models for own in model._predictors):
        nodes = predictor.nodes
        left, right = (
            np.where(nodes["is_leaf"], -1, nodes[side].astype(int)) for side in ("left", "right")
        )
        splits = (nodes["feature_idx"], nodes["num_threshold"])
        plain.append(
            _Tree(left, right, *splits, nodes["value"] / len(models), int(nodes["depth"].max()))
        )
    return _export(plain, float(np.mean([model._baseline_prediction for model in models])))


def _export(trees: list[_Tree], offset: float) -> dict[str, Tensor]:
    roots = np.cumsum([0] + [len(tree.left) for tree in trees[:-1]])
    children = []
    for root, tree in zip(roots, trees, strict=True):
        pairs = np.stack([tree.left, tree.right], axis=1)
        children.append(root + np.where(pairs < 0, np.arange(len(pairs))[:, None], pairs))
    # scikit-learn compares float32 inputs with float64 thresholds; rounding down keeps its splits.
    exact = np.concatenate([tree.threshold for tree in trees])
    near = exact.astype(np.float32)
    arrays = {
        "roots": roots,
        "children": np.concatenate(children).ravel(),  # a leaf is its own child
        "feature": np.concatenate([tree.feature for tree in trees]).clip(min=0).astype(np.int64),
        "threshold": np.where(near > exact, np.nextafter(near, np.float32(-np.inf)), near),
        "value": np.concatenate([tree.value for tree in trees]),
        "offset": np.array([offset]),
        # Only the length matters: reading a number from a tensor would make a GPU wait.
        "levels": np.zeros(max(tree.depth for tree in trees) + 1),
    }
    return {name: torch.from_numpy(array) for name, array in arrays.items()}


def find_leaves(tensors: Mapping[str, Tensor], prefix: str, inputs: Tensor) -> Tensor:
    """`[n, trees]` the leaves of `[n, d]` in the trees whose tensors' names start with `prefix`."""
    feature, threshold, children = (
        tensors[prefix + n] for n in ("feature", "threshold", "children")
    )
    inputs, node = inputs.float(), tensors[f"{prefix}roots"].repeat(len(inputs))
    shape = (len(inputs), len(tensors[f"{prefix}roots"]))
    for _ in range(len(tensors[f"{prefix}levels"]) - 1):
        tested = inputs.gather(1, feature.index_select(0, node).view(shape)).view(-1)
        above = tested.gt_(threshold.index_select(0, node)).long()
        node = children.index_select(0, above.add_(node, alpha=2))
    return node.view(shape)


def predict_trees(tensors: Mapping[str, Tensor], prefix: str, inputs: Tensor) -> Tensor:
    """Predict `[n]` from `[n, d]`."""
    step = max(1, _CELLS // len(tensors[f"{prefix}roots"]) if inputs.is_cpu else len(inputs))
    leaves = (find_leaves(tensors, prefix, part) for part in inputs.split(step))
    sums = [
        tensors[f"{prefix}value"].index_select(0, part.flatten()).view_as(part).sum(dim=1)
        for part in leaves
    ]
    return torch.cat(sums) + tensors[f"{prefix}offset"]
