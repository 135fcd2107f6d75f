"""A program as LLVM's instructions, for one patient or for a vector of them.

A target wraps these lines in a function. It provides the patients' first position `%first`, an
address `%array0`, `%array1` and so on for each array and then each table, and the `PARAMETERS`.
"""

import enum
import struct
from typing import NamedTuple

import torch

from stagewise.core.kernels.program import Node, Program

PARAMETERS = "i64 %stage, i64 %count, i64 %pitch, ptr %rows"
_FLOATS = {torch.float32: "float", torch.float64: "double"}
_OF_FLOATS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "neg": "fneg"}
_OF_FLOATS |= {"lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq", "ne": "fcmp une"}
_OF_WHOLE = {op: op for op in ("add", "sub", "mul", "and", "or", "xor", "shl")}
_OF_WHOLE |= {"eq": "icmp eq", "ne": "icmp ne"}
_OF_SIGNED = _OF_WHOLE | {"div": "sdiv", "shr": "ashr", "lt": "icmp slt", "le": "icmp sle"}
_OF_UNSIGNED = _OF_WHOLE | {"div": "udiv", "shr": "lshr", "lt": "icmp ult", "le": "icmp ule"}
_INTRINSICS = {"fma": "fmuladd", "abs": "fabs", "sqrt": "sqrt", "floor": "floor", "round": "rint"}


class Layout(enum.Enum):
    """Where an array has column j of the launch's patient i."""

    COLUMNS = enum.auto()  # at j * pitch + i
    ROWS = enum.auto()  # at i * width + j
    CHOSEN_ROWS = enum.auto()  # at rows[i] * width + j


class Array(NamedTuple):
    """One that a kernel reads or writes."""

    layout: Layout
    width: int


class Store(NamedTuple):
    """One of a kernel's results."""

    array: int
    column: int | Node
    value: Node


