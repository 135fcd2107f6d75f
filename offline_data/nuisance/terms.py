"""A few curves and products of the inputs, picked by forward selection, in the manner of MARS."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from stagewise.core.utilities.arrays import Array

Factor = tuple[int, str, float]  # a column, a shape and its knot
Term = tuple[Factor, ...]

_QUANTILES = (0.15, 0.5, 0.85)  # where a curve may bend
_MOST_TERMS, _MOST_FACTORS = 30, 3
_MOST_COLUMNS = 24  # that may curve or interact: those most related to the response
_ALL_PAIRS_UP_TO = 10  # columns; beyond that, products grow out of the terms already picked
_MOST_ROWS = 5000  # that the search looks at
_EVIDENCE = 3.0  # what a squared score must exceed besides 2 log(candidates), the most by chance


class Terms(NamedTuple):
    """The `picked` terms, whose knots are measured from `centre`, and the inputs' range."""

    picked: list[Term]
    centre: Array
    low: Array
    high: Array

    def __call__(self, inputs: Array) -> Array:
        """`[n, terms]`. Curves and products level off outside the range, and lines go on."""
        bounded, lined = inputs.clip(self.low, self.high) - self.centre, inputs - self.centre
        is_line = [len(term) == 1 and term[0][1] == "line" for term in self.picked]
        return np.where(is_line, _evaluate(lined, self.picked), _evaluate(bounded, self.picked))


def select(x: Array, y: Array, weights: Array, kept: int) -> Terms:
    """The terms that help to explain `y` `[n, responses]`.

    The first `kept` columns of `x` are taken as already in the model, and may enter products.
    """
    step = 1 + len(x) // _MOST_ROWS
    low, high = x.min(axis=0), x.max(axis=0)
    centre = x.mean(axis=0)
    x, y, root = x[::step] - centre, y[::step], np.sqrt(weights[::step])[:, None]
    basis = _orthonormal(np.column_stack([np.ones(len(x)), x[:, :kept]]) * root)
    residual = y * root - basis @ (basis.T @ (y * root))
    columns = [c for c in _promising(x, residual, kept) if high[c] > low[c]]
    lines: list[Term] = [((c, "line", 0.0),) for c in columns]
    others: list[Term] = [((c, "line", 0.0),) for c in range(kept, x.shape[1]) if c not in columns]
    modifiers: list[Term] = [((c, "line", 0.0),) for c in range(kept) if high[c] > low[c]]
    new = lines + others + _curves(x[:, columns], columns)
    new += [a + b for a in modifiers[:_MOST_COLUMNS] for b in lines]
    new += [a + b for a, b in itertools.combinations(lines[:_ALL_PAIRS_UP_TO], 2)]
    picked, offered, values = list[Term](), list[Term](), np.empty((len(x), 0))
    while len(picked) < min(_MOST_TERMS, len(x) // 10) and (new or offered):
        fresh = _evaluate(x, new) * root
        sizes = np.linalg.norm(fresh, axis=0)
        fresh = (fresh - basis @ (basis.T @ fresh)) / np.maximum(sizes, 1e-30)
        offered, values = offered + new, np.column_stack([values, fresh])
        best = _strongest(values, residual, len(x) - basis.shape[1])
        if best is None:
            break
        direction = values[:, best, None] / np.linalg.norm(values[:, best])
        basis = np.column_stack([basis, direction])
        residual = residual - direction @ (direction.T @ residual)
        values -= direction @ (direction.T @ values)
        picked.append(term := offered[best])
        partners = [p for p in modifiers + lines if p[0][0] not in {factor[0] for factor in term}]
        new = [term + partner for partner in partners] if len(term) < _MOST_FACTORS else []
    return Terms(picked, centre, low, high)


def _strongest(values: Array, residual: Array, freedom: int) -> int | None:
    """The candidate that explains most, if it passes a test that allows for uneven noise."""
    norms, products = np.einsum("ij,ij->j", values, values), values.T @ residual
    gains = np.where(norms > 1e-8, (products**2).sum(axis=1) / np.maximum(norms, 1e-8), 0)
    best, total = int(gains.argmax()), float((residual**2).sum())
    if gains[best] < 1e-12 * len(values) or freedom < 3:
        return None
    left = residual - np.outer(values[:, best], products[best] / norms[best])
    even = norms[best] * (total - gains[best]) / (freedom - 1) / residual.shape[1]
    uneven = float((values[:, best] ** 2) @ (left**2).max(axis=1))
    statistic = (products[best] ** 2).max() / max(even, uneven, 1e-30)
    return best if statistic > 2 * math.log(values.shape[1]) + _EVIDENCE else None


def _promising(x: Array, residual: Array, kept: int) -> list[int]:
    """The columns after the kept ones, those most related to the residual or its size first."""
    free = x[:, kept:]
    related = np.zeros(free.shape[1])
    for form, response in itertools.product((free, np.abs(free)), (residual, np.abs(residual))):
        form, response = form - form.mean(axis=0), response - response.mean(axis=0)
        spread = (form**2).sum(axis=0) * (response**2).sum() + 1e-30
        related = np.maximum(related, ((form.T @ response) ** 2).sum(axis=1) / spread)
    return (kept + np.argsort(-related.round(9), kind="stable")[:_MOST_COLUMNS]).tolist()


def _curves(values: Array, columns: list[int]) -> list[Term]:
    """Of those of the `columns` that have more than two `values`."""
    is_binary = ((values == values.min(axis=0)) | (values == values.max(axis=0))).all(axis=0)
    quantiles, curves = np.quantile(values, _QUANTILES, axis=0).T.tolist(), list[Term]()
    for place in np.flatnonzero(~is_binary):
        hinges = itertools.product(("above", "below"), sorted(set(quantiles[place])))
        curves += [((columns[place], shape, knot),) for shape, knot in [("square", 0.0), *hinges]]
    return curves


def _evaluate(x: Array, terms: list[Term]) -> Array:
    values = np.ones((len(terms), len(x)))
    for row, term in zip(values, terms, strict=True):
        for column, shape, knot in term:
            row *= _SHAPES[shape](x[:, column] - knot)
    return values.T


_SHAPES: dict[str, Callable[[Array], Any]] = {
    "line": lambda x: x,
    "square": np.square,
    "above": lambda x: np.maximum(x, 0),
    "below": lambda x: np.minimum(x, 0),
}


def _orthonormal(columns: Array) -> Array:
    left, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, sizes > 1e-8 * sizes.max()]
