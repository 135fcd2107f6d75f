"""Which nodes the tensors of a trace stand for.

Each storage that depends on the patient has a twin: an array of nodes, one for each element. A
tensor's nodes are the same strided view of that, so views and writes in place need no rules.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import as_strided
from torch import Tensor

from stagewise.core.kernels.program import Node, Nodes, NotTraceableError, Program, each


class Window(NamedTuple):
    """Where a storage lies in a table. Which part that is may depend on the stage."""

    table: Tensor
    start: Node


def address(tensor: Tensor) -> int:
    """What identifies a tensor's storage, for as long as that lives."""
    return tensor.untyped_storage().data_ptr()


class Twins:
    """A tensor has a twin, or is a window that moves with the stage, or else is a constant.

    Attributes:
        built_in: the addresses of the constants whose numbers the program has, and does not load.
    """

    def __init__(self, program: Program) -> None:
        self.program, self.built_in = program, set[int]()
        self._twins: dict[int, tuple[Nodes, torch.dtype]] = {}
        self._windows: dict[int, Window] = {}
        self._tables: dict[tuple[int, torch.dtype], Tensor] = {}
        self._alive: list[Tensor] = []  # or their addresses would be used again

    def varies(self, tensor: Tensor) -> bool:
        """Whether it depends on the patient or on the stage."""
        return self.has_twin(tensor) or (address(tensor) in self._windows and tensor.numel() > 0)

    def has_twin(self, tensor: Tensor) -> bool:
        """Whether it was computed in the program, and so lies in no table."""
        return address(tensor) in self._twins and tensor.numel() > 0

    def of(self, thing: Any, kind: torch.dtype | None = None) -> Nodes:
        """The nodes of a tensor or a number, converted to `kind`."""
        if not isinstance(thing, Tensor):
            assert kind
            return np.asarray(self.program.constant(thing, kind), dtype=object)
        nodes = self._nodes(thing)
        return nodes if kind in (None, thing.dtype) else each(lambda node: node.to(kind), nodes)

    def _nodes(self, tensor: Tensor) -> Nodes:
        if self.has_twin(tensor):
            twin, kind = self._twins[address(tensor)]
            if kind.itemsize != tensor.element_size():
                raise NotTraceableError(f"it views {kind} as {tensor.dtype}")
            nodes = _strided(twin, tensor)
            return nodes if kind is tensor.dtype else each(lambda x: x.view(tensor.dtype), nodes)
        if self.varies(tensor):
            table, start = self.window(tensor)
            places = _strided(np.arange(_whole(tensor).numel()), tensor)
            return each(lambda place: self.program.load(table, start, place), places)
        self.built_in.add(address(tensor))
        values = np.array(tensor.tolist(), dtype=object).reshape(tensor.shape)
        return each(lambda value: self.program.constant(value, tensor.dtype), values)

    def window(self, tensor: Tensor) -> Window:
        """Where to load the elements of a tensor that has no twin."""
        if address(tensor) in self._windows:
            return self._windows[address(tensor)]
        table = self._tables.setdefault((address(tensor), tensor.dtype), _whole(tensor))
        return Window(table, self.program.constant(0, torch.int32))

    def open_window(self, tensor: Tensor, window: Window) -> None:
        """Say that a new tensor is a copy of part of a table."""
        self._windows[address(tensor)] = window
        self._alive.append(tensor)

    def before_writing(self, tensor: Tensor) -> None:
        """Give its storage a twin, while that still has its old values."""
        if not self.has_twin(tensor) and tensor.numel():
            self._twins[address(tensor)] = (self._nodes(_whole(tensor)), tensor.dtype)
            self._alive.append(tensor)

    def write(self, tensor: Tensor, nodes: Nodes) -> None:
        """Say what a tensor now stands for. It is new, or has been through `before_writing`."""
        if not tensor.numel():
            return
        if not self.has_twin(tensor):
            size = tensor.untyped_storage().nbytes() // tensor.element_size()
            self._twins[address(tensor)] = (np.empty(size, dtype=object), tensor.dtype)
            self._alive.append(tensor)
        twin, kind = self._twins[address(tensor)]
        if kind is not tensor.dtype:
            raise NotTraceableError(f"it writes to {kind} as {tensor.dtype}")
        if nodes.size == tensor.numel():
            nodes = nodes.reshape(tensor.shape)
        _strided(twin, tensor)[...] = each(lambda node: node.to(kind), nodes)


def _whole(tensor: Tensor) -> Tensor:
    """All of its storage, as a flat tensor."""
    size = tensor.untyped_storage().nbytes() // tensor.element_size()
    return tensor.detach().as_strided((size,), (1,), 0)


def _strided(flat: Nodes, tensor: Tensor) -> Nodes:
    start = int(tensor.storage_offset())
    if tensor.is_contiguous():
        return flat[start : start + tensor.numel()].reshape(tensor.shape)
    return as_strided(flat[start:], tensor.shape, [flat.itemsize * s for s in tensor.stride()])