class Listing:
    """The instructions for `lanes` patients at once. Steps that no store needs are left out.

    Attributes:
        setup: the lines that go at the top of the function.
        lines: those for the patients.
        declarations: of the intrinsics that they call.
        addresses: how many the function takes.
    """

    def __init__(
        self, program: Program, arrays: list[Array], stores: list[Store], lanes: int
    ) -> None:
        self.setup, self.lines, self.declarations = list[str](), list[str](), dict[str, None]()
        self.lanes, self.addresses = lanes, len(arrays) + len(program.tables)
        self._arrays, self._values = arrays, dict[Node, str]()
        self._repeated: dict[str, str] = {}  # the result of each instruction that may recur
        self._stacks: dict[tuple[Node, ...], str] = {}
        self._is_contiguous = all(array.layout is Layout.COLUMNS for array in arrays)
        needed = needed_by(program, stores)
        self._inputs = {node.detail: node for node in needed if node.op == "input"}
        # To spare registers, a value is loaded at its first use and stored as soon as it is known.
        early: dict[Node, list[Store]] = {}
        for store in stores:
            if isinstance(store.column, int):
                early.setdefault(store.value, []).append(store)
        for node in needed:
            if not (node.is_shared or node.op in ("input", "load")):
                self._value(node)
            for store in early.get(node, ()):
                self._store(store)
        for store in stores:
            if isinstance(store.column, Node):
                self._store(store)

    def _emit(self, instruction: str) -> str:
        self.lines.append(f"%v{len(self.lines)} = {instruction}")
        return f"%v{len(self.lines) - 1}"

    def _once(self, instruction: str) -> str:
        if instruction not in self._repeated:
            self._repeated[instruction] = self._emit(instruction)
        return self._repeated[instruction]

    def _call(self, result: str, name: str, *arguments: tuple[str, str]) -> str:
        types = ", ".join(kind for kind, _ in arguments)
        self.declarations[f"declare {result} @llvm.{name}({types})"] = None
        return f"call {result} @llvm.{name}({', '.join(map(' '.join, arguments))})"

    def _wide(self, scalar: str, is_wide: bool = True) -> str:
        return f"<{self.lanes} x {scalar}>" if is_wide and self.lanes > 1 else scalar

    def _suffix(self, kind: torch.dtype, is_wide: bool = True) -> str:
        """Of an intrinsic's name."""
        scalar = f"{'f' if kind.is_floating_point else 'i'}{8 * kind.itemsize}"
        return f"v{self.lanes}{scalar}" if is_wide and self.lanes > 1 else scalar

    def _spread(self, scalar: str, value: str) -> str:
        """One value in every lane."""
        if self.lanes == 1:
            return value
        if not value.startswith("%"):
            return f"splat ({scalar} {value})"
        wide = self._wide(scalar)
        one = self._once(f"insertelement {wide} poison, {scalar} {value}, i32 0")
        return self._once(
            f"shufflevector {wide} {one}, {wide} poison, {self._wide('i32')} zeroinitializer"
        )

    def _value(self, node: Node, is_wide: bool = False) -> str:
        """A node that all patients share is one scalar, which `is_wide` spreads over the lanes."""
        if (value := self._values.get(node)) is None:
            value = self._values[node] = self._computed(node)
        return self._spread(_type(node.kind), value) if is_wide and node.is_shared else value

    def _computed(self, node: Node) -> str:
        op, kind, is_wide = node.op, node.kind, not node.is_shared
        if op == "constant":  # its detail is its value
            return _literal(node)
        if op == "stage":
            return self._emit("trunc i64 %stage to i32")
        if op == "input":  # its detail is an array and a column
            return self._load(kind, self._pointer(kind, *node.detail), self._is_contiguous, True)
        if op == "load":  # its detail is a table and an offset
            return self._from_table(node)
        if op == "pick":
            return self._picked(node)
        result, source = self._wide(_type(kind), is_wide), node.operands[-1].kind
        values = [self._value(operand, is_wide) for operand in node.operands]
        given = self._wide(_type(source), is_wide)
        if op == "select":
            flags = self._wide("i1", is_wide)
            return self._emit(
                f"select {flags} {values[0]}, {given} {values[1]}, {given} {values[2]}"
            )
        if op in ("cast", "view"):
            how = "bitcast" if op == "view" else _conversion(source, kind)
            converted = self._emit(f"{how} {given} {values[0]} to {result}")
            # A float that is out of range must still give some number, which an index then bounds.
            return self._emit(f"freeze {result} {converted}") if "fpto" in how else converted
        if op in _INTRINSICS:
            name = f"{_INTRINSICS[op]}.{self._suffix(kind, is_wide)}"
            return self._emit(self._call(result, name, *((given, value) for value in values)))
        known = (
            _OF_FLOATS if source in _FLOATS else _OF_SIGNED if source.is_signed else _OF_UNSIGNED
        )
        return self._emit(f"{known[op]} {given} {', '.join(values)}")

    def _from_table(self, node: Node) -> str:
        (table, offset), is_wide, stored = node.detail, not node.is_shared, _stored(node.kind)
        base = f"%array{len(self._arrays) + table}"
        start = self._once(f"getelementptr {stored}, ptr {base}, i64 {offset}")
        index = f"{self._wide('i32', is_wide)} {self._value(node.operands[0])}"
        pointer = self._emit(f"getelementptr {stored}, ptr {start}, {index}")
        return self._load(node.kind, pointer, not is_wide, is_wide)

    def _picked(self, node: Node) -> str:
        """One of some values, by an index that all patients share. They are put on the stack."""
        index, candidates, wide = node.operands[0], node.operands[1:], self._wide(_type(node.kind))
        if (stack := self._stacks.get(candidates)) is None:
            stack = self._stacks[candidates] = f"%stack{len(self._stacks)}"
            self.setup.append(f"{stack} = alloca {wide}, i32 {len(candidates)}")
            for number, candidate in enumerate(candidates):
                value = self._value(candidate, is_wide=True)
                place = self._emit(f"getelementptr {wide}, ptr {stack}, i32 {number}")
                self.lines.append(f"store {wide} {value}, ptr {place}")
        place = self._emit(f"getelementptr {wide}, ptr {stack}, i32 {self._value(index)}")
        return self._emit(f"load {wide}, ptr {place}")

    def _positions(self) -> str:
        """Of the lanes' patients. Spare lanes repeat the last one, and so store what it does."""
        if self.lanes == 1:
            return "%first"
        wide, lanes = self._wide("i64"), ", ".join(f"i64 {lane}" for lane in range(self.lanes))
        positions = self._once(f"add {wide} {self._spread('i64', '%first')}, <{lanes}>")
        last = self._spread("i64", self._once("sub i64 %count, 1"))
        name = f"smin.{self._suffix(torch.int64)}"
        return self._once(self._call(wide, name, (wide, positions), (wide, last)))

    def _pointer(self, kind: torch.dtype, array: int, column: int | Node) -> str:
        """One for all lanes if the arrays are contiguous, and else one for each."""
        (layout, width), stored, wide = self._arrays[array], _stored(kind), self._wide("i64")
        if isinstance(column, Node):
            start = f"%array{array}"
        else:
            skip = self._once(f"mul i64 %pitch, {column}") if layout is Layout.COLUMNS else column
            start = self._once(f"getelementptr {stored}, ptr %array{array}, i64 {skip}")
        if self._is_contiguous:
            return self._once(f"getelementptr {stored}, ptr {start}, i64 %first")
        index = self._positions()
        if layout is Layout.CHOSEN_ROWS:
            place = self._once(f"getelementptr i64, ptr %rows, {wide} {index}")
            index = self._once(self._loading(torch.int64, place, self.lanes == 1, True))
        if layout is not Layout.COLUMNS:
            index = self._once(f"mul {wide} {index}, {self._spread('i64', str(width))}")
        if isinstance(column, Node):
            index = self._emit(f"add {wide} {index}, {self._value(column, is_wide=True)}")
        return self._once(f"getelementptr {stored}, ptr {start}, {wide} {index}")

    def _loading(self, kind: torch.dtype, pointer: str, is_one: bool, is_wide: bool) -> str:
        stored = self._wide(_stored(kind), is_wide)
        if is_one or self.lanes == 1:
            return f"load {stored}, ptr {pointer}, align {kind.itemsize}"
        name = f"masked.gather.{self._suffix(kind)}.v{self.lanes}p0"
        return self._call(stored, name, *self._scattered(kind, pointer), (stored, "poison"))

    def _scattered(self, kind: torch.dtype, pointers: str) -> list[tuple[str, str]]:
        everyone = (self._wide("i1"), "splat (i1 true)")
        return [(self._wide("ptr"), pointers), ("i32", str(kind.itemsize)), everyone]

    def _load(self, kind: torch.dtype, pointer: str, is_one: bool, is_wide: bool) -> str:
        value = self._emit(self._loading(kind, pointer, is_one, is_wide))
        if kind is not torch.bool:
            return value
        return self._emit(f"icmp ne {self._wide('i8', is_wide)} {value}, zeroinitializer")

    def _store(self, store: Store) -> None:
        if overwritten := self._inputs.get((store.array, store.column)):
            self._value(overwritten)
        kind, value = store.value.kind, self._value(store.value, is_wide=True)
        stored, pointer = self._wide(_stored(kind)), self._pointer(kind, store.array, store.column)
        if kind is torch.bool:
            value = self._emit(f"zext {self._wide('i1')} {value} to {stored}")
        if self._is_contiguous or self.lanes == 1:
            self.lines.append(f"store {stored} {value}, ptr {pointer}, align {kind.itemsize}")
        else:
            name = f"masked.scatter.{self._suffix(kind)}.v{self.lanes}p0"
            arguments = ((stored, value), *self._scattered(kind, pointer))
            self.lines.append(self._call("void", name, *arguments))


