"""What torch's operations that pick or move elements do, by their names in ATen.

A rule takes the twins, the kind of the result, and the operation's own arguments. Indexing a table
is a load, and indexing a patient's own values is a chain of choices. An index is held in bounds.
"""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stagewise.core.kernels.program import Node, Nodes, NotTraceableError, each, is_a_row, where
from stagewise.core.kernels.twins import Twins

Coordinates = list[Any]  # for each axis of a source, an array of whole numbers or of nodes
DEPENDS_ON_VALUES = "what it does next depends on a patient's values"


def take(twins: Twins, source: Tensor, coordinates: Coordinates) -> Nodes:
    """The elements of `source` at some coordinates, which are broadcast together."""
    if twins.has_twin(source):
        nodes = twins.of(source)
        return each(lambda *place: _chosen(nodes, _bounded(place, source)), *coordinates)
    table, start = twins.window(source)

    def load(*place: Any) -> Node:
        index, offset = start, int(source.storage_offset())
        for coordinate, stride in zip(_bounded(place, source), source.stride(), strict=True):
            if isinstance(coordinate, Node):
                index += coordinate * stride
            else:
                offset += coordinate * stride
        return twins.program.load(table, index, offset)

    return each(load, *coordinates)


def _bounded(place: tuple[Any, ...], source: Tensor) -> list[Any]:
    """A coordinate that is known becomes a number."""
    known = (x.value if isinstance(x, Node) and x.value is not None else x for x in place)
    return [
        x.to(torch.int32).clamp(0, size - 1) if isinstance(x, Node) else int(x) % size
        for x, size in zip(known, source.shape, strict=True)
    ]


def _chosen(nodes: Nodes, place: list[Any]) -> Node:
    candidates: Any = nodes[tuple(slice(None) if isinstance(x, Node) else x for x in place)]
    if not (indices := [x for x in place if isinstance(x, Node)]):
        return candidates
    index = indices[0]
    for more, size in zip(indices[1:], candidates.shape[1:], strict=True):
        index = index * size + more
    chosen, *others = candidates.flat
    if is_a_row([chosen, *others]):
        return index.program.step(
            "load", chosen.kind, chosen.operands[0] + index, detail=chosen.detail
        )
    if index.is_shared and not all(one.is_shared for one in candidates.flat):
        return index.program.step("pick", chosen.kind, index, chosen, *others)
    for number, other in enumerate(others, start=1):
        chosen = where(index.compare("eq", number), other, chosen)
    return chosen


def _put(twins: Twins, target: Tensor, coordinates: Coordinates, values: Any, adds: bool) -> Nodes:
    """`target`, with `values` at some coordinates, or added to what is there."""
    nodes, yes = twins.of(target).copy(), twins.program.constant(True, torch.bool)
    for value, *place in np.broadcast(twins.of(values, target.dtype), *coordinates):
        place = _bounded(tuple(place), target)
        spans = (range(n) if isinstance(x, Node) else [x] for x, n in zip(place, nodes.shape))  # noqa: B905
        for spot in itertools.product(*spans):
            tests = (x.compare("eq", k) for x, k in zip(place, spot) if isinstance(x, Node))  # noqa: B905
            new = nodes[spot] + value if adds else value
            nodes[spot] = where(functools.reduce(operator.and_, tests, yes), new, nodes[spot])
    return nodes


def _along(shape: Any, dim: int, index: Nodes) -> Coordinates:
    """Those of every place in `shape`, but with `index` on one axis."""
    coordinates = list(np.indices(shape, sparse=True))
    coordinates[dim] = index
    return coordinates


def _index_select(twins: Twins, kind: torch.dtype, x: Tensor, dim: int, index: Tensor) -> Nodes:
    shape = [1] * x.ndim
    shape[dim] = -1
    return take(twins, x, _along(x.shape, dim, twins.of(index).reshape(shape)))


def _gather(twins: Twins, kind: torch.dtype, x: Tensor, dim: int, index: Tensor) -> Nodes:
    return take(twins, x, _along(index.shape, dim, twins.of(index)))


def _scatter(
    twins: Twins, kind: torch.dtype, x: Tensor, dim: int, index: Tensor, values: Any, adds: bool
) -> Nodes:
    if isinstance(values, Tensor):
        values = values[tuple(map(slice, index.shape))]
    return _put(twins, x, _along(index.shape, dim, twins.of(index)), values, adds)


