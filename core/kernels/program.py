"""A straight line of scalar steps: all the arithmetic of one patient's stage."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

MOST_STEPS = 40_000  # compiling so many takes a few seconds
KINDS = (
    *(torch.bool, torch.uint8, torch.int8, torch.int16, torch.int32, torch.int64),
    *(torch.float32, torch.float64),
)
Nodes = NDArray[Any]  # an array of `Node`s


class NotTraceableError(Exception):
    """Some code cannot become a kernel. The message completes "because ..."."""


class TooLongError(NotTraceableError):
    """A program would take longer to compile than it saves."""


class Program:
    """Equal steps are one node.

    Attributes:
        nodes: every step, each after its operands.
        tables: the flat tensors that `load` steps read.
    """

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.tables: list[Tensor] = []
        self._known: dict[Any, Node] = {}

    def step(self, op: str, kind: torch.dtype, *operands: "Node", detail: Any = None) -> "Node":
        """The node of an operation. `ir.py` has every `op`, and what its `detail` means."""
        key = (op, kind, operands, repr(detail) if op == "constant" else detail)  # -0 is not 0
        if (node := self._known.get(key)) is None:
            if kind not in KINDS:
                raise NotTraceableError(f"it computes in {kind}")
            if len(self.nodes) == MOST_STEPS:
                raise TooLongError(f"a stage has over {MOST_STEPS:,} scalar steps")
            node = self._known[key] = Node(self, op, kind, operands, detail)
            self.nodes.append(node)
        return node

    def constant(self, value: Any, kind: torch.dtype) -> "Node":
        """A number, as `kind` holds it."""
        if kind is torch.float32:
            with np.errstate(over="ignore"):
                value = float(np.float32(value))
        elif kind is torch.float64:
            value = float(value)
        else:
            value = bool(value) if kind is torch.bool else int(value)
        return self.step("constant", kind, detail=value)

    def load(self, table: Tensor, index: "Node", offset: int = 0) -> "Node":
        """`table[index + offset]`. The caller keeps that in bounds."""
        if not any(table is known for known in self.tables):
            self.tables.append(table)
        number = next(k for k, known in enumerate(self.tables) if known is table)
        return self.step("load", table.dtype, index.to(torch.int32), detail=(number, offset))


class Node:
    """One scalar. Python's operators make new ones, and take numbers as of the node's own kind.

    Attributes:
        is_shared: whether it is the same for all patients.
    """

    __slots__ = ("detail", "is_shared", "kind", "op", "operands", "program")

    def __init__(
        self,
        program: Program,
        op: str,
        kind: torch.dtype,
        operands: tuple["Node", ...],
        detail: Any,
    ) -> None:
        self.program, self.op, self.kind = program, op, kind
        self.operands, self.detail = operands, detail
        self.is_shared: bool = op != "input" and all(one.is_shared for one in operands)

    @property
    def value(self) -> Any:
        """That of a constant, and otherwise None."""
        return self.detail if self.op == "constant" else None

    def like(self, other: Any) -> "Node":
        """`other`, as a node."""
        return other if isinstance(other, Node) else self.program.constant(other, self.kind)

    def apply(self, op: str, *others: Any) -> "Node":
        """An operation whose result is of this node's kind."""
        return self.program.step(op, self.kind, self, *map(self.like, others))

    def compare(self, op: str, other: Any) -> "Node":
        """`lt`, `le`, `eq` or `ne`."""
        return self.program.step(op, torch.bool, self, self.like(other))

    def to(self, kind: torch.dtype) -> "Node":
        """The same number as another kind."""
        if kind is self.kind:
            return self
        if self.value is not None and (kind.is_floating_point or abs(self.value) < 128):
            return self.program.constant(self.value, kind)
        return (
            self.compare("ne", 0) if kind is torch.bool else self.program.step("cast", kind, self)
        )

    def view(self, kind: torch.dtype) -> "Node":
        """The same bits as another kind."""
        return self.program.step("view", kind, self)

    def fma(self, factor: Any, term: Any) -> "Node":
        """`self * factor + term`, with one rounding where the processor can."""
        if not self.kind.is_floating_point or self.like(factor).value == 1:
            return self * factor + term
        return self.apply("fma", factor, term)

    def clamp(self, low: Any = None, high: Any = None) -> "Node":
        """NaN stays NaN."""
        raised = self if low is None else where(self < low, low, self)
        return raised if high is None else where(raised > high, high, raised)

    def __add__(self, other: Any) -> "Node":
        return self.apply("or" if self.kind is torch.bool else "add", other)

    def __sub__(self, other: Any) -> "Node":
        return self.apply("sub", other)

    def __rsub__(self, other: Any) -> "Node":
        return self.like(other) - self

    def __mul__(self, other: Any) -> "Node":
        return self if self.like(other).value == 1 else self.apply("mul", other)

    def __truediv__(self, other: Any) -> "Node":
        """Whole numbers round toward 0. They avoid the divisors at which a processor can trap."""
        other = self.like(other)
        if self.kind.is_floating_point or (other.value or 0) > 0:
            return self.apply("div", other)
        negates = other.compare("eq", -1) & self.kind.is_signed
        quotient = self.apply("div", where(other.compare("eq", 0) | negates, 1, other))
        return where(negates, -self, quotient)

    def __rtruediv__(self, other: Any) -> "Node":
        return self.like(other) / self

    def __neg__(self) -> "Node":
        return self.apply("neg") if self.kind.is_floating_point else 0 - self

    def __abs__(self) -> "Node":
        return self.apply("abs") if self.kind.is_floating_point else where(self < 0, -self, self)

    def __and__(self, other: Any) -> "Node":
        return self.apply("and", other)

    def __or__(self, other: Any) -> "Node":
        return self.apply("or", other)

    def __xor__(self, other: Any) -> "Node":
        return self.apply("xor", other)

    def __invert__(self) -> "Node":
        return self ^ -1

    def __lshift__(self, other: Any) -> "Node":
        return self.apply("shl", other)

    def __rshift__(self, other: Any) -> "Node":
        return self.apply("shr", other)

    def __lt__(self, other: Any) -> "Node":
        return self.compare("lt", other)

    def __le__(self, other: Any) -> "Node":
        return self.compare("le", other)

    def __gt__(self, other: Any) -> "Node":
        return self.like(other) < self

    def __ge__(self, other: Any) -> "Node":
        return self.like(other) <= self

    __radd__, __rmul__ = __add__, __mul__


def where(condition: Node, chosen: Any, otherwise: Any) -> Node:
    """A choice between two values, of which one may be a number."""
    model = chosen if isinstance(chosen, Node) else otherwise
    chosen, otherwise = model.like(chosen), model.like(otherwise)
    if condition.value is not None or chosen is otherwise:
        return chosen if condition.value else otherwise
    return condition.program.step("select", model.kind, condition, chosen, otherwise)


def is_nan(x: Node) -> Node:
    """Whether `x` is not a number."""
    if not x.kind.is_floating_point or x.value is not None:
        return x.program.constant(x.value != x.value, torch.bool)
    return x.compare("ne", x)


def is_a_row(nodes: Sequence[Node]) -> bool:
    """Whether they are several loads that adjoin in one table."""
    if len(nodes) < 2 or any(node.op != "load" for node in nodes):
        return False
    (table, offset), index = nodes[0].detail, nodes[0].operands
    places = enumerate(nodes, start=offset)
    return all((node.detail, node.operands) == ((table, k), index) for k, node in places)


def each(function: Any, *arrays: Any) -> Nodes:
    """`function` of the arrays' elements, broadcast together."""
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)
