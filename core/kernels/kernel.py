"""A function of a stage and a batch of patients, which is compiled for each form that it takes."""

import contextlib
import linecache
import operator
import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stagewise.core.devices import CPU, in_float32
from stagewise.core.kernels import cpu, cuda
from stagewise.core.kernels.program import NotTraceableError, TooLongError
from stagewise.core.kernels.stages import Stages, Varying
from stagewise.core.kernels.tracing import StaysInTorch, Tracer
from stagewise.core.seeding import Noise
from stagewise.core.utilities.nested import map_tensors, tensors_in
from stagewise.core.utilities.tracebacks import own_place

TARGETS: dict[str, Any] = {"cpu": cpu, "cuda": cuda}  # by the type of device
SAMPLE = 256  # the most patients on whom a kernel is compared with the eager function
_TOLERANCE = 1e-3
_FLIPPED = 0.02  # the share of them whom rounding may send to the other side of a threshold
_VERSION = operator.attrgetter("_version")
_BUILDING = threading.RLock()
Function = Callable[..., Any]  # of a stage, a record of tensors and any number of `Noise`s


class NotCompiledWarning(UserWarning):
    """Some stages run eagerly, since they have no kernel."""


class Draw(NamedTuple):
    """One call to a `Noise`."""

    stream: int  # which of the function's
    is_normal: bool
    shape: tuple[int, ...]  # for each patient


class Trace(NamedTuple):
    """One run of the function on one patient. The program's inputs are `inputs`, then `draws`."""

    tracer: Tracer
    arguments: Any
    inputs: list[Tensor]
    draws: list[Draw]
    results: Any


@dataclass
class Form:
    """The kernel of some stages, for arguments of one outline. Without `text`, they run eagerly."""

    stages: set[int]
    outline: Any
    text: str = ""  # its module for LLVM
    tables: list[Tensor] = field(default_factory=list)
    draws: list[Draw] = field(default_factory=list)
    results: Any = None  # how to put its outputs together
    checked: set[int] = field(default_factory=set)


