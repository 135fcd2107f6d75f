"""A learned regime in words."""

from typing import Any

import numpy as np

from stagewise.core.utilities.arrays import Array
from stagewise.offline_data import Dataset

_STAGES_APART = 3  # with more stages, one rule describes them all
_MOST_LEAVES, _WORTH_A_LEAF = 4, 0.04  # the share of the advice that a further leaf must explain


def describe_rule(target: Array, data: Dataset) -> str:
    """A small tree that imitates the advice, from its `[n, T, arms]` probabilities on `data`."""
    decided, advice = data.available().sum(dim=2).numpy() > 1, target.argmax(axis=2)
    last = np.pad(data.actions.numpy()[:, :-1], ((0, 0), (1, 0)), constant_values=-1)
    x = np.concatenate([data.covariates.numpy(), last[..., None] == np.arange(data.arms)], axis=2)
    names = [*data.covariate_names, *(f"the last treatment={label}" for label in data.labels)]
    stages = np.flatnonzero(decided.any(axis=0)).tolist()
    opening = "at stage {}, " if data.horizon > 1 else ""
    groups = {opening.format(t + 1): np.arange(data.horizon) == t for t in stages}
    if len(stages) > _STAGES_APART:
        groups = {"at each stage, ": np.ones(data.horizon, np.bool_)}
    parts, agreed = [], 0
    for when, own in groups.items():
        rows = decided & own
        tree = _imitation(x[rows], advice[rows])
        parts.append(when + _branch(tree, 0, x[rows], names, data.labels))
        agreed += int((tree.predict(x[rows]) == advice[rows]).sum())
    share = agreed / max(decided.sum(), 1)
    caveat = f" (a summary that matches {share:.0%} of its advice)" if share < 0.995 else ""
    return "; ".join(parts) + caveat


def _imitation(x: Array, advice: Any) -> Any:
    from sklearn.tree import DecisionTreeClassifier

    trees = [DecisionTreeClassifier(min_samples_split=len(x) + 1)]
    trees += [
        DecisionTreeClassifier(max_leaf_nodes=k, random_state=0) for k in range(2, _MOST_LEAVES + 1)
    ]
    fitted = [tree.fit(x, advice) for tree in trees]
    return max(fitted, key=lambda tree: tree.score(x, advice) - _WORTH_A_LEAF * tree.get_n_leaves())


def _branch(model: Any, node: int, x: Array, names: list[str], labels: tuple[str, ...]) -> str:
    tree = model.tree_
    if tree.children_left[node] < 0:
        return f"give {labels[model.classes_[tree.value[node].argmax()]]}"
    sides = (tree.children_right[node], tree.children_left[node])
    above, below = (_branch(model, side, x, names, labels) for side in sides)
    if above == below:
        return above
    name, values = names[tree.feature[node]], x[:, tree.feature[node]]
    test = f"{name} is above {tree.threshold[node]:.3g}"
    if np.isin(values, (0, 1)).all():
        test = name.replace("=", " is ") if "=" in name else f"{name} is 1"
    return f"if {test}, {f'[{above}]' if above.startswith('if ') else above}, and otherwise {below}"
