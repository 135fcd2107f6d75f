"""A shallow tree that gives each leaf the treatment with the highest total score."""

from typing import Any, NamedTuple

import numpy as np

from stagewise.core.utilities.arrays import Array

_GRID = 16  # thresholds of a column that are tried with a look ahead
_AHEAD = 6  # columns among which it looks ahead: those whose scores differ most across a split


class Node(NamedTuple):
    """Patients go to `above` if their `column` exceeds `threshold`. A leaf has no children."""

    scores: Array  # [arms] the mean of its patients'
    gain: float = 0.0  # what the best split adds to the total, if both sides are leaves
    column: int = 0
    threshold: float = 0.0
    below: "Node | None" = None
    above: "Node | None" = None

    def predict(self, x: Array) -> Array:
        """`[n, arms]` each patient's leaf's scores."""
        if self.below is None or self.above is None:
            return np.tile(self.scores, (len(x), 1))
        above = x[:, self.column, None] > self.threshold
        return np.where(above, self.above.predict(x), self.below.predict(x))

    def pruned(self, price: float) -> "Node":
        """Without the branches that gain less than `price` for each split."""
        return self._pruned(price)[0]

    def _pruned(self, price: float) -> tuple["Node", float]:
        if self.below is None or self.above is None:
            return self, 0.0
        (below, first), (above, second) = self.below._pruned(price), self.above._pruned(price)
        worth = self.gain + first + second - price
        return (
            (self._replace(below=below, above=above), worth)
            if worth > 0
            else (Node(self.scores), 0.0)
        )


def grow(x: Array, scores: Array, depth: int, fewest: int) -> Node:
    """A tree of at most `depth` splits on each path, with `fewest` patients or more in a leaf.

    A split that changes no treatment by itself may prepare one that does, so the search looks one
    split ahead.
    """
    leaf = Node(scores.mean(axis=0))
    if depth == 0 or len(x) < 2 * fewest:
        return leaf
    order = np.argsort(x, axis=0, kind="stable")
    ranked = np.take_along_axis(x, order, axis=0)
    below = scores[order].cumsum(axis=0)  # [n, columns, arms]
    sizes = np.arange(1, len(x) + 1)[:, None]
    valid = np.diff(ranked, axis=0, append=ranked[-1:]) > 1e-9
    valid &= (sizes >= fewest) & (len(x) - sizes >= fewest)
    if not valid.any():
        return leaf
    totals = np.where(valid, below.max(axis=2) + (below[-1] - below).max(axis=2), -np.inf)
    position, column = np.unravel_index(totals.round(9).argmax(), totals.shape)
    if depth > 1:
        position, column = _look_ahead(scores, order, below, valid, (position, column), fewest)
    threshold = ranked[position : position + 2, column].mean()
    above = x[:, column] > threshold
    children = (grow(x[side], scores[side], depth - 1, fewest) for side in (~above, above))
    gain = totals[position, column] - below[-1, 0].max()
    return Node(leaf.scores, float(gain), int(column), float(threshold), *children)


def _look_ahead(
    scores: Array, order: Any, below: Array, valid: Any, greedy: tuple[Any, Any], fewest: int
) -> tuple[Any, Any]:
    """The split, among the greedy one and a grid of others, that is best after one more a side."""
    patients = len(scores)
    sizes = np.arange(1, patients + 1)[:, None]
    excess = below - below[-1] * sizes[:, :, None] / patients
    contrast = np.where(valid, (excess**2).sum(axis=2) / (sizes * (patients + 1 - sizes)), 0)
    columns = [
        c
        for c in np.argsort(-contrast.max(axis=0).round(9), kind="stable")[:_AHEAD]
        if valid[:, c].any()
    ]
    splits = [greedy]
    for column in columns:
        places = np.flatnonzero(valid[:, column])
        grid = places[np.linspace(0, len(places) - 1, _GRID).round().astype(int)]
        splits += [(place, column) for place in np.unique([*grid, contrast[:, column].argmax()])]
    ranks = np.argsort(order, axis=0)
    sides = np.stack([ranks[:, column] <= place for place, column in splits], axis=1).astype(float)
    # [first split, second split, arm] totals of those below both; an extra column counts them.
    counted = np.column_stack([scores, np.ones(patients)])
    both = np.stack([sides.T @ (sides * arm[:, None]) for arm in counted.T], axis=2)
    single = sides.T @ counted
    first, second, everyone = single[:, None], single[None], counted.sum(axis=0)

    def best_of(part: Array, whole: Array) -> Array:
        rest = whole - part
        fits = (part[..., -1] >= fewest) & (rest[..., -1] >= fewest)
        split = np.where(fits, part[..., :-1].max(axis=2) + rest[..., :-1].max(axis=2), -np.inf)
        return np.maximum(split.max(axis=1), whole[:, 0, :-1].max(axis=1))

    totals = best_of(both, first) + best_of(second - both, everyone - first)
    # Many first splits lead to the same leaves. Of those, take the one that does most by itself.
    alone = single[:, :-1].max(axis=1) + (everyone - single)[:, :-1].max(axis=1)
    return splits[int((totals + _ALONE * alone).round(9).argmax())]


_ALONE = 1.0
