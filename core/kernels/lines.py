"""Lines of LLVM's assembly, for one patient or for a vector of them."""

import torch

FLOATS = {torch.float32: "float", torch.float64: "double"}


def type_of(kind: torch.dtype) -> str:
    """LLVM's name for a scalar."""
    return "i1" if kind is torch.bool else stored_as(kind)


def stored_as(kind: torch.dtype) -> str:
    """Its name in memory, where a boolean is a byte."""
    return FLOATS.get(kind) or f"i{8 * kind.itemsize}"


class Lines:
    """A function's body, for so many `lanes` of patients. A wide value has one for each lane.

    Attributes:
        setup: the lines that go at the top of the function.
        body: those for the patients.
        declarations: of the intrinsics that they call.
    """

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.setup, self.body, self.declarations = list[str](), list[str](), dict[str, None]()
        self._results: dict[str, str] = {}

    def emit(self, instruction: str) -> str:
        """The name of its result. An instruction that stands here already is not repeated."""
        if (name := self._results.get(instruction)) is None:
            name = self._results[instruction] = f"%v{len(self.body)}"
            self.body.append(f"{name} = {instruction}")
        return name

    def call(self, result: str, intrinsic: str, *arguments: tuple[str, str]) -> str:
        """The instruction that calls it. Each argument is a type and a value."""
        types = ", ".join(kind for kind, _ in arguments)
        self.declarations[f"declare {result} @llvm.{intrinsic}({types})"] = None
        return f"call {result} @llvm.{intrinsic}({', '.join(map(' '.join, arguments))})"

    def wide(self, scalar: str, is_wide: bool = True) -> str:
        """The type of a vector of them."""
        return f"<{self.lanes} x {scalar}>" if is_wide and self.lanes > 1 else scalar

    def suffix(self, kind: torch.dtype, is_wide: bool = True) -> str:
        """What names this type in an intrinsic."""
        scalar = f"{'f' if kind in FLOATS else 'i'}{8 * kind.itemsize}"
        return f"v{self.lanes}{scalar}" if is_wide and self.lanes > 1 else scalar

    def spread(self, scalar: str, value: str) -> str:
        """One value in every lane."""
        if self.lanes == 1:
            return value
        if not value.startswith("%"):
            return f"splat ({scalar} {value})"
        first = self.emit(f"insertelement {self.wide(scalar)} poison, {scalar} {value}, i32 0")
        return self.shuffled(self.wide(scalar), first, "poison", [0] * self.lanes)

    def shuffled(self, vector: str, first: str, second: str, places: range | list[int]) -> str:
        """Some elements of two vectors, which are numbered as one."""
        order = ", ".join(f"i32 {place}" for place in places)
        operands = f"{vector} {first}, {vector} {second}, <{len(places)} x i32> <{order}>"
        return self.emit(f"shufflevector {operands}")
