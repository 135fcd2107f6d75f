"""What torch's operations along an axis do, and its matrix products, by their names in ATen.

A rule takes the twins, the kind of the (first) result, and the operation's own arguments.
"""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stagewise.core.kernels.elementwise import maximum, minimum
from stagewise.core.kernels.indexing import take
from stagewise.core.kernels.mathematics import exp, power
from stagewise.core.kernels.program import Node, Nodes, NotTraceableError, each, is_nan, where
from stagewise.core.kernels.twins import Twins

Rule = Callable[..., Any]
Combine = Callable[[Node, Node], Node]


def _lines(nodes: Nodes, dim: Any) -> list[list[Node]]:
    """The elements along one axis, or several, or all; once for each place on the other axes."""
    nodes = np.atleast_1d(nodes)
    axes = list(range(nodes.ndim)) if dim in (None, []) else np.atleast_1d(dim).tolist()
    moved = np.moveaxis(nodes, axes, range(-len(axes), 0))
    return moved.reshape(int(np.prod(moved.shape[: -len(axes)])), -1).tolist()


def _reduction(of_line: Callable[[list[Node]], Node]) -> Rule:
    def rule(
        twins: Twins, kind: torch.dtype, x: Tensor, dim: Any = None, *_: Any, **__: Any
    ) -> Any:
        return np.array([of_line(line) for line in _lines(twins.of(x, kind), dim)])

    return rule


def _folded(combine: Combine) -> Callable[[list[Node]], Node]:
    return lambda line: functools.reduce(combine, line)


_sum = _folded(operator.add)


def _along(of_line: Callable[[list[Node]], Any]) -> Rule:
    """For an operation that keeps the axis."""

    def rule(twins: Twins, kind: torch.dtype, x: Tensor, dim: int, *_: Any, **__: Any) -> Nodes:
        lines = np.array([list(of_line(line)) for line in _lines(twins.of(x, kind), dim)])
        return np.moveaxis(lines.reshape(x.movedim(dim, -1).shape), -1, dim)

    return rule


def _softmax(line: list[Node]) -> list[Node]:
    largest = functools.reduce(maximum, line)
    weights = [exp(x - largest) for x in line]
    total = _sum(weights)
    return [weight / total for weight in weights]


def _extreme(beats: Combine) -> Rule:
    """Values and places. The first of equals wins, and NaN beats any number."""

    def of_line(line: list[Node]) -> tuple[Node, Node]:
        best, place = line[0], line[0].program.constant(0, torch.int32)
        for number, x in enumerate(line[1:], start=1):
            wins = beats(x, best) | (is_nan(x) & ~is_nan(best))
            best, place = where(wins, x, best), where(wins, number, place)
        return best, place

    def rule(twins: Twins, kind: torch.dtype, x: Tensor, dim: Any = None, *_: Any) -> list[Nodes]:
        return list(np.array([of_line(line) for line in _lines(twins.of(x), dim)]).T)

    return rule


_largest, _smallest = _extreme(operator.gt), _extreme(operator.lt)


def _norm(
    twins: Twins, kind: torch.dtype, x: Tensor, order: float = 2, dim: Any = None, *_: Any
) -> Nodes:
    if not 0 < order < np.inf:
        raise NotTraceableError(f"it takes a norm of order {order}")
    powers = each(lambda node: power(abs(node), node.like(order)), twins.of(x, kind))
    sums = map(_sum, _lines(powers, dim))
    return np.array([power(total, total.like(1 / order)) for total in sums])


def _variance(
    twins: Twins, kind: torch.dtype, x: Tensor, dim: Any = None, correction: Any = 1, **_: Any
) -> Nodes:
    def of_line(line: list[Node]) -> Node:
        errors = np.array(line) - np.array(_sum(line) / len(line))
        return _dot(errors, errors) / (len(line) - (1 if correction is None else correction))

    return np.array([of_line(line) for line in _lines(twins.of(x), dim)])


def _dot(first: Nodes, second: Nodes) -> Node:
    total = first[0] * second[0]
    for x, y in zip(first[1:], second[1:], strict=True):
        total = x.fma(y, total)
    return total


def _product(twins: Twins, kind: torch.dtype, left: Tensor, right: Tensor) -> Nodes:
    """Of vectors, matrices or batches of them."""
    dots = np.vectorize(_dot, otypes=[object], signature="(k),(k)->()")
    if right.ndim == 1:
        return dots(twins.of(left), twins.of(right))
    return dots(twins.of(left)[..., None, :], twins.of(right).swapaxes(-1, -2)[..., None, :, :])


def _added_product(
    twins: Twins, kind: torch.dtype, start: Tensor, *factors: Tensor, beta: Any = 1, alpha: Any = 1
) -> Nodes:
    products = _product(twins, kind, *factors)
    return each(lambda x, product: x.fma(beta, product * alpha), twins.of(start), products)


def _bag(twins: Twins, kind: torch.dtype, table: Tensor, rows: Tensor, *more: Any) -> list[Nodes]:
    """A weighted sum of a table's rows."""
    offsets, _, mode, _, weights = (*more, None, None, None, None)[:5]
    if len(offsets) != 1 or mode or weights is None:
        raise NotTraceableError("it has an embedding bag that is not one weighted sum")
    columns = take(twins, table, [twins.of(rows), np.arange(table.shape[1])[:, None]])
    return [np.array([_dot(column, twins.of(weights)) for column in columns])]


RULES: dict[str, Rule] = {
    "sum": _reduction(_sum),
    "mean": _reduction(lambda line: _sum(line) / len(line)),
    "prod": _reduction(_folded(operator.mul)),
    "amax": _reduction(_folded(maximum)),
    "amin": _reduction(_folded(minimum)),
    "any": _reduction(_folded(operator.or_)),
    "all": _reduction(_folded(operator.and_)),
    "max": _largest,
    "min": _smallest,
    "argmax": lambda *arguments: _largest(*arguments)[1],
    "argmin": lambda *arguments: _smallest(*arguments)[1],
    "var": _variance,
    "linalg_vector_norm": _norm,
    "cumsum": _along(itertools.accumulate),
    "cumprod": _along(lambda line: itertools.accumulate(line, operator.mul)),
    "_softmax": _along(_softmax),
    **dict.fromkeys(("dot", "mv", "mm", "bmm"), _product),
    **dict.fromkeys(("addmv", "addmm", "baddbmm"), _added_product),
    **dict.fromkeys(("_embedding_bag", "_embedding_bag_forward_only"), _bag),
}