class Kernel(ABC):
    """A stage is traced when it is first met, unless an earlier trace holds for it too.

    A new kernel is compared with the eager function, and gives way to that if they differ.

    Args:
        function: the eager one, for tensors on `device`.
        on_cpu: the same for the CPU, to be traced. With None, nothing is compiled.
        stages: how many there are.
        is_trusted: whether the code is our own. If not, each stage is compared at its first use.

    Attributes:
        is_compiled: whether every stage so far has had a kernel.
    """

    def __init__(
        self,
        function: Function,
        on_cpu: Function | None,
        stages: int,
        device: torch.device,
        is_trusted: bool,
    ) -> None:
        self.function, self.device = function, device
        self._on_cpu = on_cpu if device.type in TARGETS else None
        self._stages, self._is_trusted = stages, is_trusted
        self.forget()

    def forget(self, for_good: bool = False) -> None:
        """Drop all that was traced. With `for_good`, run eagerly from now on."""
        self._on_cpu = None if for_good else self._on_cpu
        self.is_compiled = self._on_cpu is not None
        self._forms: list[Form] = []
        self._read: list[Tensor] = []  # the tensors from before the traces that those used
        self._watch([])

    def _watch(self, built_in: list[Tensor]) -> None:
        """Note the versions of the kernels' constants, and the addresses of their tables."""
        versioned = {id(tensor): tensor for tensor in built_in if not tensor.is_inference()}
        tables = (table for form in self._forms for table in form.tables)
        self._built_in = list(versioned.values())
        self._tables = list({table.data_ptr(): table for table in tables}.values())
        self._stamps = self._stamps_now()

    def _stamps_now(self) -> list[int]:
        return [*map(_VERSION, self._built_in), *map(Tensor.data_ptr, self._tables)]

    def refresh(self) -> None:
        """Drop all that was traced if a constant has been edited since, or a table has moved.

        Sending a tensor to another process moves it, into shared memory.
        """
        if self._stamps_now() != self._stamps:
            self.forget()

    def __getstate__(self) -> dict[str, Any]:
        """The tables are copies, so that ours stay where the kernels find them."""
        self.refresh()
        return vars(self) | {"_forms": map_tensors(torch.clone, self._forms), "_tables": []}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._watch(self._read)  # an edit would no longer reach the tables

    @abstractmethod
    def _write_out(self, trace: Trace, form: Form) -> None:
        """Give `form` its `text` and `results`."""

    @abstractmethod
    def _outcome(self, form: Form | None, stage: int, sample: Any, noises: list[Noise]) -> Any:
        """What a kernel, or else the eager function, makes of some patients."""

    def _form(self, stage: int, outline: Any, sample: Callable[[], Any], streams: int) -> Any:
        """The `Form` to use, or None to run eagerly. `sample` gives copies of some arguments."""
        if self._on_cpu is None:
            return None
        with _BUILDING:
            known = (one for one in self._forms if stage in one.stages and one.outline == outline)
            form = next(known, None)
            if form is None or (form.text and stage not in form.checked):
                with torch.inference_mode(False), torch.no_grad(), in_float32():
                    form = self._checked(form, stage, outline, sample, streams)
        return form if form.text else None

    def _checked(
        self, form: Form | None, stage: int, outline: Any, sample: Callable[[], Any], streams: int
    ) -> Form:
        def outcome(of: Form | None) -> Any:
            noises = [Noise(stream, self.device) for stream in range(streams)]
            return self._outcome(of, stage, sample(), noises)

        expected = outcome(None)  # first, so that a fault of the function itself is raised as such
        is_new, form = form is None, form or Form(set(), outline)
        try:
            if is_new:
                self._trace(form, stage, sample(), streams)
            if not _agree(outcome(form), expected):
                raise NotTraceableError(
                    f"its kernel for stage {stage + 1} does not give what the eager step does. "
                    "Its patients may affect each other, or it may keep something between calls"
                )
        except Exception as error:
            form.text = ""
            self._give_way(error)
        form.checked |= form.stages if self._is_trusted else {stage}
        if is_new:
            self._forms.append(form)
            self._watch(self._built_in)
        return form

    def _give_way(self, error: Exception) -> None:
        reason = str(error) if isinstance(error, NotTraceableError) else f"tracing raised {error!r}"
        if place := own_place(error):
            reason += f", at {place[0]}, line {place[1]}: {linecache.getline(*place).strip()}"
        if self.is_compiled:
            self.is_compiled = False
            warnings.warn(f"The problem runs eagerly, because {reason}.", NotCompiledWarning, 2)
        if not isinstance(error, TooLongError):  # which says nothing of the other stages
            self._on_cpu = None

    def _trace(self, form: Form, stage: int, sample: Any, streams: int) -> None:
        """With a stage number that varies, and with a plain one if the code cannot take that."""
        try:
            trace = self._run_once(form, stage, sample, streams, varies=True)
        except TooLongError:
            raise
        except Exception:
            trace = self._run_once(form, stage, sample, streams, varies=False)
        self._write_out(trace, form)
        form.draws = trace.draws
        form.tables = [table.to(self.device) for table in trace.tracer.program.tables]
        self._read += trace.tracer.read.values()
        self._built_in += trace.tracer.built_in()

    def _run_once(self, form: Form, stage: int, sample: Any, streams: int, varies: bool) -> Trace:
        assert self._on_cpu
        tracer, draws = Tracer(), list[Draw]()
        stages = Stages(tracer.twins, stage, self._stages)
        arguments = map_tensors(lambda x: tracer.watch(x[:1].cpu().contiguous().clone()), sample)
        noises = [_TracedNoise(tracer, stream, draws) for stream in range(streams)]
        try:
            with contextlib.nullcontext() if self._is_trusted else StaysInTorch(tracer), tracer:
                results = self._on_cpu(stages.number if varies else stage, arguments, *noises)
        finally:
            form.stages = stages.holds if varies else {stage}
        map_tensors(_refuse_number, results, Varying)
        return Trace(tracer, arguments, tensors_in(arguments, once=True), draws, results)


class _TracedNoise(Noise):
    """Its draws are inputs of the program."""

    def __init__(self, tracer: Tracer, stream: int, draws: list[Draw]) -> None:
        self.device, self._tracer, self._stream, self._draws = CPU, tracer, stream, draws

    def normal(self, *shape: int) -> Tensor:
        return self._input(True, shape)

    def uniform(self, *shape: int) -> Tensor:
        return self._input(False, shape)

    def _input(self, is_normal: bool, shape: tuple[int, ...]) -> Tensor:
        if shape[:1] != (1,):
            raise NotTraceableError("a draw of noise does not have the patients on its first axis")
        self._draws.append(Draw(self._stream, is_normal, tuple(map(int, shape[1:]))))
        return self._tracer.watch(torch.full(shape, 0.5))


def _refuse_number(number: Varying) -> None:
    raise NotTraceableError("it keeps the stage's number")


def _agree(found: Any, expected: Any) -> bool:
    """Whether nearly all patients have the same numbers in both records, but for rounding."""
    differs = torch.tensor(False)
    for mine, theirs in zip(tensors_in(found), tensors_in(expected), strict=True):
        if mine.shape != theirs.shape:
            return False
        mine, theirs = mine.cpu().double(), theirs.cpu().double()
        scale = float(theirs.nan_to_num(0, 0, 0).abs().mean()) if theirs.numel() else 0
        close = mine.isclose(theirs, _TOLERANCE, _TOLERANCE * (scale + 0.01), equal_nan=True)
        differs = differs | ~close.reshape(len(close), -1).all(dim=1)
    return float(differs.double().mean()) <= _FLIPPED
