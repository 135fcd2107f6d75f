"""How a kernel reads and writes its arrays, its tables and its stack.

A target provides the position `%first` of the lanes' first patient, the `PARAMETERS`, and an
address `%array0`, `%array1` and so on for each array and then each table.
"""

import enum
from typing import NamedTuple

import torch

from stagewise.core.kernels.lines import Lines, stored_as, type_of

PARAMETERS = "i64 %stage, i64 %count, i64 %pitch, ptr %rows"
RUN = 4  # numbers that adjoin in a table, and are loaded together
_AHEAD = 256  # bytes that are fetched early. A processor cannot itself follow so many columns.


class Layout(enum.Enum):
    """Where an array has column j of the launch's patient i."""

    COLUMNS = enum.auto()  # at j * pitch + i
    ROWS = enum.auto()  # at i * width + j
    CHOSEN_ROWS = enum.auto()  # at rows[i] * width + j


class Array(NamedTuple):
    """One that a kernel reads or writes."""

    layout: Layout
    width: int = 0


class Memory:
    """If all arrays are in columns, a vector of patients adjoins. Otherwise it is gathered."""

    def __init__(self, lines: Lines, arrays: list[Array]) -> None:
        self._lines, self._arrays, self._stacks = lines, arrays, dict[tuple[str, ...], str]()
        self._adjoins = all(array.layout is Layout.COLUMNS for array in arrays)

    def read(self, kind: torch.dtype, array: int, column: int) -> str:
        """One column of the lanes' patients."""
        return self._load(kind, self._pointer(kind, array, column), is_gathered=not self._adjoins)

    def write(self, kind: torch.dtype, array: int, column: int | str, value: str) -> None:
        """The column is a number, or names a wide i64."""
        lines, pointer = self._lines, self._pointer(kind, array, column)
        stored = lines.wide(stored_as(kind))
        if kind is torch.bool:
            value = lines.emit(f"zext {lines.wide('i1')} {value} to {stored}")
        if self._adjoins or lines.lanes == 1:
            lines.body.append(f"store {stored} {value}, ptr {pointer}, align {kind.itemsize}")
        else:
            name = f"masked.scatter.{lines.suffix(kind)}.v{lines.lanes}p0"
            lines.body.append(lines.call("void", name, (stored, value), *self._all(kind, pointer)))

    def look_up(self, kind: torch.dtype, table: int, offset: int, index: str, is_wide: bool) -> str:
        """`table[index + offset]`."""
        start, indices = self._in_table(kind, table, offset), self._lines.wide("i32", is_wide)
        pointer = self._lines.emit(
            f"getelementptr {stored_as(kind)}, ptr {start}, {indices} {index}"
        )
        return self._load(kind, pointer, is_gathered=is_wide, is_wide=is_wide)

    def look_up_run(self, table: int, offset: int, index: str) -> list[str]:
        """`RUN` floats from there. Loading each lane's and transposing them beats gathering."""
        lines, start, parts = self._lines, self._in_table(torch.float32, table, offset), []
        for lane in range(lines.lanes):
            own = lines.emit(f"extractelement {lines.wide('i32')} {index}, i32 {lane}")
            pointer = lines.emit(f"getelementptr float, ptr {start}, i32 {own}")
            parts.append(lines.emit(f"load <{RUN} x float>, ptr {pointer}, align 4"))
        size = RUN
        while len(parts) > 1:
            pairs, vector = zip(parts[::2], parts[1::2], strict=True), f"<{size} x float>"
            size *= 2
            parts = [lines.shuffled(vector, *pair, range(size)) for pair in pairs]
        columns = (range(column, size, RUN) for column in range(RUN))
        return [lines.shuffled(f"<{size} x float>", parts[0], "poison", one) for one in columns]

    def pick(self, kind: torch.dtype, index: str, values: tuple[str, ...]) -> str:
        """One of some wide values, by an index that all lanes share. They are put on the stack."""
        lines, wide = self._lines, self._lines.wide(type_of(kind))
        if (stack := self._stacks.get(values)) is None:
            stack = self._stacks[values] = f"%stack{len(self._stacks)}"
            lines.setup.append(f"{stack} = alloca {wide}, i32 {len(values)}")
            for number, value in enumerate(values):
                place = lines.emit(f"getelementptr {wide}, ptr {stack}, i32 {number}")
                lines.body.append(f"store {wide} {value}, ptr {place}")
        place = lines.emit(f"getelementptr {wide}, ptr {stack}, i32 {index}")
        return lines.emit(f"load {wide}, ptr {place}")

    def _in_table(self, kind: torch.dtype, table: int, offset: int) -> str:
        address = f"%array{len(self._arrays) + table}"
        return self._lines.emit(f"getelementptr {stored_as(kind)}, ptr {address}, i64 {offset}")

    def _pointer(self, kind: torch.dtype, array: int, column: int | str) -> str:
        """One for all lanes if they adjoin, and else one for each."""
        lines, (layout, width) = self._lines, self._arrays[array]
        into, wide, start = f"getelementptr {stored_as(kind)}", lines.wide("i64"), f"%array{array}"
        if isinstance(column, int):
            skip = lines.emit(f"mul i64 %pitch, {column}") if layout is Layout.COLUMNS else column
            start = lines.emit(f"{into}, ptr {start}, i64 {skip}")
        if self._adjoins:
            return self._fetching(lines.emit(f"{into}, ptr {start}, i64 %first"))
        index = self._positions()
        if layout is Layout.CHOSEN_ROWS:
            place = lines.emit(f"getelementptr i64, ptr %rows, {wide} {index}")
            index = self._load(torch.int64, place, is_gathered=True)
        if layout is not Layout.COLUMNS:
            index = lines.emit(f"mul {wide} {index}, {lines.spread('i64', str(width))}")
        if isinstance(column, str):
            index = lines.emit(f"add {wide} {index}, {column}")
        return lines.emit(f"{into}, ptr {start}, {wide} {index}")

    def _fetching(self, pointer: str) -> str:
        if (lines := self._lines).lanes > 1:
            ahead = ("ptr", lines.emit(f"getelementptr i8, ptr {pointer}, i64 {_AHEAD}"))
            to_read, to_keep, as_data = ("i32", "0"), ("i32", "3"), ("i32", "1")
            lines.body.append(lines.call("void", "prefetch.p0", ahead, to_read, to_keep, as_data))
        return pointer

    def _positions(self) -> str:
        """Of the lanes' patients. Spare lanes repeat the last one, and so store what it does."""
        if (lines := self._lines).lanes == 1:
            return "%first"
        wide, lanes = lines.wide("i64"), ", ".join(f"i64 {lane}" for lane in range(lines.lanes))
        positions = lines.emit(f"add {wide} {lines.spread('i64', '%first')}, <{lanes}>")
        last = lines.spread("i64", lines.emit("sub i64 %count, 1"))
        name = f"smin.{lines.suffix(torch.int64)}"
        return lines.emit(lines.call(wide, name, (wide, positions), (wide, last)))

    def _load(
        self, kind: torch.dtype, pointer: str, is_gathered: bool, is_wide: bool = True
    ) -> str:
        lines, stored = self._lines, self._lines.wide(stored_as(kind), is_wide)
        if is_gathered and lines.lanes > 1:
            name = f"masked.gather.{lines.suffix(kind)}.v{lines.lanes}p0"
            value = lines.emit(
                lines.call(stored, name, *self._all(kind, pointer), (stored, "poison"))
            )
        else:
            value = lines.emit(f"load {stored}, ptr {pointer}, align {kind.itemsize}")
        if kind is torch.bool:
            return lines.emit(f"icmp ne {stored} {value}, zeroinitializer")
        return value

    def _all(self, kind: torch.dtype, pointers: str) -> list[tuple[str, str]]:
        """The arguments by which every lane gathers or scatters."""
        wide = self._lines.wide
        return [
            (wide("ptr"), pointers),
            ("i32", str(kind.itemsize)),
            (wide("i1"), "splat (i1 true)"),
        ]
