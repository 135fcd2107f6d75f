"""The stage's number in a trace, which lets one kernel serve many stages.

Code may compute with it and index tables by it. Whenever the code needs an answer, as in
`if stage == 0`, it gets that of the stage being traced. The trace then holds only for the stages
that would have given the same answer.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from stagewise.core.kernels.twins import Twins, Window
from stagewise.core.utilities.nested import map_tensors, tensors_in

_KINDS = {bool: torch.bool, int: torch.int64, float: torch.float32}


class Stages:
    """The stage that is being traced, and all those for which the trace `holds` so far."""

    def __init__(self, twins: Twins, stage: int, count: int) -> None:
        self.twins, self.stage, self.holds = twins, stage, set(range(count))
        self.number = Varying(self, list(range(count)))

    def settle(self, values: list[Any]) -> Any:
        """The value at this stage. Stages with another are given up."""
        self.holds = {stage for stage in self.holds if values[stage] == values[self.stage]}
        return values[self.stage]

    def row(self, table: Tensor, rows: list[int]) -> Tensor:
        """`table[rows[stage]]`, as a tensor that follows the stage."""
        self.settle([-len(table) <= row < len(table) for row in rows])
        table, program = table.contiguous(), self.twins.program
        found = table[rows[self.stage]].clone()
        first, size = table.storage_offset(), found.numel()
        starts = torch.tensor([first + row % len(table) * size for row in rows], dtype=torch.int32)
        start = program.load(starts, program.step("stage", torch.int32))
        self.twins.open_window(found, Window(self.twins.window(table).table, start))
        return found


class Varying:
    """A Python number that depends on the stage. It has its `values` at all of them."""

    def __init__(self, stages: Stages, values: list[Any]) -> None:
        self.stages, self.values = stages, values

    def __bool__(self) -> bool:
        return self.stages.settle([bool(value) for value in self.values])

    def __index__(self) -> int:
        return operator.index(self.stages.settle(self.values))

    def __int__(self) -> int:
        return int(self.stages.settle(self.values))

    def __float__(self) -> float:
        return float(self.stages.settle(self.values))

    def __hash__(self) -> int:
        return hash(self.stages.settle(self.values))

    def __repr__(self) -> str:
        return repr(self.stages.settle(self.values))

    def __neg__(self) -> "Varying":
        return Varying(self.stages, [-value for value in self.values])

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__getitem__:
            return _indexed(*args)
        if func is Tensor.__setitem__:
            args = (args[0], map_tensors(operator.index, args[1], Varying), args[2])
        args, kwargs = map_tensors(_as_tensor, (args, kwargs or {}), Varying)
        return func(*args, **kwargs)


def _as_tensor(number: Varying) -> Tensor:
    table = torch.tensor(number.values, dtype=_KINDS[type(number.values[number.stages.stage])])
    return number.stages.row(table, number.stages.number.values)


def _indexed(table: Tensor, index: Any) -> Tensor:
    """Only the first axis of a constant can follow the stage."""
    first, *others = index if isinstance(index, tuple) else (index,)
    if isinstance(first, Varying) and not first.stages.twins.varies(table):
        return first.stages.row(table, first.values)[tuple(others)]
    return table[map_tensors(operator.index, index, Varying)]


def _elementwise(function: Callable[[Any, Any], Any], reflected: bool = False) -> Any:
    def method(self: Varying, other: Any) -> Any:
        if not isinstance(other, Varying | int | float):
            return NotImplemented
        others = other.values if isinstance(other, Varying) else [other] * len(self.values)
        operands = (others, self.values) if reflected else (self.values, others)
        return Varying(self.stages, list(map(function, *operands)))

    return method


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow"):
    setattr(Varying, f"__{_name}__", _elementwise(getattr(operator, _name)))
    setattr(Varying, f"__r{_name}__", _elementwise(getattr(operator, _name), reflected=True))
for _name in ("lt", "le", "gt", "ge", "eq", "ne"):
    setattr(Varying, f"__{_name}__", _elementwise(getattr(operator, _name)))


@dataclass(frozen=True)
class ByStage(Sequence[Any]):
    """A list with a number, or a record of tensors, for each stage. Its stages share a kernel.

    A plain list works too, but gives each stage a kernel of its own.
    """

    items: list[Any]
    stacked: Any = None  # one record, whose tensors have the stages on a new first axis

    @classmethod
    def of_records(cls, items: list[Any], alike: list[Any] | None = None) -> Self:
        """If the records differ in their shapes, `alike` has equivalent ones that do not."""
        alike = alike or items
        columns = zip(*map(tensors_in, alike), strict=True)
        return cls(items, map_tensors(lambda _: torch.stack(next(columns)), alike[0], once=False))

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, stage: Any) -> Any:
        if not isinstance(stage, Varying):
            return self.items[stage]
        if self.stacked is not None:
            return map_tensors(lambda table: table[stage], self.stacked)
        stage.stages.settle([-len(self) <= row < len(self) for row in stage.values])
        return Varying(stage.stages, [self.items[row % len(self)] for row in stage.values])
