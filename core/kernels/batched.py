"""A kernel that is called like the function that it was traced from, and returns new tensors."""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stagewise.core.kernels.ir import Listing, Store
from stagewise.core.kernels.kernel import SAMPLE, TARGETS, Form, Kernel, Trace
from stagewise.core.kernels.memory import Array, Layout
from stagewise.core.kernels.program import Node, NotTraceableError, is_a_row
from stagewise.core.seeding import Noise
from stagewise.core.utilities.nested import map_tensors, outline_of, tensors_in

_WIDEST = 16  # of a vector of patients


@dataclass
class _Result:
    """Stands for one of the kernel's arrays; or, with a `table`, for the rows that it points to."""

    array: int
    table: Tensor | None = None


class _Plan(NamedTuple):
    results: Any  # the function's, with a `_Result` for each tensor
    outputs: list[tuple[torch.dtype, torch.Size]]
    read: set[int]  # the inputs that the kernel reads


class Batched(Kernel):
    """Its tensors keep each quantity as a row across patients, so that vectors of them adjoin."""

    def __call__(self, stage: int, arguments: Any, *noises: Noise) -> Any:
        """Every tensor in `arguments` and in the result has the patients on its first axis."""
        if self._on_cpu is None:
            return self.function(stage, arguments, *noises)

        def sample() -> Any:
            return map_tensors(lambda tensor: tensor[:SAMPLE].clone(), arguments)

        inputs: list[Tensor] = []
        if form := self._form(stage, outline_of(arguments, inputs), sample, len(noises)):
            return self._launch(form, stage, inputs, list(noises))
        return self.function(stage, arguments, *noises)

    def _outcome(self, form: Form | None, stage: int, sample: Any, noises: list[Noise]) -> Any:
        if form is None:
            return self.function(stage, sample, *noises)
        return self._launch(form, stage, tensors_in(sample, once=True), noises)

    def _write_out(self, trace: Trace, form: Form) -> None:
        twins, program = trace.tracer.twins, trace.tracer.program
        given = {tuple(twins.of(one).flat): k for k, one in enumerate(trace.inputs) if one.numel()}
        stores, outputs = list[Store](), list[tuple[torch.dtype, torch.Size]]()
        first = len(trace.inputs) + len(trace.draws)

        def stored(nodes: tuple[Node, ...], kind: torch.dtype, shape: torch.Size) -> int:
            stores.extend(Store(first + len(outputs), *column) for column in enumerate(nodes))
            outputs.append((kind, shape))
            return first + len(outputs) - 1

        def placed(tensor: Tensor) -> _Result:
            if tensor.shape[:1] != (1,):
                raise NotTraceableError("a result does not have the patients on its first axis")
            nodes = tuple(twins.of(tensor).flat)
            if nodes in given and trace.inputs[given[nodes]].shape == tensor.shape:
                return _Result(given.pop(nodes))  # it is only passed on
            if self.device.type == "cpu" and tensor.ndim == 2 and is_a_row(nodes):
                # A CPU copies a table's row quicker than it gathers each number in it.
                table, offset = nodes[0].detail
                rows = program.tables[table][offset:].unfold(0, len(nodes), 1)
                return _Result(stored(nodes[0].operands, torch.int32, torch.Size()), rows)
            return _Result(stored(nodes, tensor.dtype, tensor.shape[1:]))

        results, target = map_tensors(placed, trace.results), TARGETS[self.device.type]
        arrays = [Array(Layout.COLUMNS)] * (first + len(outputs))
        listing = Listing(program, arrays, stores, target.lanes())
        form.text = target.source(listing)
        form.results = _Plan(results, outputs, {array for array, _ in listing.inputs})

    def _launch(self, form: Form, stage: int, arrays: list[Tensor], noises: list[Noise]) -> Any:
        plan, count = form.results, arrays[0].shape[0]
        for stream, is_normal, shape in form.draws:
            draw = noises[stream].normal if is_normal else noises[stream].uniform
            arrays.append(draw(count, *shape))
        for number in plan.read:
            arrays[number] = _in_columns(arrays[number])
        arrays += [_empty(count, shape, kind, self.device) for kind, shape in plan.outputs]
        addresses = [tensor.data_ptr() for tensor in (*arrays, *form.tables)]
        launch = TARGETS[self.device.type].bind(form.text, addresses, self.device)
        launch(stage, count, _pitch(count), 0)

        def tensor_of(result: _Result) -> Tensor:
            array = arrays[result.array]
            return array if result.table is None else result.table.index_select(0, array)

        return map_tensors(tensor_of, plan.results, _Result)


def _pitch(count: int) -> int:
    """An odd number of whole vectors. With an even one, rows would compete for part of a cache."""
    return -(-count // _WIDEST) * _WIDEST | _WIDEST


@functools.lru_cache(maxsize=1024)
def _storage(count: int, shape: tuple[int, ...]) -> tuple[int, tuple[int, ...]]:
    """How many cells the tensor `[count, *shape]` takes, and its strides."""
    sizes = [_pitch(count) * math.prod(shape[axis:]) for axis in range(len(shape) + 1)]
    return sizes[0], (1, *sizes[1:])


def _empty(count: int, shape: tuple[int, ...], kind: torch.dtype, device: torch.device) -> Tensor:
    cells, strides = _storage(count, shape)
    return torch.empty(cells, dtype=kind, device=device).as_strided_((count, *shape), strides)


def _in_columns(tensor: Tensor) -> Tensor:
    """Laid out as a kernel takes it, with room for a last vector that is not full."""
    count, shape = tensor.shape[0], tuple(tensor.shape)[1:]
    cells, strides = _storage(count, shape)
    if tensor.stride() == strides and (count % _WIDEST == 0 or _room(tensor) >= cells):
        return tensor
    return _empty(count, shape, tensor.dtype, tensor.device).copy_(tensor)


def _room(tensor: Tensor) -> int:
    return tensor.untyped_storage().nbytes() // tensor.itemsize - int(tensor.storage_offset())
