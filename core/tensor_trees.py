"""scikit-learn's regression trees as plain tensors, which save without pickle and run in torch."""

from collections.abc import Mapping, Sequence
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from stagewise.core.devices import memory_of
from stagewise.core.errors import StagewiseError

_CHECKED = 300  # rows on which an export is compared with its model
_DEEPEST = 2000  # levels of a tree in a file
_CELLS = 1 << 17  # patients times trees that descend together on the CPU, to stay in its cache
# On a GPU they take about 50 bytes each, and may fill a twentieth of it.
_BYTES_A_CELL, _MOST_CELLS = 1024, 1 << 24


class _Tree(NamedTuple):
    left: Any  # negative in a leaf
    right: Any
    feature: Any
    threshold: Any
    value: Any
    depth: int


def export_trees(model: Any, inputs: Any) -> dict[str, Tensor]:
    """A fitted tree, forest or boosted regressor, with all its trees' nodes in one table.

    It is empty for any other model. `inputs` are those that the model was fitted on. A single tree
    with several outputs has a row of values for each node.
    """
    from sklearn import ensemble

    if type(model) is ensemble.HistGradientBoostingRegressor:
        additive = model.loss in ("squared_error", "absolute_error", "quantile")
        return (
            export_boosting([model], inputs) if additive and model.is_categorical_ is None else {}
        )
    if hasattr(model, "tree_"):
        trees, scale, offset = [model], 1.0, 0.0
    elif type(model) in (ensemble.RandomForestRegressor, ensemble.ExtraTreesRegressor):
        trees, scale, offset = model.estimators_, 1 / len(model.estimators_), 0.0
    elif type(model) is ensemble.GradientBoostingRegressor and model.init is None:
        trees, scale = model.estimators_[:, 0], model.learning_rate
        offset = float(model.init_.constant_.item())
    else:
        return {}
    plain = [
        _Tree(
            *(t.children_left, t.children_right, t.feature, t.threshold),
            scale * (t.value[:, 0, 0] if t.n_outputs == 1 else t.value[:, :, 0]),
            t.max_depth,
        )
        for t in (tree.tree_ for tree in trees)
    ]
    # These trees round their inputs to float32 first.
    return _checked(_export(plain, offset, np.float32), [model], inputs)


def export_boosting(models: Sequence[Any], inputs: Any) -> dict[str, Tensor]:
    """The same for the mean of `HistGradientBoostingRegressor`s.

    They compare in float64, and may split exactly at a value that many patients share. So the
    export takes inputs of the same precision as `inputs`.
    """
    plain = []
    try:  # scikit-learn has no public view of these trees
        for (predictor,) in (own for model in models for own in model._predictors):
            nodes = predictor.nodes
            left, right = (
                np.where(nodes["is_leaf"], -1, nodes[side].astype(int))
                for side in ("left", "right")
            )
            splits, depth = (
                (nodes["feature_idx"], nodes["num_threshold"]),
                int(nodes["depth"].max()),
            )
            plain.append(_Tree(left, right, *splits, nodes["value"] / len(models), depth))
        offset = float(np.mean([model._baseline_prediction for model in models]))
    except (AttributeError, LookupError, ValueError) as error:
        raise _unreadable(models[0]) from error
    return _checked(_export(plain, offset, inputs.dtype), models, inputs)


