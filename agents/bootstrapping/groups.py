"""Groups of decisions at which the log's policy is alike, and each treatment's count in them."""

from typing import Any

import numpy as np
import torch

from stagewise.agents.policies.fitted import prefixed
from stagewise.agents.policies.layers import Tensors
from stagewise.agents.policies.support import PREFIX, USUAL_SHARE, support_inputs
from stagewise.agents.training import Training
from stagewise.core.policy import logged_observations
from stagewise.core.seeding import derive_seed
from stagewise.core.tensor_trees import export_trees
from stagewise.core.utilities.arrays import Array

_DEPTH, _LEAF = 12, 10  # of the tree before it is pruned; a leaf's size is in decisions
_MOST_DECISIONS = 20_000  # that it is grown on. All of them are counted.


def fit_support(training: Training, least: int) -> Tensors:
    """The tensors of `Support`. There are none if every treatment has `least` everywhere."""
    from sklearn.tree import DecisionTreeRegressor

    decided, data = training.decided, training.data
    if not least or not decided.any():
        training.info["support"] = None
        return {}
    stages = logged_observations(None, data)
    x = torch.cat([support_inputs(seen)[decided[seen.stage]] for seen in stages]).numpy()
    given = np.eye(data.arms)[training.actions[decided].numpy()]
    some = slice(None, None, 1 + len(x) // _MOST_DECISIONS)
    seed = derive_seed(training._agent.seed, "support")
    tree = DecisionTreeRegressor(max_depth=_DEPTH, min_samples_leaf=_LEAF, random_state=seed)
    paths = tree.fit(x[some], given[some]).decision_path(x)
    tensors, counts = export_trees(tree, x), paths.T @ given
    children = tensors["children"].view(-1, 2).numpy()
    groups = _prune(children, paths[some].T @ given[some], x.shape[1])

    enough = _evidence(counts, len(data)) >= least
    is_usual = counts >= USUAL_SHARE * counts.max(axis=1, keepdims=True)
    on_offer = paths.T @ training.available[decided].numpy().astype(float) > 0
    thin = (on_offer & ~enough & ~is_usual)[groups].any(axis=1)
    training.info["support"] = {
        "groups": len(groups),
        "share of decisions with a rare treatment": float(counts[groups][thin].sum() / len(x)),
    }
    tensors |= {"value": torch.from_numpy(counts), "enough": torch.from_numpy(enough)}
    return prefixed(PREFIX, tensors) if thin.any() else {}


def _evidence(counts: Array, patients: int) -> Array:
    """How many of a treatment each group has, or would have if it held all of the log's patients.

    Learners share evidence among groups, so a small one is scaled up. One case may be a stray, and
    is left out of that.
    """
    return np.maximum(counts, (counts - 1) * patients / counts.sum(axis=1, keepdims=True))


def _prune(children: Any, counts: Array, inputs: int) -> list[int]:
    """Make leaves, in place, of the nodes whose splits could be chance. It returns the leaves.

    A split must raise the treatments' marginal likelihood, under a Dirichlet prior, by more than it
    costs to name its input and its place. So a randomised log is one group.
    """
    from scipy.special import gammaln

    sizes, prior = counts.sum(axis=1), 1 / counts.shape[1]
    likelihood = (gammaln(counts + prior) - gammaln(prior)).sum(axis=1) - gammaln(sizes + 1)
    for node in reversed(range(len(children))):  # a node's children come after it
        cost = np.log(inputs) + np.log(sizes[node]) / 2
        if_split = likelihood[children[node]].sum() - cost
        if children[node, 0] != node and if_split > likelihood[node]:
            likelihood[node] = if_split
        else:
            children[node] = node
    reached = {0}
    for _ in range(_DEPTH):
        reached = set(children[list(reached)].ravel().tolist())
    return sorted(reached)
