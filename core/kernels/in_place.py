"""A kernel that updates some rows of arrays that stay where they are, for a microsecond a call."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stagewise.core.devices import in_float32
from stagewise.core.kernels.ir import Listing, Store, needed_by
from stagewise.core.kernels.kernel import SAMPLE, TARGETS, Draw, Form, Kernel, Trace
from stagewise.core.kernels.memory import Array, Layout
from stagewise.core.kernels.program import Node, NotTraceableError, Program
from stagewise.core.seeding import Noise
from stagewise.core.utilities.nested import map_tensors, outline_of, select, tensors_in

Arrays = dict[str, Any]  # records of contiguous tensors, which have a row for each patient
Update = Callable[[int, int, int, Noise], None]
# A vector of scattered rows pays for gathering them only with so many steps for each number moved.
_STEPS_A_MOVE, _LANES = 8, 8


class Edits(NamedTuple):
    """A result that sets only some columns of each row. Those that coincide have one value."""

    columns: Tensor  # [n, k], in bounds
    values: Tensor


class InPlace(Kernel):
    """Its function takes some rows of `arrays` and one `Noise`. It returns those that change.

    Attributes:
        rows: an order of the patients, which the caller sets. A call takes a stretch of it.
    """

    def __init__(self, arrays: Arrays, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.arrays = arrays
        self.rows = torch.arange(len(tensors_in(arrays)[0]), device=self.device)

    def forget(self, for_good: bool = False) -> None:
        super().forget(for_good)
        self._updates: dict[int, Update] = {}

    def __getstate__(self) -> dict[str, Any]:
        own = {"arrays": _copied(self.arrays), "rows": _copied(self.rows)}
        return super().__getstate__() | own | {"_updates": {}}  # which hold addresses

    def __call__(self, stage: int, start: int, count: int, noise: Noise) -> None:
        """Update the patients `rows[start : start + count]`, who are all at one stage."""
        (self._updates.get(stage) or self._prepare(stage, start, count))(stage, start, count, noise)

    def replace(self, arrays: Arrays) -> None:
        """Set all rows of some arrays. A record may then have other shapes than it had."""
        for name, record in arrays.items():
            stored = self.arrays[name]
            if isinstance(record, Edits):
                stored.scatter_(1, *record)
            elif isinstance(stored, Tensor):
                stored.copy_(record)
            elif outline_of(record) == outline_of(stored):
                for array, part in zip(tensors_in(stored), tensors_in(record), strict=True):
                    array.copy_(part)
            else:
                self.arrays[name], self._updates = _copied(record), {}

    def write(self, rows: Tensor, arrays: Arrays) -> None:
        """Set some rows of some arrays."""
        for name, record in arrays.items():
            if isinstance(record, Edits):
                self.arrays[name][rows[:, None], record.columns] = record.values
                continue
            for array, part in zip(tensors_in(self.arrays[name]), tensors_in(record), strict=True):
                array.index_copy_(0, rows, part.to(array.dtype))

    def _prepare(self, stage: int, start: int, count: int) -> Update:
        def sample() -> Arrays:
            return select(self.arrays, self.rows[start : start + min(count, SAMPLE)])

        form = self._form(stage, outline_of(self.arrays), sample, 1)
        if form is None:
            return self._eagerly
        with torch.inference_mode(False):
            update = self._bound(form, self.arrays, self.rows)
        self._updates |= dict.fromkeys(form.checked, update)
        return update

    @in_float32()
    def _eagerly(self, stage: int, start: int, count: int, noise: Noise) -> None:
        if count == len(self.rows):  # they are then in their own order
            return self.replace(self.function(stage, map_tensors(torch.clone, self.arrays), noise))
        rows = self.rows[start : start + count]
        self.write(rows, self.function(stage, select(self.arrays, rows), noise))

    def _outcome(self, form: Form | None, stage: int, sample: Arrays, noises: list[Noise]) -> Any:
        rows = torch.arange(len(tensors_in(sample)[0]), device=self.device)
        if form is not None:
            self._bound(form, sample, rows)(stage, 0, len(rows), *noises)
            return sample
        for name, record in self.function(stage, _copied(sample), *noises).items():
            if isinstance(record, Edits):
                record = sample[name].scatter(1, *record)
            sample[name] = record
        return sample

    def _write_out(self, trace: Trace, form: Form) -> None:
        twins, program = trace.tracer.twins, trace.tracer.program
        numbers = {id(tensor): number for number, tensor in enumerate(trace.inputs)}
        stores = []
        for name, record in trace.results.items():
            arrays = [numbers[id(tensor)] for tensor in tensors_in(trace.arguments[name])]
            if isinstance(record, Edits):
                for column, value in zip(*(twins.of(part).flat for part in record), strict=True):
                    known = column if column.value is None else column.value
                    stores.append(Store(arrays[0], known, value))
            elif outline_of(record) != outline_of(trace.arguments[name]):
                raise NotTraceableError("its hidden state changes its shapes or types")
            else:
                for array, tensor in zip(arrays, tensors_in(record), strict=True):
                    stores += [Store(array, *column) for column in enumerate(twins.of(tensor).flat)]
        stores = [store for store in stores if not _changes_nothing(store)]
        layouts = [Array(Layout.CHOSEN_ROWS, tensor.numel()) for tensor in trace.inputs]
        layouts += map(_layout_of, trace.draws)
        target = TARGETS[self.device.type]
        lanes = min(target.lanes(), self._lanes(program, stores))
        form.text = target.source(Listing(program, layouts, stores, lanes))

    def _lanes(self, program: Program, stores: list[Store]) -> int:
        steps = [node for node in needed_by(program, stores) if not node.is_shared]
        moves = len(stores) + sum(node.op in ("input", "load") for node in steps)
        return _LANES if len(self.rows) > 1 and len(steps) > _STEPS_A_MOVE * moves else 1

    def _bound(self, form: Form, arrays: Arrays, rows: Tensor) -> Update:
        widths = [math.prod(draw.shape) for draw in form.draws]
        buffers = [rows.new_empty(len(rows) * width, dtype=torch.float32) for width in widths]
        tensors = [*tensors_in(arrays), *buffers, *form.tables]
        addresses, first_row = [tensor.data_ptr() for tensor in tensors], rows.data_ptr()
        launch = TARGETS[self.device.type].bind(form.text, addresses, self.device)

        @functools.lru_cache(maxsize=512)
        def fills(count: int) -> list[Any]:
            """Each draws what `Noise` does for so many patients."""
            parts = (buffer[: count * width] for buffer, width in zip(buffers, widths, strict=True))
            return [
                part.normal_ if draw.is_normal else part.uniform_
                for part, draw in zip(parts, form.draws, strict=True)
            ]

        def update(stage: int, start: int, count: int, noise: Noise) -> None:
            for fill in fills(count):
                fill(generator=noise._generator)
            launch(stage, count, count, first_row + 8 * start)

        return update


def _layout_of(draw: Draw) -> Array:
    """As `Noise` stores it."""
    is_by_column = draw.is_normal and len(draw.shape) == 1
    return Array(Layout.COLUMNS if is_by_column else Layout.ROWS, math.prod(draw.shape))


def _changes_nothing(store: Store) -> bool:
    is_input = store.value.op == "input" and not isinstance(store.column, Node)
    return is_input and store.value.detail == (store.array, store.column)


def _copied(record: Any) -> Any:
    def copied(tensor: Tensor) -> Tensor:
        return tensor.detach().clone(memory_format=torch.contiguous_format)

    with torch.inference_mode(False):
        return map_tensors(copied, record, once=False)
