"""A kernel that is called like the function that it was traced from, and returns new tensors."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from stagewise.core.kernels.ir import Array, Layout, Listing, Store
from stagewise.core.kernels.kernel import SAMPLE, TARGETS, Form, Kernel, Trace
from stagewise.core.kernels.program import NotTraceableError
from stagewise.core.seeding import Noise
from stagewise.core.utilities.nested import map_tensors, outline_of

_WIDEST = 16  # of a vector of patients


@dataclass
class _Result:
    """Stands for the tensor that is this array of the kernel."""

    array: int


class Batched(Kernel):
    """Its tensors keep each quantity as a row across patients, so that vectors of them adjoin."""

    def __call__(self, stage: int, arguments: Any, *noises: Noise) -> Any:
        """Every tensor in `arguments` and in the result has the patients on its first axis."""
        if self._on_cpu is None:
            return self.function(stage, arguments, *noises)

        def sample() -> Any:
            return map_tensors(lambda tensor: tensor[:SAMPLE].clone(), arguments)

        inputs: dict[int, Tensor] = {}
        if form := self._form(stage, outline_of(arguments, inputs), sample, len(noises)):
            return self._launch(form, stage, list(inputs.values()), list(noises))
        return self.function(stage, arguments, *noises)

    def _outcome(self, form: Form | None, stage: int, sample: Any, noises: list[Noise]) -> Any:
        if form is None:
            return self.function(stage, sample, *noises)
        inputs: dict[int, Tensor] = {}
        outline_of(sample, inputs)
        return self._launch(form, stage, list(inputs.values()), noises)

    def _write_out(self, trace: Trace, form: Form) -> None:
        twins, first = trace.tracer.twins, len(trace.inputs) + len(trace.draws)
        given = {tuple(twins.of(one).flat): k for k, one in enumerate(trace.inputs) if one.numel()}
        stores, outputs = list[Store](), list[tuple[torch.dtype, torch.Size]]()

        def placed(tensor: Tensor) -> _Result:
            if tensor.shape[:1] != (1,):
                raise NotTraceableError("a result does not have the patients on its first axis")
            nodes = tuple(twins.of(tensor).flat)
            if nodes in given and trace.inputs[given[nodes]].shape == tensor.shape:
                return _Result(given.pop(nodes))  # it is only passed on
            stores.extend(Store(first + len(outputs), *column) for column in enumerate(nodes))
            outputs.append((tensor.dtype, tensor.shape[1:]))
            return _Result(first + len(outputs) - 1)

        form.results = map_tensors(placed, trace.results), outputs
        arrays, target = [Array(Layout.COLUMNS, 0)] * (first + len(outputs)), self._target
        form.text = target.source(Listing(trace.tracer.program, arrays, stores, target.lanes()))

    @property
    def _target(self) -> Any:
        return TARGETS[self.device.type]

    def _launch(self, form: Form, stage: int, inputs: list[Tensor], noises: list[Noise]) -> Any:
        (results, outputs), count = form.results, inputs[0].shape[0]
        for stream, is_normal, shape in form.draws:
            draw = noises[stream].normal if is_normal else noises[stream].uniform
            inputs.append(draw(count, *shape))
        arrays = [in_columns(tensor) for tensor in inputs]
        arrays += [_empty(count, shape, kind, self.device) for kind, shape in outputs]
        addresses = [tensor.data_ptr() for tensor in (*arrays, *form.tables)]
        self._target.bind(form.text, addresses, self.device)(stage, count, _pitch(count), 0)
        return map_tensors(lambda result: arrays[result.array], results, _Result)


def _pitch(count: int) -> int:
    """Whole vectors, and an odd number of them, or all rows would compete for one part of a cache."""
    return -(-count // _WIDEST) * _WIDEST | _WIDEST


def _strides(count: int, shape: Any) -> tuple[int, ...]:
    return 1, *(_pitch(count) * math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


def _empty(count: int, shape: Any, kind: torch.dtype, device: torch.device) -> Tensor:
    cells = torch.empty(math.prod(shape) * _pitch(count), dtype=kind, device=device)
    return cells.as_strided((count, *shape), _strides(count, shape))


def in_columns(tensor: Tensor) -> Tensor:
    """Laid out as a kernel takes it, with room for a last vector that is not full."""
    count, *shape = tensor.shape
    if tensor.stride() == _strides(count, shape):
        cells = tensor.untyped_storage().nbytes() // tensor.element_size() - tensor.storage_offset()
        if count % _WIDEST == 0 or cells >= math.prod(shape) * _pitch(count):
            return tensor
    return _empty(count, shape, tensor.dtype, tensor.device).copy_(tensor)