def needed_by(program: Program, stores: list[Store]) -> list[Node]:
    """The steps that some store depends on, in their order."""
    needed = {part for store in stores for part in store if isinstance(part, Node)}
    for node in reversed(program.nodes):
        if node in needed:
            needed.update(node.operands)
    return [node for node in program.nodes if node in needed]


def _type(kind: torch.dtype) -> str:
    return "i1" if kind is torch.bool else _stored(kind)


def _stored(kind: torch.dtype) -> str:
    return _FLOATS.get(kind) or f"i{8 * kind.itemsize}"


def _literal(node: Node) -> str:
    if node.kind in _FLOATS:
        return f"0x{struct.pack('>d', node.value).hex()}"
    if node.kind is torch.bool:
        return str(node.value).lower()
    half = 2 ** (8 * node.kind.itemsize - 1)
    return str((node.value + half) % (2 * half) - half)


def _conversion(source: torch.dtype, kind: torch.dtype) -> str:
    widens = source is torch.bool or kind.itemsize > source.itemsize
    if source in _FLOATS:
        return "fptosi" if kind not in _FLOATS else "fpext" if widens else "fptrunc"
    if kind in _FLOATS:
        return "sitofp" if source.is_signed else "uitofp"
    if widens:
        return "sext" if source.is_signed else "zext"
    return "trunc" if kind.itemsize < source.itemsize else "bitcast"
