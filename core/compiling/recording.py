"""Recording the tensor operations of a piece of code, so that they can be compiled.

The code runs as usual, with its branches, tables and stage numbers. What is left is a `Tape`: the
operations that depend on the patients. Whatever they take from elsewhere becomes an input, so
stages that differ only in their weights leave tapes of one form, and share one graph.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

_MOST_OPERATIONS = 2000  # of a tape; compiling more would take many minutes
_LOOKS = (torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape)
_READS = {Tensor.numpy, Tensor.tolist, Tensor.__array__, Tensor.__dlpack__}
_ENTERS = torch.ops.aten.lift_fresh.default  # whatever is made from a list or an array passes it
_INDEXING = (torch.ops.aten.index.Tensor, torch.ops.aten.index_select.default)


class NotRecordableError(Exception):
    """Some code cannot be part of a compiled graph. The message completes "because ..."."""


class _Current(threading.local):
    recorder: "_Recorder | None" = None


_CURRENT = _Current()


def is_recording() -> bool:
    """Whether the code that asks should take a path that is the same for all data and stages."""
    return _CURRENT.recorder is not None


def refuse_recording(reason: str) -> None:
    """For code that a tape would not capture."""
    if _CURRENT.recorder is not None:
        raise NotRecordableError(reason)


def as_one_operation(
    function: Callable[..., Any], arguments: Any, results: list[tuple[Any, torch.dtype]]
) -> list[Tensor]:
    """Record a call without making it. Zeros of these shapes and types stand in for its results."""
    assert _CURRENT.recorder
    with _disable_current_modes():
        zeros = [arguments[0].new_zeros(shape, dtype=kind) for shape, kind in results]
    _CURRENT.recorder.note(function, arguments, {}, zeros)
    return zeros


class Value(NamedTuple):
    """An input of the tape, or an operation's result, by its number."""

    number: int


class Constant(NamedTuple):
    """One of the tape's `constants`."""

    number: int
    form: Any  # its shape, strides and type


class Scalar(NamedTuple):
    """One of the tape's `scalars`."""

    number: int
    kind: type


class Operation(NamedTuple):
    """A call. Its arguments may be, or be tuples of, `Value`s, `Constant`s and `Scalar`s."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    keywords: tuple[tuple[str, Any], ...]
    results: int | None  # how many tensors it gives; None for a single one


class Form(NamedTuple):
    """What tapes that can share a graph have in common."""

    inputs: tuple[Any, ...]  # each one's shape, strides and type
    operations: tuple[Operation, ...]
    outputs: tuple[Any, ...]


class Tape(NamedTuple):
    """One recording."""

    form: Form
    constants: list[Tensor]
    scalars: list[float]


def record(
    function: Callable[[], list[Tensor]], inputs: list[Tensor], patients: int, watchful: bool
) -> Tape:
    """The tape of `function`, which computes on `inputs`.

    `watchful` also notices values that leave torch, which takes as long again.
    """
    recorder = _Recorder(inputs, patients)
    with _current(recorder), _Watch(recorder) if watchful else contextlib.nullcontext(), recorder:
        outputs = function()
    results = tuple(map(recorder.refer, outputs))
    form = Form(tuple(map(_form, inputs)), tuple(recorder.operations), results)
    return Tape(form, recorder.constants, recorder.scalars)


@contextlib.contextmanager
def _current(recorder: "_Recorder") -> Iterator[None]:
    _CURRENT.recorder = recorder
    try:
        yield
    finally:
        _CURRENT.recorder = None


def _form(tensor: Tensor) -> Any:
    return tensor.shape, tensor.stride(), tensor.dtype, tensor.device


class _Recorder(TorchDispatchMode):
    def __init__(self, inputs: list[Tensor], patients: int) -> None:
        super().__init__()
        self.operations, self.constants = list[Operation](), list[Tensor]()
        self.scalars, self._patients = list[float](), patients
        self._values = list(inputs)  # kept alive, since they are known by their ids
        self.numbers = {id(tensor): number for number, tensor in enumerate(inputs)}

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is _ENTERS and self._patients in args[0].shape:
            raise NotRecordableError("the policy computes outside torch")
        flat = (one for arg in (*args, *kwargs.values()) for one in _listed(arg))
        known = [id(one) in self.numbers for one in flat if isinstance(one, Tensor)]
        makes = func.__name__.startswith("new_")  # which takes only a type from its tensor
        if known and not any(known) and not makes:  # it does not depend on the patients
            return func(*args, **kwargs)
        masked = func in _INDEXING and any(
            getattr(index, "dtype", None) is torch.bool for index in _listed(args[-1])
        )
        if masked or (func not in _INDEXING and any(tag in func.tags for tag in _LOOKS)):
            raise NotRecordableError("what the policy does next depends on the patients' values")
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise NotRecordableError("the policy draws random numbers of its own")
        if func._schema.is_mutable and id(args[0]) not in self.numbers:
            raise NotRecordableError("the policy writes to tensors of its own")
        result = func(*args, **kwargs)
        self.note(func, args, kwargs, result)
        return result

    def note(self, function: Any, args: Any, kwargs: dict[str, Any], result: Any) -> None:
        if len(self.operations) == _MOST_OPERATIONS:
            raise NotRecordableError("a stage has too many operations")
        schema = getattr(function, "_schema", None)
        kinds = {arg.name: arg.type.kind() for arg in schema.arguments} if schema else {}
        listed = [*kinds.values(), *[""] * len(args)]
        arguments = tuple(map(self.refer, args, listed))
        keywords = tuple((name, self.refer(value, kinds[name])) for name, value in kwargs.items())
        several = isinstance(result, list | tuple)
        self.operations.append(
            Operation(function, arguments, keywords, len(result) if several else None)
        )
        for tensor in _listed(result):
            self.numbers[id(tensor)] = len(self._values)
            self._values.append(tensor)

    def refer(self, thing: Any, kind: str = "") -> Any:
        """`thing` as a tape has it. A number is a `Scalar` where a tensor could take its place."""
        if isinstance(thing, list | tuple):
            return tuple(map(self.refer, thing))
        if isinstance(thing, int | float) and kind in ("NumberType", "TensorType"):
            self.scalars.append(thing)
            return Scalar(len(self.scalars) - 1, type(thing))
        if not isinstance(thing, Tensor):
            return thing
        if id(thing) in self.numbers:
            return Value(self.numbers[id(thing)])
        with _disable_current_modes():
            self.constants.append(thing.detach())  # a new object: a graph must not find two alike
        return Constant(len(self.constants) - 1, _form(thing))


class _Watch(TorchFunctionMode):
    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _READS and id(args[0]) in self._recorder.numbers:
            raise NotRecordableError("the policy computes outside torch")
        return func(*args, **(kwargs or {}))


def _listed(thing: Any) -> Any:
    return thing if isinstance(thing, list | tuple) else (thing,)
