"""A program as LLVM's instructions, which a target then wraps in a function."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

import torch

from stagewise.core.kernels.lines import FLOATS, Lines, type_of
from stagewise.core.kernels.memory import RUN, Array, Memory
from stagewise.core.kernels.program import Node, Program

_STRETCH = 96  # steps that are interleaved. With many more, registers run out.
_OF_FLOATS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "neg": "fneg"}
_OF_FLOATS |= {"lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq", "ne": "fcmp une"}
_OF_WHOLE = {op: op for op in ("add", "sub", "mul", "and", "or", "xor", "shl")}
_OF_WHOLE |= {"eq": "icmp eq", "ne": "icmp ne"}
_OF_SIGNED = _OF_WHOLE | {"div": "sdiv", "shr": "ashr", "lt": "icmp slt", "le": "icmp sle"}
_OF_UNSIGNED = _OF_WHOLE | {"div": "udiv", "shr": "lshr", "lt": "icmp ult", "le": "icmp ule"}
_INTRINSICS = {"fma": "fmuladd", "abs": "fabs", "sqrt": "sqrt", "floor": "floor", "round": "rint"}


class Store(NamedTuple):
    """One of a kernel's results."""

    array: int
    column: int | Node
    value: Node


class Listing(Lines):
    """The instructions that make some stores. Steps that those do not need are left out.

    To spare registers, a value is loaded at its first use and stored as soon as it is known.

    Attributes:
        inputs: the arrays and columns that it reads.
        addresses: how many arrays and tables it takes.
    """

    def __init__(
        self, program: Program, arrays: list[Array], stores: list[Store], lanes: int
    ) -> None:
        super().__init__(lanes)
        self.addresses, needed = len(arrays) + len(program.tables), needed_by(program, stores)
        self.inputs = {node.detail: node for node in needed if node.op == "input"}
        self._loads = {(*node.operands, *node.detail): node for node in needed if node.op == "load"}
        self._memory, self._values = Memory(self, arrays), dict[Node, str]()
        early: dict[Node, list[Store]] = {}
        for store in stores:
            if isinstance(store.column, int):
                early.setdefault(store.value, []).append(store)
        for node in _interleaved(needed):
            if node.op not in ("input", "load"):
                self._value(node)
            for store in early.get(node, ()):
                self._store(store)
        for store in stores:
            if isinstance(store.column, Node):  # it might overwrite any input
                self._store(store)

    def _value(self, node: Node, is_wide: bool = False) -> str:
        """A node that all patients share is one scalar, which `is_wide` spreads over the lanes."""
        if (value := self._values.get(node)) is None:
            value = self._values[node] = self._computed(node)
        return self.spread(type_of(node.kind), value) if is_wide and node.is_shared else value

    def _computed(self, node: Node) -> str:
        if node.op == "constant":  # its detail is its value
            return _literal(node)
        if node.op == "stage":
            return self.emit("trunc i64 %stage to i32")
        if node.op == "input":  # its detail is an array and a column
            return self._memory.read(node.kind, *node.detail)
        if node.op == "load":  # its detail is a table and an offset
            return self._loaded(node)
        if node.op == "pick":
            values = tuple(self._value(one, is_wide=True) for one in node.operands[1:])
            return self._memory.pick(node.kind, self._value(node.operands[0]), values)
        return self._arithmetic(node)

    def _arithmetic(self, node: Node) -> str:
        op, kind, source, is_wide = node.op, node.kind, node.operands[-1].kind, not node.is_shared
        result, given = self.wide(type_of(kind), is_wide), self.wide(type_of(source), is_wide)
        values = [self._value(operand, is_wide) for operand in node.operands]
        if op == "select":
            flags = f"{self.wide('i1', is_wide)} {values[0]}"
            return self.emit(f"select {flags}, {given} {values[1]}, {given} {values[2]}")
        if op in ("cast", "view"):
            how = "bitcast" if op == "view" else _conversion(source, kind)
            converted = self.emit(f"{how} {given} {values[0]} to {result}")
            # A float that is out of range must still give some number, which an index then bounds.
            return self.emit(f"freeze {result} {converted}") if how == "fptosi" else converted
        if op in _INTRINSICS:
            name = f"{_INTRINSICS[op]}.{self.suffix(kind, is_wide)}"
            return self.emit(self.call(result, name, *((given, value) for value in values)))
        known = _OF_FLOATS if source in FLOATS else _OF_SIGNED if source.is_signed else _OF_UNSIGNED
        return self.emit(f"{known[op]} {given} {', '.join(values)}")

    def _loaded(self, node: Node) -> str:
        (table, offset), (index,), is_wide = node.detail, node.operands, not node.is_shared
        first = offset - offset % RUN
        is_run = all((index, table, first + k) in self._loads for k in range(RUN))
        if is_run and is_wide and self.lanes > 1 and node.kind is torch.float32:
            return self._memory.look_up_run(table, first, self._value(index))[offset - first]
        return self._memory.look_up(node.kind, table, offset, self._value(index), is_wide)

    def _store(self, store: Store) -> None:
        array, column, value = store
        if overwritten := self.inputs.get((array, column)):
            self._value(overwritten)
        place = self._value(column, is_wide=True) if isinstance(column, Node) else column
        self._memory.write(value.kind, array, place, self._value(value, is_wide=True))


def needed_by(program: Program, stores: list[Store]) -> list[Node]:
    """The steps that some store depends on, in their order."""
    needed = {part for store in stores for part in store if isinstance(part, Node)}
    for node in reversed(program.nodes):
        if node in needed:
            needed.update(node.operands)
    return [node for node in program.nodes if node in needed]


def _interleaved(nodes: list[Node]) -> Iterator[Node]:
    """Each stretch of steps by their depth in it, so that a processor has several chains to run."""
    for start in range(0, len(nodes), _STRETCH):
        depths: dict[Node, int] = {}
        for node in nodes[start : start + _STRETCH]:
            depths[node] = 1 + max((depths.get(one, 0) for one in node.operands), default=0)
        yield from sorted(depths, key=depths.__getitem__)


def _literal(node: Node) -> str:
    if node.kind in FLOATS:
        return f"0x{struct.pack('>d', node.value).hex()}"
    if node.kind is torch.bool:
        return str(node.value).lower()
    half = 2 ** (8 * node.kind.itemsize - 1)
    return str((node.value + half) % (2 * half) - half)


def _conversion(source: torch.dtype, kind: torch.dtype) -> str:
    widens = source is torch.bool or kind.itemsize > source.itemsize
    if source in FLOATS:
        return "fptosi" if kind not in FLOATS else "fpext" if widens else "fptrunc"
    if kind in FLOATS:
        return "sitofp" if source.is_signed else "uitofp"
    if widens:
        return "sext" if source.is_signed else "zext"
    return "trunc" if kind.itemsize < source.itemsize else "bitcast"