def _advanced(twins: Twins, x: Tensor, indices: list[Tensor | None]) -> Coordinates:
    """Those of `x[indices]`. The indices' axes stay in place if they adjoin, and else go first."""
    given = {axis: index for axis, index in enumerate(indices) if index is not None}
    if any(index.dtype is torch.bool for index in given.values()):
        raise NotTraceableError(DEPENDS_ON_VALUES)
    together = np.broadcast_shapes(*(index.shape for index in given.values()))
    whole = [axis for axis in range(x.ndim) if axis not in given]
    before = min(given) if max(given) - min(given) < len(given) else 0
    sizes = [x.shape[axis] for axis in whole]
    grid = np.indices([*sizes[:before], *together, *sizes[before:]], sparse=True)
    found = dict(zip(whole, grid[:before] + grid[before + len(together) :], strict=True))
    for axis, index in given.items():
        counted = each(functools.partial(_from_start, x.shape[axis]), twins.of(index))
        found[axis] = counted.reshape(*index.shape, *[1] * (len(whole) - before))
    return [found[axis] for axis in range(x.ndim)]


def _from_start(size: int, index: Node) -> Node:
    if index.value is not None:
        return index
    index = index.to(torch.int32)
    return where(index < 0, index + size, index)


def _index_put(
    twins: Twins, kind: torch.dtype, x: Tensor, indices: Any, values: Tensor, adds: bool = False
) -> Nodes:
    mask = indices[0]
    if len(indices) == 1 and mask.dtype is torch.bool and not values.ndim and not adds:
        flags = twins.of(mask).reshape(*mask.shape, *[1] * (x.ndim - mask.ndim))
        return each(where, flags, twins.of(values, kind), twins.of(x))
    return _put(twins, x, _advanced(twins, x, indices), values, adds)


def _search(
    twins: Twins, kind: torch.dtype, edges: Tensor, x: Tensor, right: bool = False, **more: Any
) -> Nodes:
    """A binary search, whose steps are the same for every value."""
    if edges.ndim != 1 or more.get("sorter") is not None:
        raise NotTraceableError("it searches something other than one sorted list")
    right, common = right or more.get("side") == "right", torch.promote_types(edges.dtype, x.dtype)

    def passes(value: Node, place: Node) -> Node:
        edge = take(twins, edges, [place]).item().to(common)
        return ~(value < edge) if right else ~(value <= edge)

    def search(value: Node) -> Node:
        place, left = twins.program.constant(0, torch.int32), len(edges)
        while left > 1:
            half = left // 2
            place, left = where(passes(value, place + (half - 1)), place + half, place), left - half
        return place + passes(value, place).to(torch.int32) if left else place

    return each(search, twins.of(x, common))


def moved(twins: Twins, kind: torch.dtype, function: Any, first: Any, *rest: Any) -> Nodes:
    """For an operation that only moves elements: torch itself does it, to their numbers."""
    nodes = [twins.program.constant(0, kind)]
    if function is torch.ops.aten.constant_pad_nd.default and len(rest) == 2:
        nodes, rest = [twins.program.constant(rest[1], kind)], rest[:1]

    def numbered(tensor: Tensor) -> Tensor:
        nodes.extend(twins.of(tensor, kind).flat)
        return torch.arange(len(nodes) - tensor.numel(), len(nodes)).view(tensor.shape)

    numbers = numbered(first) if isinstance(first, Tensor) else [numbered(one) for one in first]
    return np.array(nodes)[function(numbers, *rest).numpy()]


MOVES = {"cat", "stack", "repeat", "flip", "roll", "tril", "triu", "constant_pad_nd"}
RULES: dict[str, Callable[..., Nodes]] = {
    "clone": lambda twins, kind, x, **_: twins.of(x),
    "_to_copy": lambda twins, kind, x, **_: twins.of(x),
    "copy": lambda twins, kind, x, source, *_: twins.of(source),
    "fill": lambda twins, kind, x, value: twins.of(value, kind),
    "zero": lambda twins, kind, x: twins.of(0, kind),
    "where": lambda twins, kind, flags, x, y: each(
        where, twins.of(flags), twins.of(x, kind), twins.of(y, kind)
    ),
    "masked_fill": lambda twins, kind, x, flags, value: each(
        where, twins.of(flags), twins.of(value, kind), twins.of(x)
    ),
    "index_select": _index_select,
    "gather": _gather,
    "index": lambda twins, kind, x, indices: take(twins, x, _advanced(twins, x, indices)),
    "scatter": functools.partial(_scatter, adds=False),
    "scatter_add": functools.partial(_scatter, adds=True),
    "index_put": _index_put,
    "searchsorted": _search,
    "bucketize": lambda twins, kind, x, edges, **more: _search(twins, kind, edges, x, **more),
}