def _checked(tensors: dict[str, Tensor], models: Sequence[Any], inputs: Any) -> dict[str, Tensor]:
    """`tensors`, if they predict what the models do."""
    rows = inputs[:: 1 + len(inputs) // _CHECKED]
    theirs = np.mean([model.predict(rows) for model in models], axis=0)
    leaves = find_leaves(tensors, "", torch.tensor(rows))
    ours = (tensors["value"][leaves].sum(dim=1) + tensors["offset"]).numpy()
    if not np.allclose(ours, theirs, rtol=0, atol=1e-9 * (1 + np.abs(theirs).max())):
        raise _unreadable(models[0])
    return tensors


def _unreadable(model: Any) -> StagewiseError:
    return StagewiseError(
        f"The trees of a {type(model).__name__} could not be read so that they predict as it does. "
        f"scikit-learn {metadata.version('scikit-learn')} may store them in a new way: install the "
        "version in stagewise's constraints.txt."
    )


def _export(trees: list[_Tree], offset: float, precision: Any) -> dict[str, Tensor]:
    roots = np.cumsum([0] + [len(tree.left) for tree in trees[:-1]])
    children = []
    for root, tree in zip(roots, trees, strict=True):
        pairs = np.stack([tree.left, tree.right], axis=1)
        children.append(root + np.where(pairs < 0, np.arange(len(pairs))[:, None], pairs))
    # Thresholds are float64. For float32 inputs, rounding them down keeps every split.
    exact = np.concatenate([tree.threshold for tree in trees])
    near = exact.astype(precision)
    arrays = {
        "roots": roots,
        "children": np.concatenate(children).ravel(),  # a leaf is its own child
        "feature": np.concatenate([tree.feature for tree in trees]).clip(min=0).astype(np.int64),
        "threshold": np.where(near > exact, np.nextafter(near, near.dtype.type(-np.inf)), near),
        "value": np.concatenate([tree.value for tree in trees]),
        "offset": np.array([offset]),
        # Only the length matters: reading a number from a tensor would make a GPU wait.
        "levels": np.zeros(max(tree.depth for tree in trees) + 1),
    }
    return {name: torch.from_numpy(array) for name, array in arrays.items()}


def check_trees(tensors: Mapping[str, Tensor]) -> None:
    """Raise `ValueError` unless every descent in the trees of a file stays within them."""
    for prefix in [name.removesuffix("roots") for name in tensors if name.endswith("roots")]:
        nodes = len(tensors[f"{prefix}feature"])
        sizes = {"children": 2 * nodes, "threshold": nodes, "value": nodes}
        links = torch.cat([tensors[f"{prefix}roots"], tensors[f"{prefix}children"]])
        if (
            any(len(tensors[prefix + name]) != size for name, size in sizes.items())
            or not 0 < len(tensors[f"{prefix}levels"]) <= _DEEPEST
            or not ((links >= 0) & (links < nodes)).all()
        ):
            raise ValueError(f"the trees {prefix}* do not fit together")


def find_leaves(tensors: Mapping[str, Tensor], prefix: str, inputs: Tensor) -> Tensor:
    """`[n, trees]` the leaves of `[n, d]` in the trees whose tensors' names start with `prefix`."""
    feature, threshold, children = (
        tensors[prefix + n] for n in ("feature", "threshold", "children")
    )
    inputs, node = inputs.to(threshold.dtype), tensors[f"{prefix}roots"].repeat(len(inputs))
    shape = (len(inputs), len(tensors[f"{prefix}roots"]))
    for _ in range(len(tensors[f"{prefix}levels"]) - 1):
        tested = inputs.gather(1, feature.index_select(0, node).view(shape)).view(-1)
        above = tested.gt_(threshold.index_select(0, node)).long()
        node = children.index_select(0, above.add_(node, alpha=2))
    return node.view(shape)


def predict_trees(tensors: Mapping[str, Tensor], prefix: str, inputs: Tensor) -> Tensor:
    """Predict `[n]` from `[n, d]`."""
    cells = _CELLS if inputs.is_cpu else min(memory_of(inputs.device) // _BYTES_A_CELL, _MOST_CELLS)
    step = max(1, cells // len(tensors[f"{prefix}roots"]))
    leaves = (find_leaves(tensors, prefix, part) for part in inputs.split(step))
    sums = [
        tensors[f"{prefix}value"].index_select(0, part.flatten()).view_as(part).sum(dim=1)
        for part in leaves
    ]
    return torch.cat(sums) + tensors[f"{prefix}offset"]
